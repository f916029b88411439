"""Doubts about the iteration, and about components that the data do not support."""

from collections.abc import Iterable, Iterator

import numpy as np
from jax import Array

from semimix_jax.ask.checks.ends import at_the_floor
from semimix_jax.ask.checks.evidence import Evidence, Examined, Hits
from semimix_jax.compiler.options import dtype_of
from semimix_jax.core.formula import formula_of
from semimix_jax.core.unknown import Unknown
from semimix_jax.numerics.arrays import Flag, Scalar
from semimix_jax.numerics.safe import anywhere, namespace
from semimix_jax.solve.em_rules import em_rules_of
from semimix_jax.solve.estimator import COLLAPSE_PENALTY

_WORTH_OF_A_COMPONENT = 3.0  # of log-likelihood, beyond its degrees of freedom


def not_converged(evidence: Evidence) -> Hits:
    return {None: ~namespace(evidence.converged).asarray(evidence.converged)}


def explain_not_converged(examined: Examined, *_: object) -> Iterator[str]:
    structure, steps = examined.job.structure, examined.report.solution.steps
    has_stalled = steps < examined.job.options.max_steps
    remedies = {
        "fewer components": len(structure.spread_out) > 1,
        **{remedy: True for unknown in structure.formulas for remedy in formula_of(unknown).remedies(unknown)},
        "dtype='float64'": dtype_of(examined.job.options) == "float32",
        "other values in start=": has_stalled,
        "a higher max_steps=": not has_stalled,
    }
    advice = ", or ".join(remedy for remedy, applies in remedies.items() if applies)
    yield f"The fit did not converge in {steps} steps. Try {advice}."


def impossible_rows(evidence: Evidence) -> Hits:
    return {None: ~namespace(evidence.log_likelihood).isfinite(evidence.log_likelihood)}


def explain_impossible_rows(examined: Examined, *_: object) -> Iterator[str]:
    yield "Some rows have no probability under the fit, so its log-likelihood is not finite. Look for outliers."


def _faults(evidence: Evidence) -> dict[str, Flag]:
    """At most one fault of the components: the first that applies. A test's signal has checks of its own."""
    if em_rules_of(evidence.structure).may_find_nothing:
        return {}
    xp = namespace(evidence.penalty)
    has_no_rows, penalty = anywhere(evidence.without_rows.values()), xp.asarray(evidence.penalty)
    return {
        "no rows": has_no_rows,
        "collapsed": ~has_no_rows & (penalty >= COLLAPSE_PENALTY),
        "few rows": ~has_no_rows & (penalty > 0) & (penalty < COLLAPSE_PENALTY),
        "none": ~has_no_rows & ~(penalty > 0),
    }


def no_rows(evidence: Evidence) -> Hits:
    return {None: _faults(evidence).get("no rows", False)}


def explain_no_rows(examined: Examined, *_: object) -> Iterator[str]:
    yield (
        f"No rows inform {', '.join(sorted(examined.unidentified))}, so their values are arbitrary and have no "
        "standard errors. Drop the component."
    )


def collapsed(evidence: Evidence) -> Hits:
    """Unless a spread at its floor has said so already."""
    is_said = anywhere(at_the_floor(evidence).values())
    return {None: namespace(is_said, evidence.penalty).logical_and(_faults(evidence).get("collapsed", False), ~is_said)}


def explain_collapsed(examined: Examined, *_: object) -> Iterator[str]:
    yield "A component has collapsed onto a point. The data may not support so many components: use fewer."


def few_rows(evidence: Evidence) -> Hits:
    return {None: _faults(evidence).get("few rows", False)}


def explain_few_rows(examined: Examined, *_: object) -> Iterator[str]:
    structure, rows = examined.job.structure, np.asarray(examined.report.component_rows)
    thin = min(structure.spread_out, key=lambda c: rows[c])
    yield (
        f"Component {structure.names[thin]!r} rests on about {rows[thin]:.1f} rows, too few for its parameters. "
        "They may be outliers, or there may be too many components."
    )


def spare_component(evidence: Evidence) -> Hits:
    """Whether merging two components would lose little more than their degrees of freedom."""
    structure, state, hits = evidence.structure, evidence.state, {}
    if "merge_loss" not in evidence.details:
        return {}

    def freedom(unknowns: Iterable[Unknown]) -> Scalar:
        return sum(
            evidence.program.freedom(u, state) * _free_numbers(u, state[u.name]) - u.form.constraint_count(u)
            for u in unknowns
        )

    of_weights = freedom(u for u in structure.formulas if u.by_component) / (len(structure.names) - 1)
    for group in structure.alike:
        cost = freedom(structure.owned_by(group[0])) + of_weights + _WORTH_OF_A_COMPONENT
        is_of_group = (evidence.details["closest_pair"][0] == np.array(group)).any()
        hits[group] = is_of_group & (evidence.details["merge_loss"] < cost) & _faults(evidence)["none"]
    return hits


def _free_numbers(unknown: Unknown, value: Array) -> int:
    return unknown.form.count(unknown, 1 if unknown.design is None else unknown.site_shape(value)[-1])


def explain_spare_component(examined: Examined, *_: object) -> Iterator[str]:
    first, second = (examined.job.structure.names[c] for c in examined.report.details["closest_pair"])
    yield (
        f"Merging components {first!r} and {second!r} would lose only "
        f"{max(float(examined.report.details['merge_loss']), 0):.1f} of log-likelihood. There may be too many "
        "components: see sm.select or sm.compare."
    )


def invalid_response(evidence: Evidence) -> Hits:
    return {None: ~evidence.program.is_valid()}


def too_few_rows(evidence: Evidence) -> Hits:
    return {None: ~evidence.program.has_enough_rows()}
