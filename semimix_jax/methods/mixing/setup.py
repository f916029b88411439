"""What the estimators of a mixing density need of the host: its grid, their folds and orders, and their sizes."""

import numpy as np

from semimix_jax.compiler.dealing import ORDERS, copies_at_most, drawn_shuffles
from semimix_jax.compiler.options import Options
from semimix_jax.core.problem import MixingSetup
from semimix_jax.core.structure import Structure
from semimix_jax.core.units import Units
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.resampling import copies, fold_shares
from semimix_jax.errors import ModelError
from semimix_jax.language.mixture import Mixture
from semimix_jax.methods.mixing.estimators import UNCHOSEN
from semimix_jax.methods.mixing.term import nodes_of
from semimix_jax.numerics.padding import pad_rows, padded_size
from semimix_jax.numerics.safe import namespace


def planned_mixing(
    model: Mixture,
    structure: Structure,
    method: str,
    dataset: Dataset,
    units: Units,
    options: Options,
    earlier: object,
) -> MixingSetup | None:
    """`Problem.setup`, with blanks for what depends on the responses. It keeps an `earlier` first guess."""
    mixing = next((unknown for unknown in structure.densities if unknown.form.is_random), None)
    if mixing is None:
        return None
    guess = earlier.first_guess if isinstance(earlier, MixingSetup) else units.mixing_widths / units.mixing_widths.sum()
    setup, rows = MixingSetup(nodes_of(model), guess, np.float64(0)), padded_size(len(dataset))
    if method == "predictive-recursion":
        # The length ignores missing responses, so that it is the same for every series of a batch.
        length = padded_size(copies_at_most(dataset.case_weights))
        return setup._replace(visits=np.full((length, ORDERS), rows, np.int32), copies=np.ones(rows))
    if method == "near-mle" and options.stop == "held-out":
        folds = np.zeros((options.folds, rows)) if dataset.clusters is None else _folds(dataset, options)
        return setup._replace(folds=folds, steps=np.int32(UNCHOSEN))
    return setup._replace(steps=np.int32(options.stop)) if isinstance(options.stop, int) else setup


def dealt(setup: MixingSetup, dataset: Dataset, options: Options) -> MixingSetup:
    """With the visits or the folds of one fit. A `Dealer` gives the same under a trace."""
    if setup.visits is not None:
        rows, visits = copies(dataset), setup.visits.copy()
        visits[: len(rows)] = rows[drawn_shuffles(len(rows), ORDERS, options.seed, len(rows))].T
        counts = np.bincount(rows, minlength=len(dataset)).clip(1).astype(float)
        return setup._replace(visits=visits, copies=pad_rows(counts, 1.0))
    return setup if setup.folds is None else setup._replace(folds=_folds(dataset, options))


def _folds(dataset: Dataset, options: Options) -> np.ndarray:
    return pad_rows(fold_shares(dataset, options.folds, options.seed), 0.0)


def mixing_in_units(structure: Structure, setup: MixingSetup, units: Units) -> MixingSetup:
    (mixing,) = (unknown for unknown in structure.densities if unknown.form.is_random)
    log_scale = namespace(units.scale).log(units.scale)
    setup = setup._replace(nodes=units.value_to_standard(mixing.domain, setup.nodes), log_scale=log_scale)
    if mixing.base is None:
        return setup
    base = structure.base_of(mixing)
    assert base.design is not None
    first, domain = units.transforms[base.design][0], base.domain
    level = -domain.power * log_scale if domain.link != "identity" else units.value_to_standard(domain, 0.0)
    return setup._replace(anchor=namespace(first, level).where(np.arange(len(first)) == 0, level, -first))


def check_stopping_rule(structure: Structure, options: Options) -> None:
    if options.stop == "likelihood-gap" and not structure.is_rowwise:
        raise ModelError("stop='likelihood-gap' compares densities of single rows. With labels=, use stop='held-out'.")


def mixing_sizes(
    model: Mixture, structure: Structure, dataset: Dataset, options: Options
) -> tuple[dict[str, float], dict[str, float], int]:
    """What the density adds to `Footprint.shared`, to its `by_row` and to its `state`."""
    nodes, shared = len(nodes_of(model)), dict[str, float]()
    if options.method == "npmle":
        shared["the curvature of the full maximum"] = 6 * nodes**2
    if options.method == "predictive-recursion":
        visits = max(padded_size(len(dataset)), dataset.weights.sum(axis=-1).max())
        shared["the orders of the recursion"] = 3 * ORDERS * visits
    return shared, {f"the mixing density's grid of {nodes:,} points": (2 if structure.is_rowwise else 6) * nodes}, nodes
