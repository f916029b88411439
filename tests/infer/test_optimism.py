"""AIC and BIC with clusters."""

import numpy as np
import pytest
from zoo import quietly

import semimix_jax as sm

MODELS = [sm.Mixture([sm.Gaussian(mean)]) for mean in (sm.Global(), sm.Linear("x"))]


def clustered(seed, slope=0.0):
    random, g = np.random.default_rng(seed), np.arange(600) // 20
    x = random.normal(size=30)[g]
    return {"g": g, "x": x, "y": slope * x + random.normal(size=30)[g] + random.normal(size=600)}


@pytest.mark.slow
def test_aic_charges_for_what_leaving_out_each_cluster_would_lose():
    data = clustered(0)
    model = sm.Mixture([sm.Gaussian(sd=1.0)])
    fit, means = sm.fit(model, data, "y", cluster="g"), data["y"].reshape(30, 20).mean(axis=1)
    assert fit.aic / 2 + fit.log_likelihood == pytest.approx(20 * means.var(ddof=1))
    assert fit.degrees_of_freedom == 1
    assert "degrees of freedom for the clusters" in fit.summary()
    assert sm.fit_many(model, data, data["y"][None], cluster="g").aic[0] == pytest.approx(fit.aic)


@pytest.mark.slow
def test_select_passes_over_a_noise_column_of_the_clusters_and_takes_a_real_one():
    def takes(data):
        return quietly(sm.select, MODELS, data, "y", cluster="g").table["best"].iloc[1]

    assert np.mean([takes(clustered(seed)) for seed in range(60)]) < 0.15
    assert all(takes(clustered(seed, slope=1.2)) for seed in range(5))
