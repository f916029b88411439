"""Host-side preparation that only Hellinger and mixing estimators need."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from semimix_jax.compiler.dealing import copies_at_most
from semimix_jax.compiler.options import Options
from semimix_jax.compiler.padding import pad_rows, padded_size
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.describe import robust_scales
from semimix_jax.data.resampling import copies, fold_shares
from semimix_jax.estimators.densities.mixing import UNCHOSEN
from semimix_jax.language.mixture import Mixture
from semimix_jax.model.problem import HellingerSetup, MixingSetup, endless_reach, within_reach
from semimix_jax.model.structure import Structure
from semimix_jax.model.units import Units
from semimix_jax.model.unknown import Unknown
from semimix_jax.smoothing.density import LEAST_COVERAGE, choose_lattice

ORDERS = 25  # of the rows in a predictive recursion; more change the average little
# A bandwidth, in spreads of the response. In a small sample of overlapping components the diffusion rule sees one wide
# bell, and would blur away the signal that the profile has to place.
_WIDEST_FOR_A_PROFILE = 0.2


def estimator_setup(
    model: Mixture,
    structure: Structure,
    method: str,
    dataset: Dataset,
    units: Units,
    spreads: tuple[float, float],
    options: Options,
    earlier: HellingerSetup | MixingSetup | None = None,
) -> tuple[HellingerSetup | MixingSetup | None, tuple[str, ...]]:
    """`Problem.setup`, and any doubts about it. `spreads` are those of all responses and of their densest quarter.

    The components of a Hellinger fit keep the reach that they have in an `earlier` setup.
    """
    if dataset.y.ndim > 1 and (method.startswith("mphd") or method == "predictive-recursion"):
        return _of_each_series(model, structure, method, dataset, units, spreads, options, earlier), ()
    if method.startswith("mphd"):
        reach = earlier.reach if isinstance(earlier, HellingerSetup) else endless_reach(len(structure.names))
        return _lattice(dataset, units, spreads, options, reach, method == "mphd" and bool(structure.densities))
    for mixing in (unknown for unknown in structure.densities if unknown.is_random):
        setup = _mixing(model, mixing, method, dataset, units, options)
        return setup._replace(anchor=_anchor(structure.base_of(mixing), units)) if mixing.base else setup, ()
    return None, ()


def _anchor(base: Unknown, units: Units) -> np.ndarray:
    assert base.design is not None
    first, domain = units.transforms[base.design][..., 0, :], base.domain
    level = -domain.power * np.log(units.scale) if domain.link != "identity" else units.value_to_standard(domain, 0.0)
    return np.where(np.arange(first.shape[-1]) == 0, np.expand_dims(level, -1), -first)


def _of_each_series(
    model: Mixture,
    structure: Structure,
    method: str,
    block: Dataset,
    units: Units,
    spreads: tuple[float, float],
    options: Options,
    earlier: HellingerSetup | MixingSetup | None,
) -> HellingerSetup | MixingSetup:
    """The diffusion rule seeks a root, and a recursion shuffles its rows, for one series at a time."""

    def of(k: int) -> Any:
        center, scale, *own = (np.broadcast_to(v, len(block.y))[k] for v in (units.center, units.scale, *spreads))
        series = block.with_arrays({name: array[k] for name, array in block.arrays.items() if array.ndim > 1})
        series = replace(series, y=np.where(np.isfinite(series.y), series.y, np.nan))
        transforms = tuple(own[k] if getattr(own, "ndim", 0) > 2 else own for own in units.transforms)  # for `_anchor`
        own_units = units._replace(center=center, scale=scale, transforms=transforms)
        its_earlier = earlier
        if isinstance(earlier, HellingerSetup) and earlier.reach.ndim > 2:
            its_earlier = earlier._replace(reach=earlier.reach[k])
        return estimator_setup(model, structure, method, series, own_units, (own[0], own[1]), options, its_earlier)[0]

    each = [of(k) for k in range(len(block.y))]
    if method == "predictive-recursion":  # case weights of their own give the series different lengths
        longest, spare = max(len(setup.visits) for setup in each), padded_size(len(block))
        each = [
            s._replace(visits=np.pad(s.visits, ((0, longest - len(s.visits)), (0, 0)), constant_values=spare))
            for s in each
        ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def _lattice(
    dataset: Dataset, units: Units, spreads: tuple[float, float], options: Options, reach: np.ndarray, is_profiled: bool
) -> tuple[HellingerSetup, tuple[str, ...]]:
    y, weights = (dataset.y[dataset.used] - units.center) / units.scale, dataset.weights[dataset.used]
    if not len(y):
        y, weights = np.arange(2.0), np.ones(2)
    given = options.density_bandwidth and options.density_bandwidth / units.scale
    if not within_reach(y, reach).any():  # it was found for quite other rows
        reach = endless_reach(len(reach))
    is_kept, spread, notes = within_reach(y, reach), spreads[0] / units.scale, []
    if (share := weights @ ~is_kept / weights.sum()) > 1 - LEAST_COVERAGE:
        notes.append(
            f"{share:.0%} of the rows lie far from every component and are set aside, which is many for outliers. If "
            "they are a group, give it a component, or start one there with start=. To keep every row, use "
            "method='mphd-alternating'."
        )
    if share:
        y, weights = y[is_kept], weights[is_kept]
        spread = robust_scales(y, weights)[1]
    ceiling = _WIDEST_FOR_A_PROFILE * spread if is_profiled else np.inf
    lattice = choose_lattice(y, weights, spread, given, ceiling)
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
    return HellingerSetup._make([*np.array([*lattice[:3], chosen_for]), np.int32(-1), reach]), tuple(notes)


def _mixing(
    model: Mixture, mixing: Unknown, method: str, dataset: Dataset, units: Units, options: Options
) -> MixingSetup:
    nodes = units.by_row.value_to_standard(mixing.domain, mixing.declared_grid(model))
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
        folds = pad_rows(fold_shares(dataset, options.folds, options.seed), 0.0)
        return setup._replace(folds=folds, steps=np.int32(UNCHOSEN))
    return setup._replace(steps=np.int32(options.stop)) if isinstance(options.stop, int) else setup
