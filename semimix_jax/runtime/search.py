"""From starts to a report. One compiled solver serves the starts, the folds, the last solve and the profiles.

The functions around it work on the host, where they call it in a loop, and under a trace, where they batch it.
"""

import functools
import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from semimix_jax.compiler.program import Program
from semimix_jax.compiler.ties import Ties
from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.ordering import ordered
from semimix_jax.core.problem import MOST_ROWS_TO_SEARCH, Solution, State
from semimix_jax.core.ridge import allowing_for_clusters, greatest_design_effect
from semimix_jax.core.structure import Structure
from semimix_jax.methods.kernels.windows import scores_for_folds
from semimix_jax.methods.penalised.adequacy import cost_of_flexibility, residual_patterns
from semimix_jax.methods.penalised.marginal import cost_of_effects
from semimix_jax.numerics.arrays import AnyArray, Scalar
from semimix_jax.numerics.policy import policy
from semimix_jax.numerics.safe import namespace, ratio
from semimix_jax.runtime.executables import Compiled, Each, compiled, compiled_once, import_while_compiling
from semimix_jax.solve.em_rules import em_rules_of
from semimix_jax.solve.estimator import COLLAPSE_PENALTY, gain_of_spikes, noise_shape
from semimix_jax.solve.priors import first_parameters
from semimix_jax.solve.starts import spline_evidence

# Starts are only ranked, so they need not be solved to the end.
_ROUGH_TOLERANCE, _ROUGH_STEPS, _ROUGH_NEWTON_STEPS = 2e-3, 150, 6
_SETTLING_STEPS = 20  # for the other unknowns to fit around given ones
_MERGING_STEPS = 3  # one cycle, with no jump
_SAME_START = 2e-3  # in standard units; as close as rough solving comes anyway
_UNPRUNED_STARTS = 3  # the first starts run to their end, and later ones give up if they cannot match most of them
_TRIVIAL_SHORTFALL = 2.0  # of plausibility, which is within chance
_GREATEST_SHORTFALL = 30.0  # so that in large samples the objective decides
MOST_ROWS_TO_JUDGE = 30_000  # beyond this, starts are ranked on the sample they were solved on


class Report(NamedTuple):
    """A solution, with all that a `Fit` or a search needs from the device.

    Attributes:
        merit: The log-likelihood in standard units, as the iteration sees it.
        log_likelihood: That in the response's units, with any random effects integrated out.
        plausibility: The log-likelihood of a simpler model that resembles the solution or its start.
        grids: Each smoother's grid, in standard units.
        empty: Which of each smoother's windows hold no rows.
        by_row: For cross-validation, each row's log density and its posterior mean response.
        memberships: Each row's, unless the rows are many. They spare later programs an E-step.
        details: What only some models report, such as a likelihood path.
        complexity: What flexible splines and scales cost in the choice among starts.
        design_effect: How many times as much it costs for the clusters, whose shocks a rough curve can follow.
    """

    solution: Solution
    merit: Float[Array, " *starts"]
    log_likelihood: Float[Array, " *starts"]
    objective: Float[Array, " *starts"]
    penalty: Float[Array, " *starts"]
    plausibility: Float[Array, " *starts"]
    component_rows: Float[Array, "*starts components"]
    grids: tuple[Float[Array, "*starts points"], ...]
    empty: tuple[Bool[Array, "*starts points"], ...]
    by_row: tuple[Float[Array, "*starts rows"], ...]
    memberships: Float[Array, "components rows"] | None
    details: dict[str, Array]
    complexity: Float[Array, " *starts"]
    design_effect: Float[Array, " *starts"]

    def best(self) -> Int[Array, ""]:
        """Among stacked reports, the least objective with its penalties. A collapsed one wins only if all have."""
        xp = namespace(self.objective)
        sound = (self.penalty < COLLAPSE_PENALTY) & xp.isfinite(self.objective)
        shortfall = xp.max(xp.where(sound, self.plausibility, -1e30)) - self.plausibility
        implausibility = xp.clip(shortfall - _TRIVIAL_SHORTFALL, 0, _GREATEST_SHORTFALL)
        # As in quasi-likelihood criteria, the closest fit gives one design effect for all.
        design_effect = self.design_effect[xp.argmin(xp.where(sound, self.objective, xp.inf))]
        scores = self.objective + design_effect * self.complexity + implausibility + xp.where(sound, self.penalty, 0)
        return xp.argmin(xp.where((sound | ~xp.any(sound)) & ~xp.isnan(scores), scores, xp.inf))


