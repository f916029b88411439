"""One pass over the fitted series of a batch, in which each answers from its record."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.ask.checks.table import FIRST_FAILURE
from semimix_jax.ask.restoring import restored, to_restore
from semimix_jax.ask.series import AGAIN, Asked
from semimix_jax.compiler.lowering import Job, encode_rows
from semimix_jax.compiler.memory import Blocks
from semimix_jax.compiler.series import Prepared
from semimix_jax.core.problem import INDEX, Rows
from semimix_jax.core.units import Units
from semimix_jax.data.chunks import Arrays, Shapes
from semimix_jax.data.dataset import Dataset
from semimix_jax.methods.kernels.portable import has_rules
from semimix_jax.runtime.batches import Inputs
from semimix_jax.runtime.pages import Page, Pages, page_size
from semimix_jax.runtime.progress import progress_bar
from semimix_jax.runtime.residence import Resident, taken


class BatchPoints(NamedTuple):
    """Rows at which to evaluate: those that the series share, and any of `Dataset.arrays` that are their own.

    Under the key "index" are positions along each series' own direction.

    Attributes:
        edits: If there are any, the rows are taken under each, and `Rows` gets a first axis of them.
        has_fitted_responses: Whether each series brings those that it was fitted to, which the device has.
    """

    shared: Dataset
    own: Arrays
    edits: tuple[Callable[[Dataset], Dataset], ...] = ()
    has_fitted_responses: bool = False


class Work(NamedTuple):
    """A function of a series' program, its state, the program on other rows, and `settings`; and what to keep of it."""

    function: Callable[..., Arrays]
    settings: Any
    shapes: Shapes


