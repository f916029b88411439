"""A batch is planned once on the host, and each series makes its own program of that plan under `vmap`."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from semimix_jax.compiler.dealing import Dealer
from semimix_jax.compiler.lowering import Job, plan
from semimix_jax.compiler.preparation import (
    in_units,
    is_possible,
    locations_among,
    response_scales,
    rows_in_units,
    standard_units,
)
from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import Rows
from semimix_jax.core.units import Units
from semimix_jax.data.chunks import Arrays
from semimix_jax.data.describe import Scales
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.safe import ratio

_FEW_RESPONSES = 16


class Plan(NamedTuple):
    """A program in the response's own units, with stand-ins for all that depends on the responses."""

    program: Program
    dealer: Dealer


class Pivot(NamedTuple):
    """In single precision, a typical response that the host takes off before any digits are lost.

    Attributes:
        constants: The known locations, less the pivot; and `known`, those that are columns.
    """

    value: Scalar
    constants: dict[str, Any]
    known: dict[str, Any]

    @classmethod
    def of(cls, y: Float[np.ndarray, "series rows"], program: Program) -> "Pivot":
        """For each series the median of a few of its responses, or failing those its first."""
        first = np.take_along_axis(y, np.isfinite(y).argmax(axis=1)[:, None], axis=1)
        few = np.hstack([first, y[:, :: max(y.shape[1] // _FEW_RESPONSES, 1)]])
        value = np.ma.median(np.ma.masked_invalid(few), axis=1).filled(0).astype(np.float32).astype(float)
        structure, problem = program.estimator.structure, program.problem
        constants = {key: own - value for key, own in locations_among(structure, problem.constants).items()}
        known = {key: own - value[:, None] for key, own in locations_among(structure, problem.rows.known).items()}
        return cls(value, constants, known)


class Series(NamedTuple):
    """What one series brings.

    Attributes:
        y: Its responses, padded, and less any `pivot`.
        own: The leaves of its plan that are not shared, with None for the others.
        shuffles: Those of its copies of rows, if it deals any.
    """

    y: Float[Any, " rows"]
    pivot: Pivot | None
    own: Plan
    shuffles: Int[Any, "orders copies"] | None = None


class Prepared(NamedTuple):
    """One series under a trace.

    Attributes:
        program: Its own, in standard units. The sample for starts and any lattice are left to those who need them.
        scales: Those of its responses, less any pivot.
    """

    program: Program
    scales: Scales
    plan: Plan
    series: Series

    @property
    def responses(self) -> Float[Any, " rows"]:
        """In the user's units."""
        return self.series.y + (0 if self.series.pivot is None else self.series.pivot.value)

    def on(self, rows: Rows) -> Rows:
        """Rows that were encoded for the plan, in the series' own units."""
        units, planned = self.program.units, self.plan.program.units
        shifts = [(new - old) / span for new, old, span in zip(units.origins, planned.origins, planned.spans)]
        has_turned = [new is not old for new, old in zip(units.origins, planned.origins)]
        covariates = (x - shift[:, None] if has else x for x, shift, has in zip(rows.covariates, shifts, has_turned))
        return rows_in_units(self.program.estimator.structure, rows._replace(covariates=tuple(covariates)), units)


def plan_for(template: Job, arrays: Arrays) -> tuple[Plan, Plan]:
    """For some series: the leaves that they share and those that are their own. `eqx.combine` joins the two.

    The template's own plan serves, unless they bring columns, or counts that its table may not cover.
    """
    program, dataset, reduction = template.program, template.dataset, template.structure.reduction
    if template.own:
        dataset = dataset.with_arrays({name: np.asarray(values, float) for name, values in arrays.items()})
    elif reduction is not None and not reduction.covers_support:
        dataset = dataset.with_arrays({"y": np.full(len(dataset), np.fmax.reduce(arrays["y"], axis=None, initial=0))})
    if dataset is not template.dataset:
        program = plan(template.model, dataset, template.options, template.memory.placement, like=template).program
        program = program.with_problem(program.problem.with_rows(y=template.program.problem.rows.y))
    shared, own = _split(program, template) if template.own else (program, jax.tree.map(lambda _: None, program))
    dealer = Dealer.of(program.problem, dataset)
    shared_dealer, own_dealer = eqx.partition(dealer, dealer.ranks.ndim == 1)
    return Plan(shared, shared_dealer), Plan(own, own_dealer)


def _split(program: Program, template: Job) -> tuple[Program, Program]:
    """A leaf is the series' own if it has more axes than the template's."""
    problem, planned = program.problem, template.program.problem
    single = planned.with_rows(pattern=None if problem.rows.pattern is None else planned.rows.y)
    single_program = template.program.with_problem(single._replace(patterns=problem.patterns))
    are_shared = jax.tree.map(
        lambda new, old: np.ndim(new) <= np.ndim(old), program, single_program.with_estimator(program.estimator)
    )
    return eqx.partition(program, are_shared)


def prepare(shared: Plan, series: Series) -> Prepared:
    """What `lower` makes of one series' responses, under a trace."""
    planned: Plan = eqx.combine(shared, series.own)
    program, structure = planned.program, planned.program.estimator.structure
    problem = program.problem.with_rows(y=jnp.where(program.problem.rows.present, series.y, 0))
    is_idle = problem.rows.present & (problem.rows.frequency == 0) & ~is_possible(structure, problem)
    problem = problem.with_rows(y=jnp.where(is_idle, jnp.nan, problem.rows.y))

    pivot = series.pivot or Pivot(0.0, {}, {})
    scales = response_scales(structure, problem.rows, pivot.value)
    about_pivot = standard_units(structure, _turned(program, problem.rows), scales)
    units = about_pivot._replace(center=pivot.value + about_pivot.center)
    unfinished = Prepared(replace(program, units=units), scales, planned, series)
    located = problem._replace(constants=problem.constants | pivot.constants)
    located = in_units(structure, located.with_rows(known=problem.rows.known | pivot.known), about_pivot)
    problem = in_units(structure, problem, units)._replace(
        rows=located.rows._replace(covariates=unfinished.on(problem.rows).covariates),
        constants=located.constants,
        spread=jnp.asarray(scales.narrowest / units.scale),
    )
    if planned.dealer.orders and series.shuffles is not None:
        problem = planned.dealer.deal(problem, series.shuffles)
    return unfinished._replace(program=unfinished.program.with_problem(problem))


def _turned(program: Program, rows: Rows) -> Units:
    """An index turns about the mean of the series' own rows, which the errors of its curves depend on."""
    units = program.units
    if (number := program.estimator.structure.index_smoother) is None:
        return units
    origins = list(units.origins)
    origins[number] += units.spans[number] * ratio(rows.covariates[number] @ rows.weights, rows.weights.sum())
    return units._replace(origins=tuple(origins))
