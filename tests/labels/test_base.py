"""What holds for every kind of label: declarations, files, batches, programs, plots and other terms."""

import jax
import numpy as np
import pytest
from files import SAVED, reopened
from programs import assert_lowers, solved_params
from shared_labels import CLASSES, REGIMES, series, subjects

import semimix_jax as sm

KINDS = {"groups": (CLASSES, subjects), "chain": (REGIMES, series)}
each_kind = pytest.mark.parametrize(("model", "draw"), KINDS.values(), ids=KINDS)


def assert_close(found, expected, tolerance=1e-5):
    assert found.keys() == expected.keys()
    for key, value in expected.items():
        np.testing.assert_allclose(found[key], value, atol=tolerance, err_msg=key)


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: sm.Grouped(["a", "b"]), "name of one column"),
        (lambda: sm.Markov("t", by=3), "name of one column"),
        (lambda: sm.Markov("t", by="t"), "both order and by"),
        (lambda: sm.Markov("t", initial="fre"), "free"),
        (lambda: sm.Mixture([sm.Gaussian()] * 2, labels="id"), r"Grouped\('id'\)"),
        (lambda: sm.Mixture([sm.Gaussian()] * 2, sm.Grouped("id")), "Write labels="),
        (lambda: sm.Mixture([sm.Poisson(sm.Mixing(0, 9))], labels=sm.Markov("t")), "nearest models"),
        (lambda: sm.Mixture({"a": sm.Gaussian(), "b": sm.Shifted("a")}, labels=sm.Grouped("g")), "nearest models"),
        (lambda: sm.Mixture({"a->b": sm.Gaussian(), "b": sm.Gaussian()}, labels=sm.Markov("t")), "Rename"),
        (lambda: sm.Mixture([sm.Binomial(1)] * 2, [0.5, 0.5], sm.Markov("t")), "not identifiable"),
        (lambda: sm.fit(CLASSES, subjects(), "y", method="mphd"), "share their labels. Use method='em'"),
    ],
)
def test_what_is_not_covered_is_refused_with_a_remedy(declare, words):
    with pytest.raises(sm.ModelError, match=words):
        declare()


def test_a_declaration_keeps_its_labels():
    assert REGIMES.map_forms(lambda form: form) == REGIMES != sm.Mixture([sm.Gaussian()] * 2)
    assert "c1->c0.weight" in repr(REGIMES)
    assert "one label for each g" in CLASSES.formula


@each_kind
def test_shuffled_rows_give_the_same_fit_in_their_own_order(model, draw):
    data = draw()
    order = np.random.default_rng(0).permutation(len(data))
    fit, shuffled = sm.fit(model, data, "y"), sm.fit(model, data.iloc[order], "y")
    assert_close(shuffled.params, fit.params)
    np.testing.assert_allclose(shuffled.predict_proba(), fit.predict_proba()[order], atol=1e-5)
    assert shuffled.log_prob().sum() == pytest.approx(fit.log_likelihood)


@each_kind
def test_later_responses_do_not_change_earlier_answers(model, draw):
    fit, data = sm.fit(model, draw(), "y"), draw()
    changed = data.assign(y=data["y"] + 3 * (data.index > 101))
    for answer in (fit.log_prob, fit.residuals, lambda rows: fit.predict_proba(rows, filtered=True)):
        np.testing.assert_allclose(answer(changed)[:102], answer(data)[:102], atol=1e-12)
    assert np.abs(fit.predict_proba(changed) - fit.predict_proba(data))[:102].max() > 1e-4


@pytest.mark.slow
@each_kind
def test_a_saved_fit_answers_alike(model, draw, tmp_path):
    fit = sm.fit(model, draw(), "y")
    again = reopened(fit, tmp_path)
    assert again.model == fit.model
    assert again.summary() == fit.summary()
    np.testing.assert_array_equal(again.labels(), fit.labels())


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_files_with_labels_still_open(name):
    fit = sm.load(SAVED.with_name("version-3") / f"{name}.semimix")
    with np.load(SAVED.with_name("version-3") / f"{name}.expected.npz") as expected:
        assert_close({"memberships": fit.predict_proba(), **fit.stderr()}, dict(expected))