@dataclass(frozen=True)
class Pass:
    """All that is needed beside the series' own arrays, in a form that can be sent to another machine."""

    template: Job
    work: Work
    points: BatchPoints | None
    memory: float | None
    pages: Pages | None
    progress: bool | None

    def __call__(self, names: list[list[str]], *stacks: np.ndarray) -> Arrays:
        """`names` are those of the stacks: the series' arrays, their records, and their own points."""
        template, given, count = self.template, iter(stacks), len(stacks[0])
        arrays, record, own_points = ({name: next(given) for name in group} for group in names)
        is_fitted, memory = record["status"] < FIRST_FAILURE, template.memory.placement.memory(self.memory)
        results = {name: np.empty((count, *shape)) for name, shape in self.work.shapes.items()}
        for values in results.values():
            values[~is_fitted] = np.nan
        blocks = self._blocks(min(count, page_size(template, memory)), memory)
        with template.scope(), progress_bar(int(is_fitted.sum()), "series", self.progress) as bar:
            for page in (self.pages or Pages()).of(template, arrays, memory):
                own_record, own, found = jax.tree.map(operator.itemgetter(page.at), (record, own_points, results))
                self._answer(page, blocks, own_record, own, found, bar.update)
        return results

    def _blocks(self, count: int, memory: float) -> Blocks:
        footprint, asked = self.template.memory, self.work.settings
        has_own_kernel = any(has_rules(self.template)) or bool(self.template.own)
        is_heavy, further = has_own_kernel, has_own_kernel * footprint.kernels
        if isinstance(asked, Asked):
            values = max(map(math.prod, self.work.shapes.values())) if asked.question else footprint.state
            is_heavy |= asked.options.is_heavy
            further += (1 + bool(asked.debias)) * asked.options.numbers_alive(footprint, values) / 2
        is_in_turn = is_heavy and footprint.placement.policy.takes_turns
        return footprint.blocks(count, 1 if is_in_turn else footprint.side_by_side(count, memory, 2, further))

    def _answer(
        self,
        page: Page,
        blocks: Blocks,
        record: Arrays,
        own_points: Arrays,
        results: Arrays,
        done: Callable[[int], Any],
    ) -> None:
        """A quick pass, and then a careful one over the series that asked for it."""
        which, settings = np.flatnonzero(record["status"] < FIRST_FAILURE), self.work.settings
        page.states = page.states or Resident(to_restore(record), self.template.memory.placement)
        while len(which):
            again = []
            for members, found in page.run(
                _of_series, which, blocks, functools.partial(self._inputs, page, own_points, settings)
            ):
                again.append(members[found.get(AGAIN, slice(0))])
                for name, shape in self.work.shapes.items():  # points are padded
                    results[name][members] = found[name][:, : shape[0]] if shape else found[name].reshape(-1)
                done(len(members) - len(again[-1]))
            if len(which := np.concatenate(again)):
                settings, blocks = settings._replace(is_careful=True), blocks.for_a_few(len(which))

    def _inputs(self, page: Page, own_points: Arrays, settings: Any, members: np.ndarray) -> Inputs:
        assert page.states is not None
        shared, own, positions = None, None, None
        if (points := self.points) is not None:
            arrays = {name: np.asarray(values, float) for name, values in taken(own_points, members).items()}
            positions = arrays.pop(INDEX, None)
            units = eqx.combine(page.plan.program.units, taken(page.series.on_host.own.program.units, members))
            shared, own = self._rows(points.shared.with_arrays(arrays), points.edits, units)
        has_fitted_responses = points is not None and points.has_fitted_responses
        given = _Given(self.work.function, settings, has_rules(self.template), shared, has_fitted_responses)
        return Inputs(given, (page.states.take(members), own, positions))

    def _rows(self, dataset: Dataset, edits: Sequence[Callable[[Dataset], Dataset]], units: Units) -> tuple[Rows, Rows]:
        """What the series share of some rows, and what is their own."""
        if edits:
            shared, own = zip(*(self._rows(edit(dataset), (), units) for edit in edits))
            return _stacked(shared, axis=0), _stacked(own, axis=1)
        found = encode_rows(self.template.model, dataset, units)
        # A few points are often asked for, and every case's effect is pushed through the padding too.
        found = found.cut_to(4 ** math.ceil(math.log(max(len(dataset), 1), 4)))
        planned = self.template.program.problem.rows
        single = planned._replace(pattern=None, links=found.links and planned.links)
        return eqx.partition(found, jax.tree.map(lambda new, old: new.ndim <= old.ndim, found, single))


def _stacked(trees: Sequence[Rows], axis: int) -> Rows:
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis), *trees)


class _Given(NamedTuple):
    """What all series are given. `rules` says which bandwidths are each one's own."""

    function: Callable[..., Arrays]
    settings: Any
    rules: tuple[bool, ...]
    rows: Rows | None
    has_fitted_responses: bool


def _of_series(prepared: Prepared, given: _Given, own: tuple[Arrays, Rows | None, Array | None]) -> Arrays:
    record, own_rows, positions = own
    program, state = restored(prepared.program, record, given.rules)
    if given.rows is None:
        return given.function(program, state, program, given.settings)
    rows = prepared.on(eqx.combine(given.rows, own_rows))
    if given.has_fitted_responses:
        rows = rows._replace(y=jnp.broadcast_to(program.problem.rows.y[: rows.y.shape[-1]], rows.y.shape))
    if positions is not None:
        rows = _along_the_index(
            rows, program.units, state[INDEX], positions, program.estimator.structure.index_smoother
        )
    return given.function(program, state, replace(program, problem=program.problem._replace(rows=rows)), given.settings)


def _along_the_index(rows: Rows, units: Units, direction: Array, positions: Array, number: Any) -> Rows:
    """The rows at some positions on the line through the columns' mean."""
    standard = (positions - direction @ units.origins[number]) / units.spans[number]
    covariates = list(rows.covariates)
    covariates[number] = direction[:, None] * jnp.pad(standard, (0, len(rows.y) - len(standard)))
    return rows._replace(covariates=tuple(covariates))
