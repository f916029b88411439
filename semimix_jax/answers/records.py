"""What a batch keeps of each series, and the way back from that to programs."""

import functools
import math
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np

from semimix_jax.answers.facts import declared_grids
from semimix_jax.answers.points import spline_grids
from semimix_jax.checks.table import FIRST_FAILURE
from semimix_jax.compiler.given import user_grid
from semimix_jax.compiler.lowering import Job, encode_rows
from semimix_jax.compiler.offsets import doubts_about_offsets
from semimix_jax.compiler.portable import import_state, with_smoothers
from semimix_jax.compiler.program import Program
from semimix_jax.data.chunks import Arrays, Shapes, computed, is_lazy, map_series
from semimix_jax.data.dataset import COLUMN, Dataset
from semimix_jax.errors import DataError
from semimix_jax.inference.estimate import Estimate
from semimix_jax.model.problem import HellingerSetup, Rows, Solution, State
from semimix_jax.model.structure import INDEX
from semimix_jax.runtime.batches import Block, in_blocks
from semimix_jax.runtime.blocks import block_of, split
from semimix_jax.runtime.progress import progress_bar
from semimix_jax.runtime.search import Report, examine
from semimix_jax.terms.axis import Axis
from semimix_jax.terms.base import design_of, window_of
from semimix_jax.terms.design import Design
from semimix_jax.terms.local import axis_of

AGAIN = "again"  # among results, whether the series needs the careful version of the function


def recorded_state(record: Arrays) -> dict[str, Any]:
    return {name.removeprefix("state/"): value for name, value in record.items() if name.startswith("state/")}


def restored(
    program: Program, record: Arrays, rules: tuple[bool, ...], *, is_final: bool = True
) -> tuple[Program, State]:
    """One series' program and state as recorded. `rules` says which bandwidths are its own."""
    if "lattice" in record:
        reach = record.get("reach", program.problem.lattice.reach)
        setup = HellingerSetup._make([*record["lattice"], np.int32(-1), reach])
        program = program.with_problem(program.problem._replace(setup=setup))
    state, smoothers = import_state(program, recorded_state(record)), program.problem.smoothers
    bandwidths = [record[f"bandwidth/{k}"] if is_own else None for k, is_own in enumerate(rules)]
    grids = [record[f"grid/{INDEX}"] if is_final and s.follows is not None else None for s in smoothers]
    return with_smoothers(program, state, bandwidths, grids), state


def series_as_a_fit(template: Job, arrays: Arrays, record: Arrays) -> tuple[Job, Report]:
    """One series as its own fit would be, from its arrays and its record."""
    record = {name: np.asarray(values, float) for name, values in record.items()}
    template = template.with_setup(reach=record["reach"]) if "reach" in record else template
    job = template.with_dataset(block_of(template, arrays, ...))
    program, state = restored(job.program, record, has_rules(job))
    try:
        offsets = doubts_about_offsets(job.model, job.dataset)
    except DataError as refusal:  # the batch as a whole has passed
        offsets = (str(refusal),)
    job = replace(job, program=program, notes=(*job.notes, *offsets))
    solution = Solution(state, np.bool_(record["converged"]), np.int32(record["steps"]))  # type: ignore[arg-type]
    return job, job.run(examine, program, solution)


def has_rules(template: Job) -> tuple[bool, ...]:
    return tuple(isinstance(window.bandwidth, str) for window in template.model.windows)


class Points(NamedTuple):
    """Rows at which to evaluate: those that the series share, and any of `Dataset.arrays` that are their own.

    Under the key "index" are positions along each series' own direction.

    Attributes:
        edits: If there are any, the rows are taken under each, and `Rows` gets a first axis of them.
    """

    shared: Dataset
    own: Arrays
    edits: tuple[Callable[[Dataset], Dataset], ...] = ()


class Work(NamedTuple):
    """A function of a series' program, its state, the program on other rows, and `settings`.

    Attributes:
        in_turn: Whether one series is enough work for the device.
        careful: The settings for the series that the function marks with `AGAIN`.
        finish: What the host makes of a block's results.
    """

    function: Callable[..., Arrays]
    settings: Any
    shapes: Shapes
    in_turn: bool = False
    careful: Any = None
    finish: Callable[[Arrays], Arrays] = dict


