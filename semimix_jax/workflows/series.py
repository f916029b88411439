"""Solving a stack of series: a `vmap` of the single fit, with slow series set aside for later rounds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.compiler.bandwidths import Rules, apply_rules
from semimix_jax.compiler.batches import block_size, in_blocks, progress_bar
from semimix_jax.compiler.feasibility import check_data, coefficient_count
from semimix_jax.compiler.lowering import Lowered
from semimix_jax.compiler.padding import pad_rows
from semimix_jax.compiler.portable import export_state, import_state
from semimix_jax.compiler.program import Program
from semimix_jax.compiler.search import explore
from semimix_jax.data.dataset import possible_responses
from semimix_jax.estimators.base import COLLAPSE_PENALTY
from semimix_jax.estimators.mixing import MixingEstimator
from semimix_jax.estimators.problem import State
from semimix_jax.estimators.structure import INDEX
from semimix_jax.inference.asymptotics import BOUNDARY
from semimix_jax.language.errors import DataError
from semimix_jax.results.many import FIRST_FAILURE, STATUSES, Record
from semimix_jax.workflows.bandwidth import choose_bandwidths, rules_of, splits_of
from semimix_jax.workflows.fitting import with_start

_FIRST_ROUND = 60  # steps; each later round allows eight times as many, in blocks an eighth the size


class Shared(NamedTuple):
    """What is the same for every series."""

    program: Program
    key: Any
    given: State
    steps: Any
    fewest_rows: Any


class Series(NamedTuple):
    """What differs between series.

    Attributes:
        own: Whatever lowering derives from the response, or None where that is nothing.
        previous: The record of the round before, or None in the first.
    """

    y: Any
    own: Any
    previous: Record | None


@dataclass(frozen=True)
class SeriesSolver:
    """Everything needed to solve a stack of series, in a form that can be sent to another machine."""

    template: Lowered
    given: State
    start: Mapping[str, Any] | None
    memory: float

    @classmethod
    def of(cls, template: Lowered, start: Mapping[str, Any] | None, memory: float) -> "SeriesSolver":
        template, given = with_start(template, start)
        return cls(template, given, start, memory)

    @property
    def _rules(self) -> Rules:
        """The rules that compiled code applies. The plug-in rule is applied on the host."""
        return tuple(rule for rule in rules_of(self.template.model) if rule[1] != "plugin")

    @property
    def _step(self) -> "_Round":
        return _Round(self.template.restarts(self.given), self._rules, self.template.options.undersmooth)

    @property
    def _lowers_each(self) -> bool:
        program, structure = self.template.program, self.template.structure
        by_counts_alone = structure.is_discrete and self._step.restarts == 1 and not structure.with_role("mixing")
        samples = program.estimator.searches_a_sample and len(program.problem.sample) < len(program.problem.rows.y)
        return not by_counts_alone or samples or bool(rules_of(self.template.model) or program.problem.rows.designs)

    def _shared(self, steps: int) -> Shared:
        template = self.template
        fewest = sum(coefficient_count(template.model, template.dataset, u) for u in template.structure.unknowns)
        return Shared(
            template.program.for_any_response(),
            template.options.key,
            self.given,
            np.int32(steps),
            np.int32(max(fewest, 1)),
        )

    def _series(self, responses: np.ndarray, previous: Record | None) -> Series:
        own = jax.tree.map(lambda *leaves: np.stack(leaves), *map(self._own, responses)) if self._lowers_each else None
        return Series(pad_rows(responses, np.nan, float), own, previous)

    def _own(self, y: np.ndarray) -> dict[str, Any]:
        template = self.template
        dataset = replace(template.dataset, y=y.astype(float))
        try:
            check_data(template.model, template.structure, dataset)
            enough = True
        except DataError:
            enough = False
        possible = possible_responses(template.model, dataset.y, dataset.columns)
        usable = enough and np.all(possible | ~dataset.complete)
        lowered, given = with_start(template.with_dataset(dataset) if usable else template, self.start)
        if len(self._rules) < len(rules_of(template.model)) and usable:
            lowered, _ = choose_bandwidths(lowered, given)
        problem, units = lowered.program.problem, lowered.program.units
        return {
            "problem": {
                name: getattr(problem, name) for name in ("constants", "floor", "sample", "sample_share", "extras")
            },
            "units": {"center": units.center, "scale": units.scale},
            "known": problem.rows.known,
            "bandwidths": [smoother.bandwidth for smoother in problem.smoothers],
            "enough": np.bool_(enough),
            "given": given,
            "splits": splits_of(lowered),
        }

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each entry of one series' record."""
        one = jax.tree.map(lambda leaf: leaf[0], self._series(self.template.dataset.y[None], None))
        with self.template.options.precision():
            return {name: entry.shape for name, entry in jax.eval_shape(self._step, self._shared(1), one).items()}

    def solve(self, responses: np.ndarray, progress: bool | None = None) -> Record:
        """One record for each row of `responses`, stacked."""
        template, step, most = self.template, self._step, self.template.options.max_steps
        copies = max(step.restarts, 4 * template.options.folds if step.rules else 1)
        size = block_size(
            template.program, len(responses), self.memory, copies, own_kernel=bool(rules_of(template.model))
        )
        resumes = not isinstance(template.program.estimator, MixingEstimator)
        record: Record = {}
        which, spent, allowed = np.arange(len(responses)), 0, _FIRST_ROUND if resumes else most

        def inputs(members: np.ndarray) -> Series:
            is_run = members[-1] - members[0] == len(members) - 1 and not spent
            block = responses[members[0] : members[-1] + 1] if is_run else responses[members]
            return self._series(block, {name: values[members] for name, values in record.items()} if spent else None)

        with template.options.precision(), progress_bar(len(responses), "series", progress) as bar:
            while len(which) and spent < most:
                allowed = min(allowed, most - spent)
                for members, found in in_blocks(step, self._shared(allowed), inputs, which, size):
                    for name, values in found.items():
                        if name not in record:
                            record[name] = np.empty(
                                (len(responses), *values.shape[1:]), float if values.dtype.kind == "f" else values.dtype
                            )
                        record[name][members] = values
                    bar.update(
                        int(np.sum((found["status"] != STATUSES.index("not converged")) | (spent + allowed >= most)))
                    )
                which = np.flatnonzero(record["status"] == STATUSES.index("not converged"))
                size = size if spent else max(size // 8, jax.local_device_count())
                spent, allowed = spent + allowed, 8 * allowed
        return record


@dataclass(frozen=True)
class _Round:
    """One round of work on one series."""

    restarts: int
    rules: Rules
    undersmooth: bool

    def __call__(self, shared: Shared, series: Series) -> Record:
        program, given = (self._program(shared, series), shared.given if series.own is None else series.own["given"])
        previous, at_edge = series.previous, jnp.array(False)
        if previous is not None:
            state = import_state(
                program, {n.removeprefix("state/"): v for n, v in previous.items() if n.startswith("state/")}
            )
            for number, _ in self.rules:
                program = program.with_smoother(
                    number, bandwidth=previous[f"bandwidth/{number}"] / program.units.spans[number]
                )
            at_edge = previous["at_edge"]
        else:
            if self.rules:
                pilot, _ = explore(program, shared.key, given, self.restarts)
                program, searches = apply_rules(program, pilot, self.rules, series.own["splits"], self.undersmooth)
                at_edge = jnp.any(jnp.array([search.edge for search in searches.values()]) != 0)
            state, _ = explore(program, shared.key, given, self.restarts)
        solution = program.estimator.run(program.problem._replace(max_steps=shared.steps), state)
        state = program.estimator.ordered(program.problem, solution.state)
        record = _record(program, state, solution.converged, at_edge, shared.fewest_rows)
        return record | {"steps": solution.steps + (0 if previous is None else previous["steps"]), "at_edge": at_edge}

    @staticmethod
    def _program(shared: Shared, series: Series) -> Program:
        program, own, y = shared.program, series.own, series.y
        if own is not None:
            y = jnp.where(own["enough"], y, jnp.nan)
            problem = program.problem._replace(**own["problem"]).with_rows(known=own["known"])
            program = replace(program, problem=problem, units=program.units._replace(**own["units"]))
            for number, bandwidth in enumerate(own["bandwidths"]):
                program = program.with_smoother(number, bandwidth=bandwidth)
        return program.with_problem(program.problem.with_rows(y=(y - program.units.center) / program.units.scale))


def _record(program: Program, state: State, converged: Array, at_edge: Array, fewest_rows: Array) -> Record:
    structure, problem, units = program.estimator.structure, program.problem, program.units
    grids, empty = program.windows(state)
    natural = [(u, state[u.name]) for u in structure.formulas if u.design is None]
    rows = jnp.maximum(jnp.sum(problem.rows.weights), jnp.sum(problem.rows.weights > 0))

    def anywhere(flags: list[Array]) -> Array:
        return jnp.any(jnp.array([False, *map(jnp.any, flags)]))

    doubts = {
        "bandwidth at edge": at_edge,
        "boundary": anywhere(
            [
                (v < u.domain.lower + BOUNDARY) | (v > u.domain.upper - BOUNDARY)
                for u, v in natural
                if not u.domain.open_below
            ]
        ),
        "empty windows": anywhere(list(empty)),
        "collapsed": anywhere([v <= 1.001 * problem.floor for u, v in natural if u.domain.is_spread])
        | (program.estimator.penalty(problem, state) >= COLLAPSE_PENALTY),
        "not converged": ~converged,
        "invalid response": ~program.is_valid(),
        "too few rows": rows < fewest_rows,
    }
    status = jnp.max(jnp.array([STATUSES.index(name) * applies for name, applies in doubts.items()]))
    numbers = {f"state/{name}": value for name, value in export_state(program, state).items()}
    for number, smoother in enumerate(problem.smoothers):
        numbers[f"bandwidth/{number}"] = smoother.bandwidth * units.spans[number]
        if smoother.follows is not None:
            numbers[f"grid/{INDEX}"] = state[INDEX] @ units.origins[number] + units.spans[number] * grids[number]
    if density := structure.with_role("density"):
        reach, center = (
            len(state[density.name]) - 1,
            program.estimator.fitted(problem, state).parts[density.uses[0][0]].mean(),
        )
        numbers[f"grid/{density.name}"] = units.center + units.scale * (
            center + problem.extras["spacing"] * jnp.arange(-reach, reach + 1)
        )
    record = {name: jnp.where(status < FIRST_FAILURE, value, jnp.nan) for name, value in numbers.items()}
    flags = {f"empty/{number}": windows for number, windows in enumerate(empty)}
    return record | flags | {"status": status, "converged": converged & (status < FIRST_FAILURE)}
