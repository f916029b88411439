"""Tests of `results/plots/panels.py`."""

import itertools

import cftime
import numpy as np
import pandas as pd
import pytest
from zoo import (
    ROWS,
    curves_data,
    curves_model,
    fitted,
    local,
    quietly,
    rain_data,
    rain_model,
    robust_data,
)

import semimix_jax as sm
from semimix_jax.results.plots.canvas import add_legend, figure_with
from semimix_jax.results.plots.coverage import among_rows


@pytest.mark.slow
def test_a_vast_band_does_not_set_the_scale_of_a_plot():
    data = robust_data(rows=60)
    data["x"][:2] = 1.5, 1.52
    fit = quietly(sm.fit, sm.Mixture([sm.Gaussian(local(0.1), local(0.1))]), data, "y")
    with pytest.warns(sm.FitWarning, match="points rests? on"):
        assert fit.curve("c0.sd")["upper"].max() > 50
    (axes,) = fit.plot("curves").axes
    assert fit.params["c0.sd"].max() < axes.get_ylim()[1] < 5


def tick_labels(axis):
    lowest, highest = sorted(axis.get_view_interval())
    labels = zip(axis.get_majorticklocs(), axis.get_majorticklabels())
    labels = [*labels, *zip(axis.get_minorticklocs(), axis.get_minorticklabels())]
    return [label for place, label in labels if lowest <= place <= highest and label.get_text()]


def ticks(axes):
    return {label.get_text(): label.get_position()[0] for label in tick_labels(axes.xaxis)}


def legible(figure):
    """The panels, once no legend, title or tick label is found to touch another, any data or the figure's edge."""
    figure.draw_without_rendering()
    boxes = [(f"panel {k}", axes.bbox) for k, axes in enumerate(figure.axes)]
    for axes in figure.axes:
        assert len(tick_labels(axes.xaxis)) >= 2
        assert axes.bbox.height > figure.dpi / 2
        texts = [axes.title, axes.xaxis.offsetText, axes.yaxis.offsetText, *tick_labels(axes.xaxis)]
        parts = [text for text in (*texts, *tick_labels(axes.yaxis)) if text.get_text()] + [axes.get_legend()]
        boxes += [(part, part.get_window_extent()) for part in parts if part]
    for (first, one), (second, other) in itertools.combinations(boxes, 2):
        assert not one.padded(-0.01).overlaps(other), (first, second)
    assert all(figure.bbox.contains(*corner) for _, box in boxes for corner in box.corners())
    return figure.axes


def drawn(line):
    x, y = line.get_xydata().T
    return x[np.isfinite(y)]


@pytest.mark.parametrize("name", ["rain", "gaussians", "curves", "lines", "index", "near-mle", "npmle"])
def test_every_kind_of_fit_is_legible(name):
    assert legible(fitted(name).plot())[0].get_legend()


@pytest.mark.parametrize("scale", [1e-7, 1, 1e9])
def test_long_numbers_and_the_bandwidth_search_are_legible(scale):
    data = rain_data()
    legible(quietly(sm.fit, rain_model("cv"), data | {"x": scale * (1234 + data["x"])}, "y").plot())


@pytest.mark.slow
@pytest.mark.parametrize(("count", "stem"), [(3, "a ward with a long name, number "), (12, "W" * 40), (150, "$x_$")])
def test_many_or_long_names_are_legible(count, stem):
    with figure_with(4) as (figure, panels):
        for axes in panels:
            add_legend(axes, {f"{stem[:24]}{k}": axes.plot([0, count - 1], [k, 1e8])[0] for k in range(5)})
            axes.set_xticks(range(count), [f"{stem}{k}" for k in range(count)])
            axes.set_title("Title")
    assert len(ticks(legible(figure)[0])) >= min(count, 12)


@pytest.mark.slow
def test_every_predictor_and_smoother_is_shown():
    random = np.random.default_rng(0)
    a, b, c = random.random((3, ROWS))
    ward = random.choice(["medical", "surgical", "other"], ROWS)
    data = {"a": a, "b": b, "c": c, "ward": ward, "y": random.normal(a - 3 * b + (ward == "other"), 0.2 + c / 5)}
    fit = sm.fit(sm.Mixture([sm.Gaussian(sm.Linear("a", "b", "ward"), local(0.2, "c"))]), data, "y")
    panels = legible(fit.plot())
    assert [axes.get_xlabel() for axes in panels] == ["a", "b", "ward", "c"]
    slopes = [np.polyfit(*axes.lines[0].get_xydata().T, 1)[0] for axes in panels[:2]]
    assert slopes == pytest.approx(fit.params["c0.mean"][1:3])
    assert list(ticks(panels[2])) == ["medical", "other", "surgical"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["upper", "estimate"])
