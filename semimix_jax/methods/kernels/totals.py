"""The derivatives behind the sandwich, from totals.

A row's statistics depend on a curve at two neighbouring grid points, and an update at a grid point depends on that
point's totals and on global ones. So a few passes for each curve give what would take one for each grid point.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.core.cases import Cases
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.core.structure import Structure
from semimix_jax.methods.kernels.equations import LEVEL, Equation, equations, has_equations, levels
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.policy import policy
from semimix_jax.numerics.safe import namespace

GLOBAL = -1  # the place of what has no smoother; it has one grid point, and a kernel of 1
RIDGE = 1e-13  # a direction that no row informs leaves I − ∂M/∂θ singular
_MOST_KERNEL_WEIGHTS = 6e6  # a table holds about five times as many numbers
_WIDEST_DESIGN = 16  # the work grows with its cube

ByPlace: TypeAlias = dict[int, Array]


def has_totals(job: Job) -> bool:
    program, sweeps = job.program, job.program.estimator.sweeps
    is_narrow = all(design.shape[-2] <= _WIDEST_DESIGN for design in program.problem.rows.designs)
    return (
        len(sweeps) == 1
        and is_narrow
        and job.memory.kernels <= _MOST_KERNEL_WEIGHTS
        and job.structure.is_rowwise
        and has_equations(sweeps[0])
    )


def needs_few_totals(job: Job) -> bool:
    """Whether a few totals give each entry's own sandwich variance, if the grid points are solved one by one."""
    reduction, problem = job.structure.reduction, job.program.problem
    is_small = reduction is None or (reduction.kind, reduction.patterns) == ("pooled", 1)
    return is_small and not problem.rows.designs and not any(smoother.bins for smoother in problem.smoothers)


def leaves_out_as_a_sweep_does(structure: Structure) -> bool:
    """Without a case, a global spread sees the new means in a sweep but not in its equations."""
    return not any(unknown.uses for unknown in structure.global_formulas)