@dataclass(frozen=True)
class Stack:
    """Series with their records. Arrays have the batch axes first, and may be lazy.

    Attributes:
        arrays: The responses, and whatever else of `Dataset.arrays` differs by series.
        per_task: The most series in one task of a lazy batch.
    """

    template: Job
    arrays: Arrays
    record: Arrays
    memory: float
    per_task: int

    @property
    def is_pending(self) -> bool:
        return is_lazy(self.record["status"])

    def without_gaps(self, values: Arrays) -> Arrays:
        """Arrays shaped like `params`, with NaN in empty windows."""
        values = dict(values)
        for unknown in self.template.structure.curves:
            empty = self.record[f"empty/{unknown.smoother}"].astype(bool)
            for key in unknown.keys if is_lazy(empty) or empty.any() else ():
                values[key] = np.where(empty if unknown.design is None else empty[..., None], np.nan, values[key])
        return values

    def own_grid(self, number: int) -> Any:
        """A smoother's grid in each series, or None if they share it."""
        window = self.template.model.windows[number]
        if axis_of(window).is_estimated:
            return self.record[f"grid/{INDEX}"]
        return (
            self.record[f"grid/{number}"] if isinstance(window.grid, int) and f"grid/{number}" in self.record else None
        )

    def decoded(self, axis: Axis, grid: Any) -> Any:
        """A grid in its covariate's own terms. Lazy dates stay as days since 1970."""
        if is_lazy(grid):
            return grid
        points = self.template.dataset.coding_of(axis).decode(grid.ravel())
        return points if grid.ndim == 1 else np.asarray(points).reshape(grid.shape)

    def grids(self) -> dict[str, Any]:
        model = self.template.model
        shapes = (unknown for unknown in self.template.structure.densities if unknown.declared_grid(model) is None)
        grids = declared_grids(self.template) | {
            key: self.record[f"grid/{key}"] for unknown in shapes for key in unknown.keys
        }
        for key, form in model.forms.items():
            if window := window_of(form):
                own = self.own_grid(number := model.windows.index(window))
                grids[key] = self.decoded(axis_of(window), user_grid(self.template, number) if own is None else own)
        for key, axes in spline_grids(self.template).items():
            own = dict(self.own_spline_grids(axes, key))
            each = tuple(self.decoded(Axis(name, (name,)), own.get(name, grid)) for name, grid in axes.items())
            grids[key] = each if len(each) > 1 else each[0]
        return grids

    def own_spline_grids(self, names: Container[str], key: str | None = None) -> Iterator[tuple[str, Any]]:
        """Those of some covariates that differ by series, with each series' grid: for one spline, or for any."""
        for own_key, axes in spline_grids(self.template).items():
            for position, name in enumerate(axes):
                if name in names and COLUMN + name in self.template.own and key in (None, own_key):
                    yield name, self.record[f"grid/{own_key}"][..., position, :]

    def beyond_own_splines(self, points: Points, keys: tuple[str, ...] = ()) -> Any:
        """For each series, how many rows lie outside a spline on a covariate of its own: under some keys, or any."""
        outside = np.zeros(1, bool)
        for key, axes in spline_grids(self.template).items():
            if keys and not key.startswith(keys):
                continue
            periods = cast(Design, design_of(self.template.model.forms[key])).periods
            has_own = any(COLUMN + name in self.template.own for name in axes)
            for position, name in enumerate(axes):
                if has_own and periods[position] is None:
                    grid = self.record[f"grid/{key}"][..., position, :]
                    x = points.own.get(COLUMN + name, points.shared.columns[name])
                    first, last = grid[..., :1], grid[..., -1:]
                    outside = outside | (abs(x - (first + last) / 2) > (0.5 + 1e-6) * (last - first))
        return outside.sum(axis=-1)

    def blank(self) -> Estimate:
        """An estimate that gives only shapes, for reading what is asked."""
        batch = self.record["status"].ndim
        ones = {name: np.ones(values.shape[batch:]) for name, values in recorded_state(self.record).items()}
        return Estimate(self.template, import_state(self.template.program, ones), ())

    def run(self, work: Work, points: Points | None = None, progress: bool | None = None) -> Arrays:
        """The results of all series; NaN for those with no estimates. They are lazy if the estimates are."""
        groups = (self.arrays, self.record, {} if points is None else points.own)
        template = replace(self.template, dataset=replace(self.template.dataset, source=None))
        task = _Task(template, work, None if points is None else points._replace(own={}), self.memory, progress)
        stacks = [values for group in groups for values in group.values()]
        results = map_series(
            functools.partial(task, [list(group) for group in groups]), stacks, work.shapes, self.per_task
        )
        return computed(results) if any(map(is_lazy, stacks)) and not self.is_pending else results