@compiled
def finish(program: Program, state: State) -> Report:
    """Solve from `state`, put the components in order, and report."""
    estimator, problem, structure = program.estimator, program.problem, program.estimator.structure
    rows, (solution, details) = len(problem.rows.y), estimator.run_in_detail(problem, state)
    evaluation = program.evaluate(ordered(structure, problem, solution.state))
    merit = -details["objective"] if details and estimator.is_likelihood else evaluation._labelling.merit
    objective = details.pop("objective", -merit)
    for_clusters = allowing_for_clusters(evaluation)
    details |= residual_patterns(evaluation, for_clusters) | evaluation._labelling.details
    if can_merge(program):
        details["overlap"] = overlap(evaluation)
    log_likelihood = merit + evaluation.frequency @ program.log_jacobian() - cost_of_effects(evaluation)
    return Report(
        solution._replace(state=evaluation.state),
        merit,
        log_likelihood,
        -log_likelihood if estimator.is_likelihood else objective,
        estimator.penalty(evaluation),
        spline_evidence(evaluation) if structure.labels_can_swap and rows <= MOST_ROWS_TO_SEARCH else jnp.zeros(()),
        component_rows(evaluation),
        evaluation.grids,
        program.empty_windows(evaluation.state),
        scores_for_folds(evaluation),
        jnp.stack(evaluation.memberships) if reports_memberships(program) else None,
        details,
        cost_of_flexibility(evaluation) + gain_of_spikes(evaluation),
        greatest_design_effect(for_clusters),
    )


def finish_merged(program: Program, state: State, frequencies: Float[Any, "folds rows"] | None = None) -> Report:
    """`finish`, on the distinct rows where that pays; once for each of any `frequencies`. It reports on all rows."""
    ties = _ties_to_merge(program)
    merged = ties.merged(program) if ties else program
    if frequencies is not None:
        merged = merged.with_frequencies(Each(np.stack([*map(ties.totals, frequencies)]) if ties else frequencies))
    report = finish(merged, state)
    if ties is None:
        return report
    report.details.pop("overlap", None)  # neither it nor the memberships are reported for so many rows
    return report._replace(by_row=tuple(values[..., ties.places] for values in report.by_row), memberships=None)


def _ties_to_merge(program: Program) -> Ties | None:
    """None if the solver must be compiled for all the rows anyway, or would end on bins of them in a batch."""
    estimator = program.estimator
    is_compiled_apart = estimator.searches_a_sample and len(program.problem.rows.y) > MOST_ROWS_TO_JUDGE
    pays = not estimator.is_resumable or (is_compiled_apart and em_rules_of(estimator.structure).polishes)
    return Ties.of(program) if pays else None


def _as_finished(program: Program) -> Program:
    return ties.merged(program) if (ties := _ties_to_merge(program)) else program


def reports_memberships(program: Program) -> bool:
    """A mixing density's solver has no E-step of the usual kind."""
    return program.estimator.is_resumable and len(program.problem.rows.y) <= MOST_ROWS_TO_JUDGE


def examine(program: Program, solution: Solution) -> Report:
    """Report on a solution found elsewhere. A mixing density's path is traced again."""
    steps = program.problem.max_steps * (not program.estimator.is_resumable)
    report = finish_merged(program.with_problem(program.problem._replace(max_steps=steps)), solution.state)
    return report._replace(solution=solution)


def component_rows(evaluation: Evaluation) -> Float[Array, " components"]:
    """How many rows each component holds."""
    structure = evaluation.structure
    if structure.has_only_formulas or not structure.weights_are_shares:
        return jnp.stack(evaluation.memberships) @ evaluation.frequency
    return jnp.stack(evaluation.weights) * evaluation.frequency.sum()  # a pass over an unknown density is dear


def can_merge(program: Program) -> bool:
    """Whether `merge_loss` applies."""
    estimator = program.estimator
    return (
        bool(estimator.structure.alike)
        and estimator.is_likelihood
        and len(program.problem.rows.y) <= MOST_ROWS_TO_JUDGE
    )


def overlap(evaluation: Evaluation) -> Float[Array, " pairs"]:
    """For each pair of alike components, the Bhattacharyya coefficient of their rows, if there is a choice."""
    if len(pairs := _pairs(evaluation.structure)) == 1:
        return jnp.ones(1)
    roots = jnp.sqrt(jnp.stack(evaluation.shares))
    products, (first, second) = roots @ roots.T, np.transpose(pairs)
    return ratio(products[first, second], jnp.sqrt(products[first, first] * products[second, second]))


