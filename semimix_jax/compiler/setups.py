"""What only Hellinger and mixing estimators need of the host."""

from collections.abc import Iterator

import numpy as np

from semimix_jax.compiler.dealing import ORDERS, copies_at_most, drawn_shuffles
from semimix_jax.compiler.options import Options
from semimix_jax.compiler.preparation import LatticeFacts
from semimix_jax.core.problem import HellingerSetup, MixingSetup, endless_reach
from semimix_jax.core.structure import Structure
from semimix_jax.core.units import Units
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.resampling import copies, fold_shares
from semimix_jax.language.mixture import Mixture
from semimix_jax.methods.mixing.estimators import UNCHOSEN
from semimix_jax.numerics.padding import pad_rows, padded_size


def planned_setup(
    model: Mixture,
    structure: Structure,
    method: str,
    dataset: Dataset,
    units: Units,
    options: Options,
    earlier: HellingerSetup | MixingSetup | None,
) -> HellingerSetup | MixingSetup | None:
    """`Problem.setup`, with blanks for what depends on the responses. It keeps an `earlier` reach or first guess."""
    if method.startswith("mphd"):
        reach = earlier.reach if isinstance(earlier, HellingerSetup) else endless_reach(len(structure.names))
        return HellingerSetup._make([*np.ones(4), np.int32(-1), reach])
    mixing = next((unknown for unknown in structure.densities if unknown.is_random), None)
    if mixing is None:
        return None
    guess = earlier.first_guess if isinstance(earlier, MixingSetup) else units.mixing_widths / units.mixing_widths.sum()
    setup, rows = MixingSetup(mixing.declared_grid(model), guess, np.float64(0)), padded_size(len(dataset))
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


def notes_on(lattice: LatticeFacts) -> Iterator[str]:
    has_many_aside, is_fallback, has_many_off = lattice.doubts
    if has_many_aside:
        yield (
            f"{lattice.aside:.0%} of the rows lie far from every component and are set aside, which is many for "
            "outliers. If they are a group, give it a component, or start one there with start=. To keep every row, "
            "use method='mphd-alternating'."
        )
    if is_fallback:
        yield (
            "The diffusion rule has no usable root for these data (too few, tied or rounded values), so the "
            "density estimate falls back on Silverman's rule. Set density_bandwidth= to choose another."
        )
    if has_many_off:
        yield (
            f"{1 - lattice.coverage:.0%} of the rows lie too far from the rest for the density estimate and count "
            "as outliers. If they belong to a component, set a larger density_bandwidth= or transform the response."
        )