@pytest.mark.slow
@each_kind
def test_a_batch_agrees_with_single_fits(model, draw, tmp_path):
    data, y = draw(), np.array([draw(seed)["y"] for seed in range(3)])
    y[1, 40:60], y[2] = np.nan, np.nan
    with pytest.warns(sm.FitWarning, match="1 too few rows"):
        fits = reopened(sm.fit_many(model, data.drop(columns="y"), y), tmp_path)
    with pytest.warns(sm.FitWarning, match="dropped"):
        fit = sm.fit(model, data.assign(y=y[1]), "y")
    assert_close({key: value[1] for key, value in fits.params.items()}, fit.params)
    assert_close({key: value[1] for key, value in fits.stderr().items()}, fit.stderr())
    assert fits.bic[1] == pytest.approx(fit.bic)
    np.testing.assert_array_equal(fits.labels()[1], fit.labels())
    if model is REGIMES:
        np.testing.assert_allclose(fits.transitions()[1], fit.transitions(), atol=1e-5)
        np.testing.assert_allclose(fits.forecast(2)["upper"][1], fit.forecast(2)["upper"], atol=1e-4)


@pytest.mark.slow
@each_kind
def test_a_program_works_under_transforms_and_lowers(model, draw):
    data, move = draw(), np.random.default_rng(0).standard_normal(len(draw()))
    fits = [sm.fit(model, data.assign(y=data["y"] + size * move), "y").params["c1.mean"] for size in (-1e-3, 0, 1e-3)]
    with jax.enable_x64(True):
        program = sm.compile(model, data, "y")

        def mean(size):
            return solved_params(program.bind(response=data["y"].to_numpy() + size * move))[0]["c1.mean"]

        values, slopes = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(mean)))(np.array([0, 1e-3])))
    np.testing.assert_allclose(values, fits[1:], atol=1e-6)
    assert slopes[0] == pytest.approx((fits[2] - fits[0]) / 2e-3, abs=1e-4)
    assert_lowers(solved_params, sm.compile(model, data, "y"))


@pytest.mark.slow
@each_kind
def test_the_bootstrap_and_float32_agree_with_the_fit(model, draw):
    fit = sm.fit(model, draw(), "y")
    replicates = sm.bootstrap(fit, 300)
    assert replicates.kind == ("cases" if model is CLASSES else "parametric")
    for key, error in fit.stderr().items():
        assert replicates.stderr()[key] == pytest.approx(error, rel=0.3), key
    assert_close(sm.fit(model, draw(), "y", dtype="float32").params, fit.params, 1e-3)


@pytest.mark.slow
@each_kind
def test_plots_colour_the_rows_by_their_labels(model, draw):
    fit = sm.fit(model, draw(), "y")
    panels = {axes.get_title(): axes for axes in fit.plot().axes}
    if model is CLASSES:
        colours = [line.get_color() for line in panels["Groups by their likeliest class"].lines]
        assert colours == [name.upper() for name in fit.labels()[~draw()["g"].duplicated()]]
    else:
        assert len(panels["Likeliest regimes"].patches) == 1 + np.sum(fit.labels()[1:] != fit.labels()[:-1])
        np.testing.assert_allclose(panels["Transitions"].images[0].get_array(), fit.transitions())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("components", "weights", "labels"),
    [
        ([sm.Gaussian(sm.Local("x", grid=10))] * 2, sm.Global(), sm.Grouped("g")),
        ([sm.Symmetric(tie="errors")] * 2, sm.Global(), sm.Grouped("g")),
        ([sm.Gaussian()] * 2, sm.Local("x", grid=10), sm.Markov("t")),
        ([sm.Laplace()] * 2, sm.Global(), sm.Markov("t")),
    ],
    ids=["local classes", "symmetric classes", "local transitions", "a chain with corners"],
)
@pytest.mark.filterwarnings("ignore:.*bandwidth:semimix_jax.FitWarning")
def test_other_terms_and_families_find_the_same_labels_and_errors(components, weights, labels):
    model, draw = KINDS["groups" if isinstance(labels, sm.Grouped) else "chain"]
    plain, fit = sm.fit(model, draw(), "y"), sm.fit(sm.Mixture(components, weights, labels), draw(), "y")
    assert np.mean(fit.labels() == plain.labels()) > 0.93
    for key in (key for key in plain.params if key.endswith("weight")):
        assert np.median(fit.stderr()[key]) == pytest.approx(plain.stderr()[key], rel=0.5)