class Linearised:
    """A program's equations around their solution, under a trace.

    The unknowns are held as lines, one for each curve or number, stacked by place. A vector lists them in that order.

    Attributes:
        positions: For each entry of a vector, its position in the state, or −1 if it has none.
        in_lines: For each place, the derivatives of its update in each place's lines, at the same grid point.
        in_totals: The same in each place's totals.
    """

    def __init__(self, program: Program, state: State) -> None:
        structure, (self.sweep,) = program.estimator.structure, program.estimator.sweeps
        self.evaluation, self.weights = program.evaluate(state).ready(), program.problem.rows.weights
        self._is_sitewise = program.method == "local"
        self._whole, where = state | levels(structure), Layout.of_state(state).positions
        # Each unknown's place, and how many of its lines are the baseline's log-odds, which are always 0.
        self._places = dict.fromkeys(self._whole, (GLOBAL, 0))
        for u in structure.unknowns:
            lines = math.prod(state[u.name].shape[: -1 if u.is_curve else None])
            self._places[u.name] = (GLOBAL if u.smoother is None else u.smoother, u.has_baseline * lines // len(u.keys))
        self._layouts = {
            place: Layout(
                {
                    name: (self._whole[name].size // self._points(place) - fixed,)
                    for name, (own, fixed) in self._places.items()
                    if own == place
                }
            )
            for place in sorted({place for place, _ in self._places.values()})
        }
        self.positions = np.asarray(
            self.vector(
                self._lines({name: where.get(name, np.full(value.shape, -1)) for name, value in self._whole.items()})
            )
        )
        self._equations = equations(self.sweep, self.evaluation)
        self.statistics = self._stacked(self._equations)
        self.totals = {place: self._total(place, values) for place, values in self.statistics.items()}
        if terms := [unknown for unknown in structure.unknowns if unknown.base is not None]:
            uncentred = self._state(self._update(self._lines(self._whole), self.totals))
            for term in terms:
                rise = (uncentred[term.name] - state[term.name]).reshape(len(term.keys), -1, state[term.name].shape[-1])
                self._whole[LEVEL + term.name] = rise[int(term.by_component) :, 0].mean(axis=-1)
        self.lines = self._lines(self._whole)
        slopes = self._differentiated()
        self.in_lines = {place: in_lines for place, (in_lines, _) in slopes.items()}
        self.in_totals = {place: in_totals for place, (_, in_totals) in slopes.items()}

    def _points(self, place: int) -> int:
        return 1 if place == GLOBAL else len(self.evaluation.windows[place].grid)

    def _lines(self, state: Mapping[str, AnyArray]) -> ByPlace:
        free = {
            name: state[name].reshape(-1, self._points(place))[fixed:] for name, (place, fixed) in self._places.items()
        }
        return {place: layout.flatten(free) for place, layout in self._layouts.items()}

    def _state(self, lines: ByPlace) -> State:
        state = State()
        for place, layout in self._layouts.items():
            for name, free in layout.unflatten(lines[place]).items():
                state[name] = jnp.pad(free, ((self._places[name][1], 0), (0, 0))).reshape(self._whole[name].shape)
        return state

    @staticmethod
    def vector(lines: ByPlace) -> Array:
        """Lines as a vector. Any leading axes stay."""
        return namespace(*lines.values()).concatenate(
            [lines[place].reshape(*lines[place].shape[:-2], -1) for place in sorted(lines)], axis=-1
        )

    def _stacked(self, found: list[Equation]) -> ByPlace:
        stacks: dict[int, list[Array]] = {}
        for smoother, statistics, _ in found:
            stacks.setdefault(GLOBAL if smoother is None else smoother, []).extend(statistics)
        return {place: jnp.concatenate([s.reshape(-1, len(self.weights)) for s in stacks[place]]) for place in stacks}

    def _total(self, place: int, statistics: Array) -> Array:
        """With axes of statistics, powers and grid points."""
        if place == GLOBAL:
            return (statistics @ self.weights)[:, None, None]
        return jnp.stack(self.evaluation.windows[place].moments(statistics * self.weights), axis=1)

    def _update(self, lines: ByPlace, totals: ByPlace) -> ByPlace:
        state, new, left = self._state(lines), State(), dict(totals)
        for smoother, statistics, solve in self._equations:
            place, own = GLOBAL if smoother is None else smoother, []
            for shape in (statistic.shape[:-1] for statistic in statistics):
                part, left[place] = left[place][: math.prod(shape)], left[place][math.prod(shape) :]
                own.append([part[:, power].reshape(*shape, -1) for power in range(part.shape[1])])
            new |= solve(state, own)
        return self._lines(new)

    def _differentiated(self) -> dict[int, tuple[ByPlace, ByPlace]]:
        """For each place, the derivatives of its update in each place's lines and totals, at the same grid point."""
        inputs, tree = jax.tree.leaves(given := (self.lines, self.totals)), jax.tree.structure(given)
        ends = np.cumsum([0, *(math.prod(array.shape[:-1]) for array in inputs)])

        def along(direction: Array) -> ByPlace:
            parts = [direction[start:end] for start, end in itertools.pairwise(ends)]
            change = [jnp.broadcast_to(p.reshape(*a.shape[:-1], 1), a.shape) for p, a in zip(parts, inputs)]
            return jax.jvp(self._update, (self.lines, self.totals), jax.tree.unflatten(tree, change))[1]

        return {
            place: jax.tree.unflatten(
                tree,
                [
                    found[start:end].reshape(*a.shape[:-1], *found.shape[1:])
                    for a, start, end in zip(inputs, ends, ends[1:])
                ],
            )
            for place, found in jax.vmap(along)(jnp.eye(ends[-1])).items()
        }

    def _sources(self, place: int) -> list[int]:
        return [source for source in dict.fromkeys((place, GLOBAL)) if source in self.totals]

    def system(self) -> Array:
        """I − ∂M/∂θ. With M(θ) = U(θ, T(θ)), an update U of totals T, the derivative is ∂U/∂θ + ∂U/∂T · ∂T/∂θ."""
        columns = []
        for place, lines in self.lines.items():
            blocks = (
                {}
                if self._is_sitewise
                else jax.lax.map(functools.partial(self._through_rows, place), jnp.eye(len(lines)))
            )
            for target, own in self.lines.items():
                block = blocks.get(target, jnp.zeros((*lines.shape, *own.shape)))
                if place in (target, GLOBAL):
                    same_point = jnp.eye(lines.shape[1])[:, None] if place == target else 1
                    block += self.in_lines[target][place][:, None] * same_point
                blocks[target] = block
            columns.append(self.vector(blocks).reshape(lines.size, -1))
        return (1 + RIDGE) * jnp.eye(len(self.positions)) - jnp.concatenate(columns).T

    def _through_rows(self, place: int, line: Array) -> ByPlace:
        """The derivatives of all updates, through the statistics, in one line at each of its grid points."""
        points = self._points(place)
        colours, touched = np.ones((1, 1), bool), jnp.zeros((1, len(self.weights)), jnp.int32)
        if place != GLOBAL:
            colours, touched = self.evaluation.windows[place].colouring()

        def statistics(lines: Array) -> ByPlace:
            return self._stacked(equations(self.sweep, self.evaluation.at(self._state(self.lines | {place: lines}))))

        masks = line[:, None] * colours[:, None]
        changes = jax.vmap(lambda change: jax.jvp(statistics, (self.lines[place],), (change,))[1])(masks)
        totals = {}
        for source, change in changes.items():
            change *= self.weights
            if source == GLOBAL:
                totals[source] = jnp.zeros((points, change.shape[1])).at[touched].add(change.mT)[..., None, None]
            else:
                totals[source] = self.evaluation.windows[source].moments_within(change, touched, points)
        return {
            target: sum(  # type: ignore[misc]
                jnp.sum(totals[source][:, :, :, None] * self.in_totals[target][source], axis=(1, 2))
                for source in self._sources(target)
            )
            for target in self.lines
        }

    def _kernel(self, place: int, rows: Array) -> Array:
        return jnp.ones((len(rows), 1, 1)) if place == GLOBAL else self.evaluation.windows[place].weights_of(rows)

    def scores(self, rows: Array) -> Array:
        """∂M/∂wᵢ = ∂U/∂T · statisticᵢ · kernelᵢ for some rows: rows by the entries of a vector."""

        def part(target: int, source: int) -> Array:
            kernel = self._kernel(source, rows)
            each = jnp.tensordot(self.statistics[source][:, rows].T, self.in_totals[target][source], 1)
            return sum(each[:, power] * kernel[:, power, None] for power in range(kernel.shape[1]))  # type: ignore[return-value]

        return self.vector({target: sum(part(target, s) for s in self._sources(target)) for target in self.lines})  # type: ignore[misc]

    @property
    def shares_bins(self) -> bool:
        """Whether all curves have one set of bins, so that `meat_with` applies."""
        return len(self.evaluation.windows) == 1 and self.evaluation.windows[0].is_binned

    def meat_with(self, other: "Linearised") -> Array:
        """The weighted sum of products of these scores and another's, in time that hardly grows with the rows."""

        def products(own: int, theirs: int, statistic: Array) -> Array:
            """Of one of these statistics with all the other's: these windows by the other's totals."""
            values, windows = statistic * other.statistics[theirs], self.evaluation.windows.get(own)
            if windows is None:
                return other._total(theirs, values).reshape(1, -1)
            if theirs == GLOBAL:
                return self._total(own, values).reshape(len(values), -1).T
            found = windows.paired_moments(values * self.weights, other.evaluation.windows[theirs])
            return found.reshape(len(found), -1)

        def block(own: int, theirs: int) -> Array:
            found = jax.lax.map(functools.partial(products, own, theirs), self.statistics[own])
            return (
                self._jacobian_in_totals(own).T @ found.reshape(-1, found.shape[-1]) @ other._jacobian_in_totals(theirs)
            )

        return sum(block(own, theirs) for own in self.totals for theirs in other.totals)  # type: ignore[return-value]

    def _jacobian_in_totals(self, source: int) -> Array:
        """The derivative of the update in one place's totals: those by the entries of a vector."""
        blocks = {target: jnp.zeros((*self.totals[source].shape, *lines.shape)) for target, lines in self.lines.items()}
        for target in (target for target in blocks if source in self._sources(target)):
            same_point = jnp.eye(self._points(source))[:, None] if source == target else 1
            blocks[target] = self.in_totals[target][source][:, :, None] * same_point
        return self.vector(blocks).reshape(self.totals[source].size, -1)

    def in_blocks(self, add: Callable[[Any, Array, Array], Any], start: Any) -> Any:
        """`add(total, rows, their weights)` over blocks of rows."""
        count = len(self.weights)
        size = min(count, policy().rows)
        rows = np.arange(-(-count // size) * size).reshape(-1, size)
        blocks = jnp.minimum(rows, count - 1), jnp.pad(self.weights, (0, rows.size - count)).reshape(rows.shape)
        return jax.lax.scan(lambda total, block: (add(total, *block), None), start, blocks)[0]

    def by_case(self, cases: Cases) -> Array:
        """The scores of each row or cluster, scaled so that their squares add up to a variance."""
        if cases.are_rows:
            return self.scores(jnp.arange(len(self.weights))) * jnp.sqrt(self.weights)[:, None]
        return self.in_blocks(
            lambda total, rows, weights: total.at[cases.labels[rows]].add(self.scores(rows) * weights[:, None]),
            jnp.zeros((len(cases.slots), len(self.positions))),
        )

    def leave_out_changes(self, cases: Cases) -> Array:
        """The update, less what it is without each cluster, or without one case of each row."""

        def share(rows: Array, amounts: Array) -> ByPlace:
            return {
                place: (values[:, rows] * amounts).T[:, :, None, None] * self._kernel(place, rows)[:, None]
                for place, values in self.statistics.items()
            }

        def change(taken: ByPlace) -> Array:
            left = jax.lax.optimization_barrier(jax.tree.map(jnp.subtract, self.totals, taken))
            return whole - self.vector(jax.lax.optimization_barrier(self._update(self.lines, left)))

        def of_row(row: Array) -> Array:
            return change(jax.tree.map(lambda a: a[0], share(row[None], jnp.minimum(self.weights[row], 1))))

        def add(total: ByPlace, rows: Array, weights: Array) -> ByPlace:
            return jax.tree.map(lambda a, b: a.at[cases.labels[rows]].add(b), total, share(rows, weights))

        whole = self.vector(self._update(self.lines, self.totals))
        if cases.are_rows:
            rows = jnp.arange(len(self.weights))
            return jax.lax.map(of_row, rows, batch_size=math.gcd(len(rows), policy().moves))
        nothing = jax.tree.map(lambda a: jnp.zeros((len(cases.slots), *a.shape)), self.totals)
        return jax.vmap(change)(self.in_blocks(add, nothing))
