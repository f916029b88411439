"""What a planned problem takes from its responses: its units, and the sample for its starts.

For one fit this runs in NumPy, which saves compiling. For `bind` and for each series of a batch it runs under a trace.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from semimix_jax.core.evaluation import parameters_of
from semimix_jax.core.problem import MixingSetup, Problem, Rows
from semimix_jax.core.structure import OFFSET, Structure
from semimix_jax.core.units import Units
from semimix_jax.data.describe import Scales, robust_scales
from semimix_jax.domains import Domain
from semimix_jax.methods.mixing.setup import mixing_in_units
from semimix_jax.numerics.arrays import AnyArray, Scalar
from semimix_jax.numerics.safe import namespace
from semimix_jax.solve.estimator import Estimator


def response_scales(structure: Structure, rows: Rows, pivot: Scalar = 0.0) -> Scales:
    """Those of the responses that no point mass takes. Counts keep their units."""
    if structure.is_discrete:
        return Scales(0.0, 1.0, 1.0)
    return robust_scales(rows.filled, rows.weights * ((rows.y != 0) | (structure.atom is None)), pivot)


def changes_of_units(structure: Structure) -> tuple[bool, bool]:
    """Whether the response may be shifted, and whether scaled: as far as every family says how it follows."""
    families = [structure.families[c] for c in structure.spread_out if not structure.families[c]._moved_component]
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
        setup = mixing_in_units(structure, setup, units)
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
    return domains | {
        key: own for unknown in structure.unknowns for key, own in unknown.form.constant_domains(unknown).items()
    }


def _converted(structure: Structure, values: Mapping[str, Any], units: Units) -> dict[str, Any]:
    domains = _domains(structure)
    return {key: units.value_to_standard(domains[key], own) if key in domains else own for key, own in values.items()}


def locations_among(structure: Structure, values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of some constants or known columns that shift with the response."""
    domains = _domains(structure)
    return {key: own for key, own in values.items() if key in domains and domains[key].shifts}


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
