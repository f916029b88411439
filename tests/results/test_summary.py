"""Tests of `results/summary.py`."""

import warnings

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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "options"),
    [
        (sm.Mixing(-1, 3, 30) + sm.Linear("x"), {"method": "npmle"}),
        (sm.Linear("x", "rare"), {}),
        (sm.Spline("x") + sm.Linear("rare"), {"cluster": "half"}),
    ],
    ids=["atoms", "a level of two rows", "two clusters"],
)
def test_a_summary_has_the_doubts_of_the_table(rate, options):
    random, rows = np.random.default_rng(0), np.arange(200)
    data = {"x": random.random(200), "rare": rows < 2, "half": rows % 2, "y": random.poisson(2 + 6 * (rows % 3 == 0))}
    fit = quietly(sm.fit, sm.Mixture([sm.Poisson(rate)]), data, "y", **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.table()
    doubts = [*fit.warnings, *(str(warning.message) for warning in caught)]
    shown = " ".join(str(quietly(fit.summary)).split())
    assert doubts
    assert all(doubt[-60:] in shown for doubt in doubts)  # it may name curves too, at the start