def merge_loss(
    program: Program,
    state: State,
    log_likelihood: Scalar,
    rows: Float[AnyArray, " components"],
    overlaps: Float[AnyArray, " pairs"],
) -> dict[str, Array]:
    """The two alike components that overlap most, and the likelihood lost by merging them.

    Two components made equal stay so under EM, so a few steps of the solver refit the merged model. A full refit
    would lose less, so a small loss is firm evidence that one of the two is spare.
    """
    structure, xp = program.estimator.structure, namespace(rows)
    pair = xp.asarray(_pairs(structure))[xp.argmax(overlaps)]
    is_merged = (np.arange(len(rows))[:, None] == pair).any(axis=1)
    shares = is_merged * xp.maximum(rows, 1e-30)
    merged = {unknown.name: state[unknown.name] for unknown in structure.entries}
    for name in (unknown.name for unknown in structure.formulas if unknown.by_component):
        merged[name] = xp.where(is_merged, state[name][pair].mean(axis=0).T[..., None], state[name].T).T
    for group in structure.alike:
        for unknowns in zip(*((*structure.owned_by(c), *structure.following(c)) for c in group)):
            mean = sum(shares[c] * merged[unknown.name] for c, unknown in zip(group, unknowns)) / shares.sum()
            merged |= {u.name: xp.where(is_merged[c], mean, merged[u.name]) for c, u in zip(group, unknowns)}
    brief = program.with_estimator(program.estimator.scout).with_problem(program.problem.roughly(0.0, _MERGING_STEPS))
    return {"closest_pair": pair, "merge_loss": log_likelihood - finish(brief, merged).log_likelihood}


def _pairs(structure: Structure) -> list[tuple[int, int]]:
    return [pair for group in structure.alike for pair in itertools.combinations(group, 2)]


def start_noise(program: Program, seed: int, restarts: int) -> np.ndarray:
    """The randomness of the starts, drawn on the host so that nothing compiles for it."""
    return np.random.default_rng(seed).standard_normal(
        (restarts, *noise_shape(program.estimator.structure, program.problem))
    )


@functools.partial(Compiled, calls=4)  # for each trial bandwidth, or in a loop over samples
def _starts(program: Program, noise: Array, given: State) -> tuple[State, Scalar]:
    estimator, problem = program.estimator, program.problem

    def start(noise: Array, number: Array) -> tuple[State, Scalar]:
        structure = estimator.structure
        if given and all(u.name in given for u in structure.unknowns if not u.form.is_derived):
            return estimator.adopt(problem, first_parameters(structure, problem) | given), 0.0
        state, score = estimator.start(problem, noise, number)
        if not given:
            return state, score
        held = frozenset(key for u in structure.unknowns if u.name in given for key in u.keys)
        step = replace(estimator, held=held).on(problem)
        return jax.lax.fori_loop(0, _SETTLING_STEPS, lambda _, state: step(state)[0] | given, state | given), 0.0

    if len(noise) == 1:
        return jax.tree.map(lambda value: jnp.asarray(value)[None], start(noise[0], jnp.array(0)))
    return jax.vmap(start)(noise, jnp.arange(len(noise)))


@compiled
def _judge(program: Program, states: State) -> tuple[Array, Array]:
    def objective_and_penalty(state: State) -> tuple[Array, Array]:
        evaluation = program.evaluate(state)
        return program.objective(state) + cost_of_effects(evaluation), program.estimator.penalty(evaluation)

    return jax.vmap(objective_and_penalty)(states)


@compiled_once
def _adopt(program: Program, state: State) -> State:
    return program.estimator.adopt(program.problem, state)


