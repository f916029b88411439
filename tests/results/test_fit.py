"""Tests of `results/fit.py`."""

import pytest
from batches import YEAR
from zoo import assert_close, fitted, rain_data, rain_model

import semimix_jax as sm


@pytest.mark.slow
def test_a_fit_keeps_its_clusters(tmp_path):
    data = rain_data() | {"year": YEAR}
    sm.fit(rain_model(), data, "y", cluster="year").save(tmp_path / "fit")
    fit = sm.load(tmp_path / "fit")
    assert_close(fit.stderr(), fitted("rain").stderr(cluster=YEAR))
    assert_close(fit.stderr(cluster=False), fitted("rain").stderr())
    assert "20 clusters" in fit.summary()
    with pytest.raises(sm.ModelError, match="cannot respect cluster="):
        sm.compare(fit, fit)
