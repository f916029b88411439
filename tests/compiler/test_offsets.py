"""Tests of `compiler/offsets.py`."""

import numpy as np
import pytest
from tables import DATA, EXPOSED, OFFSET, RATE, ROWS, exposed, lowered, mean_of

import semimix_jax as sm


@pytest.mark.parametrize("kind", EXPOSED)
def test_exposures_without_their_logarithm_are_named(kind):
    model, data = exposed(kind, np.linspace(250, 2000, 300))
    with pytest.raises(sm.DataError, match=r"offset 'o' runs from 250 to 2000.*logarithm"):
        sm.fit(model, data, "y")
    for exposure in (np.linspace(1, 30, 300), np.linspace(0.5, 12, 600)):
        (note,) = lowered(*exposed(kind, exposure)).notes
        assert "offset 'o'" in note and "logarithm" in note


@pytest.mark.parametrize("kind", EXPOSED)
def test_logarithms_of_exposures_pass(kind):
    for seed, (low, high) in enumerate([(250, 2000), (1, 30), (1e-3, 1), (1, 1e8), (1e12, 1e14)]):
        model, data = exposed(kind, np.geomspace(low, high, 200), seed)
        assert not lowered(model, data | {"o": np.log(data["o"])}).notes


def test_fractions_of_a_year_are_named_given_rows_enough():
    assert "follow its logarithm" in lowered(*exposed("Poisson", np.linspace(0.05, 1, 5000))).notes[0]


def test_offsets_that_the_response_does_not_show_are_judged_by_their_range():
    model, y = sm.Mixture([sm.Gaussian()] * 2, OFFSET), DATA["y"]
    with pytest.raises(sm.DataError, match=r"offset 'o'.*the weights"):
        lowered(model, {"o": np.linspace(250, 2000, ROWS), "y": y})
    assert "offset 'o'" in lowered(model, {"o": np.linspace(1, 40, ROWS), "y": y}).notes[0]
    assert not lowered(model, {"o": np.linspace(1, 15, ROWS), "y": y}).notes
    assert not lowered(mean_of(OFFSET), {"o": np.linspace(250, 2000, ROWS), "y": y}).notes


def test_an_offset_that_another_term_undoes_or_that_is_idle_raises_no_alarm():
    random, o = np.random.default_rng(0), np.linspace(0.5, 9, 400)
    x = o + 0.3 * random.normal(size=400)
    assert not lowered(RATE, {"x": x, "o": o, "y": random.poisson(np.exp(o - 0.8 * x))}).notes
    assert not lowered(RATE, {"x": x[::-1] ** 2 % 1, "o": o, "y": random.poisson(3, 400)}).notes


def test_minutes_are_named_at_the_other_entry_points():
    model, data = exposed("Poisson", np.linspace(250, 2000, ROWS))
    responses = np.stack([data["y"]] * 2)
    for minutes in (data["o"], np.stack([np.log(data["o"]), data["o"]])):
        with pytest.raises(sm.DataError, match="offset 'o'"):
            sm.fit_many(model, data | {"o": minutes}, responses)
    for call in (sm.compile, sm.select):
        with pytest.raises(sm.DataError, match="offset 'o'"):
            call(model, data, "y")
    fit = sm.fit(model, data | {"o": np.log(data["o"])}, "y")
    for call in (fit.predict, lambda rows: sm.simulate(model, fit.params, rows)):
        with pytest.warns(sm.FitWarning, match="offset 'o' reaches 2000"):
            call(data)
