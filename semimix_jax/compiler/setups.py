"""Host-side preparation that only Hellinger and mixing estimators need."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from semimix_jax.compiler.dealing import copies_at_most
from semimix_jax.compiler.options import Options
from semimix_jax.compiler.padding import pad_rows, padded_size
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.resampling import copies, fold_shares
from semimix_jax.language.forms import Mixing
from semimix_jax.language.mixture import Mixture
from semimix_jax.language.unknown import Shifted
from semimix_jax.model.problem import HellingerSetup, MixingSetup
from semimix_jax.model.structure import GAP, GIVEN_BANDWIDTH, MIDDLE, Structure, Unknown
from semimix_jax.model.units import Units
from semimix_jax.smoothing.density import LEAST_COVERAGE, choose_lattice

ORDERS = 25  # of the rows in a predictive recursion; more change the average little


def mixing_form(model: Mixture) -> Mixing | None:
    return next((form for form in model.forms.values() if isinstance(form, Mixing)), None)


def mixing_widths(model: Mixture) -> np.ndarray | None:
    """The trapezoid rule's weights, which turn a density on the grid into probabilities."""
    if (form := mixing_form(model)) is None:
        return None
    widths = np.full(form.grid, (form.upper - form.lower) / (form.grid - 1))
    widths[[0, -1]] /= 2
    return widths


def estimator_setup(
    model: Mixture,
    structure: Structure,
    method: str,
    dataset: Dataset,
    units: Units,
    spreads: tuple[float, float],
    options: Options,
) -> tuple[HellingerSetup | MixingSetup | None, tuple[str, ...]]:
    """`Problem.setup`, and any doubts about it. `spreads` are those of all responses and of their densest quarter."""
    if dataset.y.ndim > 1 and (method.startswith("mphd") or method == "predictive-recursion"):
        return _of_each_series(model, structure, method, dataset, units, spreads, options), ()
    if method.startswith("mphd"):
        return _lattice(dataset, units, spreads, options)
    if mixing := structure.with_role("mixing"):
        setup = _mixing(model, mixing, method, dataset, units, options)
        return setup._replace(anchor=_anchor(structure.base_of(mixing), units)) if mixing.base else setup, ()
    return None, ()


def shape_constants(model: Mixture, structure: Structure, units: Units, options: Options) -> dict[str, Any]:
    """The numbers that unknown distributions add to `Problem.constants`."""
    constants = dict(zip([GAP], (np.float64(family.gap) for family in model.families if isinstance(family, Shifted))))
    if structure.with_role("kernel"):
        constants[GIVEN_BANDWIDTH] = (options.density_bandwidth or 0.0) / units.scale
    if (mixing := structure.with_role("mixing")) and mixing.base and (form := mixing_form(model)):
        constants[MIDDLE] = units.value_to_standard(mixing.domain, np.float64(form.lower + form.upper) / 2)
    return constants


def _anchor(base: Unknown, units: Units) -> np.ndarray:
    assert base.design is not None
    first, domain = units.transforms[base.design][..., 0, :], base.domain
    level = -domain.power * np.log(units.scale) if domain.link != "identity" else units.value_to_standard(domain, 0.0)
    return np.where(np.arange(first.shape[-1]) == 0, np.expand_dims(level, -1), -first)


def _of_each_series(
    model: Mixture, structure: Structure, method: str, block: Dataset, units: Units, spreads: Any, options: Options
) -> Any:
    """The diffusion rule seeks a root, and a recursion shuffles its rows, for one series at a time."""

    def of(k: int) -> Any:
        center, scale, *own = (np.broadcast_to(v, len(block.y))[k] for v in (units.center, units.scale, *spreads))
        series = block.with_arrays({name: array[k] for name, array in block.arrays.items() if array.ndim > 1})
        series = replace(series, y=np.where(np.isfinite(series.y), series.y, np.nan))
        transforms = tuple(transform[k] if transform.ndim > 2 else transform for transform in units.transforms)
        own_units = units._replace(center=center, scale=scale, transforms=transforms)
        return estimator_setup(model, structure, method, series, own_units, (own[0], own[1]), options)[0]

    each = [of(k) for k in range(len(block.y))]
    if method == "predictive-recursion":  # case weights of their own give the series different lengths
        longest, spare = max(len(setup.visits) for setup in each), padded_size(len(block))
        each = [
            s._replace(visits=np.pad(s.visits, ((0, longest - len(s.visits)), (0, 0)), constant_values=spare))
            for s in each
        ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def _lattice(
    dataset: Dataset, units: Units, spreads: tuple[float, float], options: Options
) -> tuple[HellingerSetup, tuple[str, ...]]:
    y, weights = (dataset.y[dataset.used] - units.center) / units.scale, dataset.weights[dataset.used]
    if not len(y):
        y, weights = np.arange(2.0), np.ones(2)
    given = options.density_bandwidth and options.density_bandwidth / units.scale
    lattice = choose_lattice(y, weights, spreads[0] / units.scale, given)
    notes = []
    if lattice.rule == "silverman":
        notes.append(
            "The diffusion rule has no usable root for these data (too few, tied or rounded values), so the "
            "density estimate falls back on Silverman's rule. Set density_bandwidth= to choose another."
        )
    if lattice.coverage < LEAST_COVERAGE:
        notes.append(
            f"{1 - lattice.coverage:.0%} of the rows lie too far from the rest for the density estimate and count "
            "as outliers. If they belong to a component, set a larger density_bandwidth= or transform the response."
        )
    chosen_for = 0.0 if given else spreads[1] / units.scale
    return HellingerSetup._make([*np.array([*lattice[:3], chosen_for]), np.int32(-1)]), tuple(notes)


def _mixing(
    model: Mixture, mixing: Unknown, method: str, dataset: Dataset, units: Units, options: Options
) -> MixingSetup:
    form = mixing_form(model)
    assert form is not None
    nodes = units.by_row.value_to_standard(mixing.domain, np.linspace(form.lower, form.upper, form.grid))
    setup = MixingSetup(nodes, units.mixing_widths / units.mixing_widths.sum(), np.log(units.scale))
    if method == "predictive-recursion":
        rows = copies(dataset)
        # The length ignores missing responses, so that it is the same for every series of a batch.
        length = padded_size(copies_at_most(dataset.case_weights))
        visits = np.full((length, ORDERS), padded_size(len(dataset)), np.int32)
        visits[: len(rows)] = np.random.default_rng(options.seed).permuted(
            np.repeat(rows[:, None], ORDERS, axis=1), axis=0
        )
        counts = np.bincount(rows, minlength=len(dataset)).clip(1).astype(float)
        return setup._replace(visits=visits, copies=pad_rows(counts, 1.0))
    if method == "near-mle" and options.stop == "held-out":
        return setup._replace(folds=pad_rows(fold_shares(dataset, options.folds, options.seed), 0.0))
    return setup._replace(steps=np.int32(options.stop)) if isinstance(options.stop, int) else setup