@dataclass(frozen=True)
class _Task:
    template: Job
    work: Work
    points: Points | None
    memory: float
    progress: bool | None

    def __call__(self, names: list[list[str]], *stacks: np.ndarray) -> Arrays:
        template, work, given = self.template, self.work, iter(stacks)
        arrays, record, own_points = ({name: next(given) for name in group} for group in names)
        results = {name: np.full((len(stacks[0]), *shape), np.nan) for name, shape in work.shapes.items()}
        which = np.flatnonzero(record["status"] < FIRST_FAILURE)
        own_kernel = any(has_rules(template)) or bool(template.own)
        in_turn = work.in_turn or own_kernel
        size = template.memory.answers_at_once(len(stacks[0]), self.memory, is_heavy=work.in_turn)
        with template.scope(), progress_bar(len(which), "series", self.progress) as bar:
            for settings in (work.settings, work.careful):
                inputs, again = functools.partial(self._block, arrays, record, own_points, settings), [which[:0]]
                for members, found in in_blocks(_of_series, None, inputs, which, size, in_turn=in_turn):
                    again.append(members[found.pop(AGAIN, slice(0))])
                    for name, values in work.finish(found).items():
                        results[name][members] = values
                    bar.update(len(members) - len(again[-1]))
                which, size = (
                    np.concatenate(again),
                    min(size, template.memory.answers_at_once(size, self.memory, is_heavy=True)),
                )
        return results

    def _block(self, arrays: Arrays, record: Arrays, own_points: Arrays, settings: Any, members: np.ndarray) -> Block:
        template, record = self.template, {name: np.asarray(values[members], float) for name, values in record.items()}
        job = template.with_dataset(
            block_of(template, arrays, members),
            to_search="lattice" not in record and not template.program.estimator.is_likelihood,
        )
        rows: Any = (None, None)
        if self.points is not None:
            own = {name: np.asarray(values[members], float) for name, values in own_points.items()}
            if INDEX in own and (number := job.structure.index_smoother) is not None:
                axis, origin = axis_of(job.model.windows[number]), job.program.units.origins[number]
                columns = axis.columns_at(own.pop(INDEX), recorded_state(record), origin)
                own |= {COLUMN + name: values for name, values in columns.items()}
            dataset = self.points.shared.with_arrays(own)
            if self.points.edits:
                in_common, apart = zip(*(self._encoded(job, edit(dataset)) for edit in self.points.edits))
                rows = _stacked(in_common, axis=0), _stacked(apart, axis=1)
            else:
                rows = self._encoded(job, dataset)
        shared, each = split(job.program, template.program)
        return Block((self.work.function, settings, has_rules(template), shared, rows[0]), (record, each, rows[1]))

    def _encoded(self, job: Job, dataset: Dataset) -> tuple[Rows, Rows]:
        """What the series share of some rows, and what is their own."""
        found = encode_rows(job.model, dataset, job.program.units)
        single = self.template.program.problem.rows._replace(pattern=None)
        if found.links is None:
            # A few points are often asked for, and every case's effect is pushed through the padding too.
            count = 4 ** math.ceil(math.log(max(len(dataset), 1), 4))
            found, single = jax.tree.map(lambda column: column[..., :count], found), single._replace(links=None)
        return eqx.partition(found, jax.tree.map(lambda new, old: new.ndim <= old.ndim, found, single))


def _stacked(trees: Sequence[Rows], axis: int) -> Rows:
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis), *trees)


def _of_series(shared: tuple[Any, ...], own: tuple[Arrays, Program, Rows | None]) -> Arrays:
    function, settings, rules, *parts = shared
    program, rows = (eqx.combine(*halves) for halves in zip(parts, own[1:]))
    program, state = restored(program, own[0], rules)
    return function(
        program, state, program if rows is None else program.with_problem(program.problem._replace(rows=rows)), settings
    )
