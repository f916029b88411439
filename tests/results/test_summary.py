"""Tests of `results/summary.py`."""

import numpy as np
import pytest
from zoo import (
    GAUSSIANS,
    fit_case,
    fitted,
    local,
    quietly,
    rain_data,
    signal_data,
)

import semimix_jax as sm


@pytest.mark.slow
def test_names_are_shown_as_typed(tmp_path):
    names = ["<b>x</b>", "$x_$"]
    fit = sm.fit(sm.Mixture(dict(zip(names, [sm.Zero(), sm.Binomial(7, local())])), local()), rain_data(), "y")
    html, figure = fit.summary()._repr_html_(), fit.plot()
    figure.savefig(tmp_path / "names.png")
    assert "&lt;b&gt;x&lt;/b&gt;" in html
    assert "<b>" not in html
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == names


def test_a_summary_says_each_thing_once_and_agrees_with_itself():
    data = rain_data()
    summary = quietly(quietly(fit_case, "rain", data | {"y": np.where(data["x"] < 0.01, np.nan, 0)}).summary)
    assert summary.count("dropped") == 1
    assert "No rows inform wet.prob" in summary
    assert "wet.prob is on its boundary" not in summary
    assert "limits" not in summary.split("Warning")[0]
    collapsed = quietly(sm.fit, GAUSSIANS, np.repeat([0.0, 1.0, 1.1, 1.2], 100))
    assert sum("collapsed" in doubt for doubt in collapsed.warnings) == 1
    fit = fitted("gaussians")
    assert fit.optima[0].objective == -fit.log_likelihood
    assert "99.5% limits" in fit.summary(0.995)


@pytest.mark.slow
def test_a_weakly_identified_weight_is_shown_with_one_interval():
    fit = quietly(fit_case, "symmetric", signal_data(shift=1.5))
    profile, row = fit.profile("null.weight"), quietly(fit.summary).table.loc["null.weight"]
    assert fit.weakly_identified
    assert (row["lower"], row["upper"]) == pytest.approx((profile.lower, profile.upper))