def test_a_covariate_may_be_named_like_a_result(name):
    data = rain_data()
    fit = sm.fit(rain_model(covariate=name), {name: data["x"], "y": data["y"]}, "y")
    (axes,) = [axes for axes in fit.plot().axes if axes.get_ylabel() == "prob"]
    assert axes.get_xlabel() == name
    np.testing.assert_allclose(axes.lines[0].get_xydata().T, [fit.grids["wet.prob"], fit.params["wet.prob"]])


def stamps(start, zone=None):
    return lambda days: pd.Timestamp(start, tz=zone) + pd.to_timedelta(days, "D")


def model_dates(calendar):
    return lambda days: cftime.num2date(days, "days since 2050-07-01", calendar)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dates", "period", "first", "peak"),
    [
        (stamps("1931-07-01"), 365.25, "Jan", "Jul"),
        (model_dates("360_day"), 360, "Jan", "Jul"),
        (model_dates("noleap"), 365, "Jan", "Jul"),
        (stamps("2024-05-03"), 7, "Mon", "Fri"),
        (stamps("2024-01-03 16:00", "Asia/Tokyo"), 1, "00:00", "16:00"),
    ],
)
def test_a_cycle_of_dates_reads_in_its_own_units(dates, period, first, peak):
    data = rain_data()  # the probability peaks where x is 0
    days = period * (data["x"] + np.arange(ROWS) % 10)
    fit = sm.fit(rain_model(period / 10, period=period), {"x": dates(days), "y": data["y"]}, "y")
    panels = {axes.get_ylabel(): axes for axes in legible(fit.plot())}
    for axes in panels.values():
        assert axes.get_xlim() == (0, period)
        assert ticks(axes)[first] == 0
    x, prob = panels["prob"].lines[0].get_xydata().T
    assert x[0] <= 0 < period <= x[-1]
    assert np.isfinite(prob).all()
    assert x[np.argmax(prob)] == pytest.approx(ticks(axes)[peak], abs=period / 15)


@pytest.mark.parametrize("days", [0.01, 45, 40_000])
@pytest.mark.parametrize("dates", [stamps("1900-01-20", "UTC"), model_dates("360_day")])
def test_dates_are_legible(dates, days):
    data = rain_data()
    legible(sm.fit(rain_model(days / 10), data | {"x": dates(days * data["x"])}, "y").plot())


def test_a_components_curves_stop_with_its_rows_and_weights_go_on():
    data = curves_data()
    data["y"] = np.where(
        data["x"] > 0.7, np.cos(5 * data["x"]) + np.random.default_rng(9).normal(0, 0.4, ROWS), data["y"]
    )
    fit = quietly(sm.fit, curves_model(), data, "y")
    assert fit.params["c1.mean"][-1] < 1  # it has settled on the lower component's rows
    for axes in fit.plot().axes:
        lower, upper = (drawn(line).max() for line in axes.lines)
        assert lower > 0.99
        assert upper > 0.99 if axes.get_ylabel() == "weight" else 0.6 < upper < 0.73


def test_nothing_is_drawn_across_a_gap():
    data = rain_data()
    data["x"] = data["x"] + 0.4 * (data["x"] > 0.5)
    for axes in quietly(sm.fit, rain_model(), data, "y").plot().axes:
        for x in map(drawn, axes.lines):
            assert not np.any((x > 0.54) & (x < 0.86))
            assert np.ptp(x) > 1.3


def test_few_distinct_values_are_no_gaps_and_a_stray_row_is_no_curve():
    at, x = np.linspace(0, 1, 101), np.repeat([0.0, 0.5, 1.0], 20)
    assert among_rows(at, x, np.full(60, 0.2), 0.1, None, np.zeros(60)).all()
    assert not among_rows(at, x, np.zeros(60), 0.1, None).any()
    x = np.r_[np.linspace(0, 0.5, 59), 1]
    assert at[among_rows(at, x, np.ones(60), 0.1, None, np.ones(60))].max() == 0.5
    assert at[among_rows(at, x, np.ones(60), 0.1, None)][-2:] == pytest.approx([0.5, 1])
