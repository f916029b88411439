"""The lattice of the density estimate, which a Hellinger fit takes from its responses; on the host or under a trace."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from semimix_jax.core.problem import HellingerSetup, Problem, endless_reach, within_reach
from semimix_jax.core.structure import Structure
from semimix_jax.data.describe import robust_scales
from semimix_jax.methods.hellinger.estimator import Hellinger
from semimix_jax.numerics.arrays import Flag, Scalar
from semimix_jax.numerics.safe import is_traced, namespace
from semimix_jax.numerics.smoothing.density import LEAST_COVERAGE, choose_lattice
from semimix_jax.solve.estimator import Estimator

# A bandwidth, in spreads of the response. In a small sample of overlapping components the diffusion rule sees one wide
# bell, and would blur away the signal that the profile has to place.
_WIDEST_FOR_A_PROFILE = 0.2


def planned_lattice(structure: Structure, earlier: object) -> HellingerSetup:
    """With blanks for what depends on the responses. It keeps the reach of an `earlier` setup."""
    reach = earlier.reach if isinstance(earlier, HellingerSetup) else endless_reach(len(structure.names))
    return HellingerSetup._make([*np.ones(4), np.int32(-1), reach])


class LatticeFacts(NamedTuple):
    """How well the density estimate of a Hellinger fit shows its rows.

    Attributes:
        aside: The share of the rows that lie beyond every component's reach.
        is_fallback: Whether the diffusion rule failed.
        coverage: The share of the other rows that lie on the lattice.
    """

    aside: Scalar
    is_fallback: Flag
    coverage: Scalar

    @property
    def doubts(self) -> tuple[Flag, Flag, Flag]:
        """Whether each of the three is worth a warning."""
        return self.aside > 1 - LEAST_COVERAGE, self.is_fallback, self.coverage < LEAST_COVERAGE


def with_lattice(
    estimator: Estimator, problem: Problem, spread: Scalar, bandwidth: Scalar | None
) -> tuple[Problem, LatticeFacts]:
    """The problem with a lattice over the rows within its reach. `spread` and any `bandwidth` are in standard units."""
    assert isinstance(estimator, Hellinger)
    y, weights, reach = problem.rows.filled, problem.rows.weights, problem.lattice.reach
    xp = namespace(y, reach)
    # A reach that holds no row was found for quite other rows.
    reach = xp.where(weights @ within_reach(y, reach) > 0, reach, endless_reach(len(reach)))
    kept = weights * within_reach(y, reach)
    aside = (weights - kept).sum() / weights.sum()
    if is_traced(aside) or aside:
        spread = xp.where(aside > 0, robust_scales(y, kept).spread, spread)
    is_profiled = not estimator.alternating and bool(estimator.structure.densities)
    lattice = choose_lattice(y, kept, spread, bandwidth, _WIDEST_FOR_A_PROFILE * spread if is_profiled else np.inf)
    numbers = xp.stack([lattice.origin, lattice.spacing, lattice.bandwidth, problem.spread * (bandwidth is None)])
    setup = HellingerSetup._make([*numbers, np.int32(-1), reach])
    return problem._replace(setup=setup), LatticeFacts(aside, lattice.is_fallback, lattice.coverage)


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
