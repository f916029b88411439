"""What a planned problem takes from its responses: its units, the sample for its starts, and a density's lattice.

For one fit this runs in NumPy, which saves compiling. For `bind` and for each series of a batch it runs under a trace.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from semimix_jax.core.evaluation import parameters_of
from semimix_jax.core.problem import HellingerSetup, MixingSetup, Problem, Rows, endless_reach, within_reach
from semimix_jax.core.structure import OFFSET, Structure
from semimix_jax.core.units import Units
from semimix_jax.data.describe import Scales, robust_scales
from semimix_jax.domains import Domain
from semimix_jax.families.base import moved_component
from semimix_jax.methods.hellinger.estimator import Hellinger
from semimix_jax.numerics.arrays import AnyArray, Flag, Scalar
from semimix_jax.numerics.safe import is_traced, namespace
from semimix_jax.numerics.smoothing.density import LEAST_COVERAGE, choose_lattice
from semimix_jax.solve.estimator import Estimator

# A bandwidth, in spreads of the response. In a small sample of overlapping components the diffusion rule sees one wide
# bell, and would blur away the signal that the profile has to place.
_WIDEST_FOR_A_PROFILE = 0.2


def response_scales(structure: Structure, rows: Rows, pivot: Scalar = 0.0) -> Scales:
    """Those of the responses that no point mass takes. Counts keep their units."""
    if structure.is_discrete:
        return Scales(0.0, 1.0, 1.0)
    return robust_scales(rows.filled, rows.weights * ((rows.y != 0) | (structure.atom is None)), pivot)


def changes_of_units(structure: Structure) -> tuple[bool, bool]:
    """Whether the response may be shifted, and whether scaled: as far as every family says how it follows."""
    families = [structure.families[c] for c in structure.spread_out if not moved_component(structure.families[c])]
    scales = not structure.is_discrete and all(any(own.power for own in f.domains.values()) for f in families)
    has_locations = all(f.support == "real" and any(own.shifts for own in f.domains.values()) for f in families)
    return scales and has_locations and structure.atom is None, scales


def standard_units(structure: Structure, units: Units, scales: Scales) -> Units:
    shifts, is_scaled = changes_of_units(structure)
    center, scale = scales.median if shifts else np.float64(0), scales.spread if is_scaled else np.float64(1)
    return units._replace(center=center, scale=scale)


def in_units(structure: Structure, problem: Problem, units: Units) -> Problem:
    """A problem that was planned in the response's own units, in these."""
    setup = problem.setup
    if isinstance(setup, MixingSetup):
        setup = _mixing_in_units(structure, setup, units)
    constants = _converted(structure, problem.constants, units)
    return problem._replace(rows=rows_in_units(structure, problem.rows, units), constants=constants, setup=setup)


def rows_in_units(structure: Structure, rows: Rows, units: Units) -> Rows:
    """Likewise. Absent rows keep their harmless values."""
    if not changes_of_units(structure)[1]:
        return rows
    xp = namespace(rows.y, rows.present, units.scale)
    known = {
        key: new if new is rows.known[key] else xp.where(rows.present, new, rows.known[key])
        for key, new in _converted(structure, rows.known, units).items()
    }
    return rows._replace(y=xp.where(rows.present, (rows.y - units.center) / units.scale, 0), known=known)


def _domains(structure: Structure) -> dict[str, Domain]:
    """Of the constants and known columns that may change with the response's units."""
    domains: dict[str, Domain] = {}
    for c, family in enumerate(structure.families):
        for parameter, domain in family.domains.items():
            domains[key := structure.key(c, parameter)] = domain
            domains[key + OFFSET] = Domain("an offset", power=domain.power * (domain.link == "identity"))
    return domains | {key: own for unknown in structure.unknowns for key, own in unknown.constant_domains.items()}


def _converted(structure: Structure, values: Mapping[str, Any], units: Units) -> dict[str, Any]:
    domains = _domains(structure)
    return {key: units.value_to_standard(domains[key], own) if key in domains else own for key, own in values.items()}


def locations_among(structure: Structure, values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of some constants or known columns that shift with the response."""
    domains = _domains(structure)
    return {key: own for key, own in values.items() if key in domains and domains[key].shifts}


def _mixing_in_units(structure: Structure, setup: MixingSetup, units: Units) -> MixingSetup:
    (mixing,) = (unknown for unknown in structure.densities if unknown.is_random)
    log_scale = namespace(units.scale).log(units.scale)
    setup = setup._replace(nodes=units.value_to_standard(mixing.domain, setup.nodes), log_scale=log_scale)
    if mixing.base is None:
        return setup
    base = structure.base_of(mixing)
    assert base.design is not None
    first, domain = units.transforms[base.design][0], base.domain
    level = -domain.power * log_scale if domain.link != "identity" else units.value_to_standard(domain, 0.0)
    return setup._replace(anchor=namespace(first, level).where(np.arange(len(first)) == 0, level, -first))


def is_possible(structure: Structure, problem: Problem) -> Bool[AnyArray, " rows"]:
    """Which responses some component can produce."""
    known, found = problem.constants | problem.rows.known, np.zeros(len(problem.rows.y), bool)
    for c, family in enumerate(structure.families):
        found = found | family.contains(problem.rows.y, **parameters_of(structure, c, known))
    return found


def with_sample(estimator: Estimator, problem: Problem, order: Int[AnyArray, " rows"]) -> Problem:
    """The problem with the rows that its starts are sought on. `order` is the canonical one, with unused rows last."""
    if not estimator.searches_a_sample:
        return problem
    rows, share, links = estimator.structure.labels._sample(problem.rows, order, len(problem.sample))
    return problem._replace(sample=rows.astype(np.int32), sample_share=share, sample_links=links)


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
