"""Tests of `ask/dependence.py`."""

import numpy as np
from batches import LINE, X, shocked
from findings import panel
from zoo import ROWS

import semimix_jax as sm


def test_the_summary_names_cluster_where_rows_in_time_order_are_correlated():
    data = shocked()
    assert "cluster=" in sm.fit(LINE, data, "y").summary()
    assert "cluster=" not in sm.fit(LINE, data, "y", cluster="year").summary()
    assert "cluster=" not in sm.fit(LINE, data.sample(frac=1, random_state=0), "y").summary()
    trending = {"x": np.sort(X), "y": 5 * np.sort(X) + np.random.default_rng(0).standard_normal(ROWS)}
    assert "cluster=" not in sm.fit(LINE, trending, "y").summary()


def test_the_summary_names_the_series_of_a_panel_as_clusters():
    assert "cluster='site'" in " ".join(sm.fit(LINE, panel(0.7), "y").summary().split())
    assert "cluster=" not in sm.fit(LINE, panel(0.0), "y").summary()