def explore(program: Program, noise: Float[AnyArray, " starts *noise"], given: State) -> tuple[State, Report | None]:
    """The state to solve from, which is the best of a start for each entry of `noise`; and where they all ended."""
    estimator, problem = program.estimator, program.problem
    scouting = program.with_estimator(estimator.scout)
    sample = scouting.with_problem(problem.sampled()) if estimator.scout.searches_a_sample else scouting
    is_newton = program.method == "mphd" and len(noise) > 2
    rough = sample.with_problem(
        sample.problem.roughly(_ROUGH_TOLERANCE, _ROUGH_NEWTON_STEPS if is_newton else _ROUGH_STEPS)
    )
    on_host = namespace(noise, problem.rows.y) is np
    # A start that splits the rows into groups is far from its end. If they are many, it goes most of the way on a few.
    is_far = estimator.restarts > 1 and not given and len(problem.rows.y) > MOST_ROWS_TO_JUDGE
    is_only_start = len(noise) == 1 and estimator.scout is estimator and not is_far
    if on_host and _starts.is_new(sample, noise, given):  # the solver compiles beside the starts
        zeros = _pick(_starts.prepare(sample, noise, given)[0], 0)
        whole = _as_finished(scouting)
        for each_size in (whole,) if is_only_start else (rough, whole):
            finish.prepare(each_size, zeros)
        if estimator.scout is not estimator:
            finish.prepare(_as_finished(program), _adopt.prepare(program, zeros))
        import_while_compiling()
    states, scores = _starts(sample, noise, given)
    if is_only_start:
        return _pick(states, 0), None

    ends = _solve_starts(rough, states) if on_host else _solve_starts_in_trace(rough, states)
    ends = ends._replace(plausibility=ends.plausibility + scores)
    if len(sample.problem.rows.y) < len(problem.rows.y) <= MOST_ROWS_TO_JUDGE:
        objective, penalty = _judge(scouting, ends.solution.state)
        ends = ends._replace(objective=objective, penalty=penalty)
    state = _pick(ends.solution.state, ends.best())
    if estimator.scout is not estimator:
        state = _adopt(program, state)
    return state, ends if len(noise) > 1 else None


def _solve_starts(program: Program, states: State) -> Report:
    """Solve each start, on the host. Starts that are all but the same are solved once."""
    structure, problem = program.estimator.structure, program.problem
    count = len(next(iter(states.values())))
    distinct, copies = np.unique(_first_alike(structure, states), return_inverse=True)

    def solved(which: np.ndarray, rival: Scalar) -> Report:
        with_rival = program.with_problem(problem._replace(rival=rival))
        return finish(with_rival, {name: Each(values[which]) for name, values in states.items()})._replace(
            by_row=(), memberships=None
        )

    lead = _UNPRUNED_STARTS if program.estimator.is_likelihood else count
    ends = [first := solved(distinct[:lead], problem.rival)]
    if len(distinct) > lead:
        ends.append(solved(distinct[lead:], np.median(_merit_as_a_rival(first, problem.rival))))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[copies], *ends)


def _solve_starts_in_trace(program: Program, states: State) -> Report:
    """Side by side, each start would take as many steps as the slowest. In turn, the later ones can give up."""
    if not policy().takes_turns:
        return finish(program, jax.tree.map(Each, states))
    problem = program.problem

    def solved(leading: Array, start: tuple[Array, State]) -> tuple[Array, Report]:
        number, state = start
        may_give_up = (number >= _UNPRUNED_STARTS) & program.estimator.is_likelihood
        rival = jnp.where(may_give_up, jnp.median(leading), problem.rival)
        end = finish(program.with_problem(problem._replace(rival=rival)), state)
        return jnp.where(number == np.arange(_UNPRUNED_STARTS), _merit_as_a_rival(end, problem.rival), leading), end

    numbers = jnp.arange(len(next(iter(states.values()))))
    return jax.lax.scan(solved, jnp.zeros(_UNPRUNED_STARTS), (numbers, states))[1]


def _merit_as_a_rival(ends: Report, otherwise: Scalar) -> AnyArray:
    xp = namespace(ends.merit)
    return xp.where((ends.penalty < COLLAPSE_PENALTY) & xp.isfinite(ends.merit), ends.merit, otherwise)


def _first_alike(structure: Structure, states: State) -> Int[np.ndarray, " starts"]:
    """For each start, the first that is all but the same, which may be itself."""
    count = len(next(iter(states.values())))
    own = [[states[u.name].reshape(count, -1) for u in structure.owned_by(c)] for c in range(len(structure.names))]
    places = np.concatenate([values.reshape(count, -1) for values in states.values()], axis=1)
    if len(structure.alike) == 1 and own[structure.alike[0][0]]:  # then labels make no difference
        parts = np.stack([np.concatenate(own[c], axis=1) for c in structure.alike[0]], axis=1)
        parts = np.take_along_axis(parts, np.argsort(parts.sum(axis=2))[..., None], axis=1).reshape(count, -1)
        mine = {u.name for c in structure.alike[0] for u in structure.owned_by(c)}
        mine |= {unknown.name for unknown in structure.weight_sets}
        places = np.concatenate(
            [parts, *(v.reshape(count, -1) for name, v in states.items() if name not in mine)], axis=1
        )
    firsts = []
    for k, place in enumerate(places):
        is_close = np.abs(places - place).max(axis=1) < _SAME_START
        firsts.append(np.argmax(is_close | (np.arange(count) == k)))
    return np.array(firsts)


def _pick(states: State, position: int | Int[Array, ""]) -> State:
    return {name: values[position] for name, values in states.items()}
