"""Bandwidths by a search over candidates, on the host or under a trace. Lower scores are better."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from semimix_jax.compiler.program import Program
from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.problem import State
from semimix_jax.methods.kernels.setup import Rules
from semimix_jax.methods.kernels.windows import scores_for_folds, with_smoother
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.padding import padded_size
from semimix_jax.numerics.safe import namespace, ratio
from semimix_jax.numerics.smoothing.kernels import kernel_constants
from semimix_jax.runtime.batches import side_by_side
from semimix_jax.runtime.executables import compiled
from semimix_jax.runtime.search import Report, finish_merged
from semimix_jax.solve.starts import comparable_response
from semimix_jax.terms.local import extent_of

CANDIDATES = 14  # each about 1.45 times the last, close enough for a parabola
WIDEST = 0.6  # the standard deviation of the widest kernel, in ranges of the covariate
UNDERSMOOTHING_RATE = -2 / 15  # from the optimal n^(−1/5) to the papers' n^(−1/3)
_FOLD_TOLERANCE, _FOLD_STEPS = 1e-3, 45  # a fold starts near its end, and is only scored
_ROUGH_STRIDE = 3  # a rough search tries every third candidate
_MANY_ROWS = 2000  # with fewer, a second thread would only wait for Python
_FLAT = 1e3  # a bandwidth that makes a curve constant
# One row that a fold finds impossible must not decide the bandwidth alone.
_WORST_SURPRISE = 10.0

ByCandidate: TypeAlias = Float[AnyArray, " candidates"]


class BandwidthSearch(NamedTuple):
    """The outcome for one smoother."""

    bandwidth: Array
    candidates: ByCandidate
    scores: ByCandidate


class HeldOut(NamedTuple):
    """A split for compiled code: each fold's rows, and the share of each that it holds out."""

    rows: Int[AnyArray, "folds held"]
    shares: Float[AnyArray, "folds held"]

    @classmethod
    def of(cls, shares: AnyArray, most: int | None = None) -> "HeldOut":
        """From the shares of all rows. Under a trace, the `most` rows in a fold must be given."""
        if most is None:  # rounded up, so that similar data share a program
            most = min(padded_size(4 * int(np.count_nonzero(shares, axis=-1).max())) // 4, shares.shape[-1])
        xp = namespace(shares)
        rows = xp.stack([xp.searchsorted(reached, np.arange(most) + 1) for reached in xp.cumsum(shares > 0, axis=-1)])
        is_held, rows = rows < shares.shape[-1], xp.minimum(rows, shares.shape[-1] - 1).astype(np.int32)
        return cls(rows, xp.take_along_axis(shares, rows, -1) * is_held)


# On the host, the share of every row that each fold holds out.
Split: TypeAlias = HeldOut | Float[np.ndarray, "folds rows"]


def apply_rules(
    program: Program,
    state: State,
    rules: Rules,
    splits: Mapping[int, Sequence[Split]],
    undersmooth: bool,
    known: Mapping[int, ByCandidate] | None = None,
) -> tuple[Program, dict[int, BandwidthSearch]]:
    """The program at the chosen bandwidths. Works eagerly, reusing compiled pieces, and under `vmap`.

    Several smoothers are chosen in turn, twice over, each at the others' latest bandwidths. The terms of a sum
    barely move each other's choice, so their first round is rough, and the second looks closely only near the best.
    `known` has any candidates that series share.
    """
    searches = {}
    turns = [(*rule, 1) for rule in rules * min(len(rules), 2)]
    if has_sums := program.estimator.structure.has_terms_in_sums:
        turns = [(*rule, _ROUGH_STRIDE) for rule in rules[1:]] + turns[: len(rules)]
    for number, rule, stride in turns:
        by_thumb = rule == "rule-of-thumb"
        # The paper takes first memberships from a constant fit, which serves only where labels cannot swap.
        if by_thumb and not program.estimator.structure.labels_can_swap:
            program = with_smoother(program, number, bandwidth=program.problem.smoothers[number].bandwidth * 0 + _FLAT)
        for _ in range(1 + by_thumb):
            pilot = solved(program, state)
            state = pilot.solution.state
            candidates = known[number] if known and number in known else candidate_bandwidths(program, state, number)
            candidates = candidates[stride // 2 :: stride]
            if by_thumb:
                scores: ByCandidate = corrected_aic(program, state, number, candidates)
            else:
                score = functools.partial(_mean_score, splits[number], program, pilot, number, rule == "cv-squared")
                is_traced = isinstance(splits[number][0], HeldOut)
                scores = _near_the_best(score, candidates, is_traced) if has_sums and stride == 1 else score(candidates)
            searches[number] = best_bandwidth(candidates, scores)
            program = with_smoother(program, number, bandwidth=searches[number].bandwidth)
    for number in searches if undersmooth else ():
        factor = program.problem.rows.weights.sum() ** UNDERSMOOTHING_RATE
        program = with_smoother(program, number, bandwidth=searches[number].bandwidth * factor)
    return program, searches


def _mean_score(
    splits: Sequence[Split], program: Program, pilot: Report, number: int, squared: bool, candidates: ByCandidate
) -> Any:
    return sum(cross_validate(folds, program, pilot, number, candidates, squared) for folds in splits) / len(splits)


def _near_the_best(
    score: Callable[[ByCandidate], ByCandidate], candidates: ByCandidate, is_traced: bool
) -> ByCandidate:
    """The scores of a rough search and of the candidates around its best; the rest are NaN."""
    places = np.arange(len(candidates))
    is_rough = places % _ROUGH_STRIDE == _ROUGH_STRIDE // 2

    def is_near(scores: ByCandidate) -> Bool[AnyArray, " candidates"]:
        xp = namespace(scores)
        return abs(places - xp.argmin(xp.where(is_rough & ~xp.isnan(scores), scores, np.inf))) < _ROUGH_STRIDE

    if is_traced:
        scores = score(candidates)  # a second search would double what is compiled
        return jnp.where(is_rough | is_near(scores), scores, np.nan)
    scores = np.full(len(candidates), np.nan)
    scores[is_rough] = score(candidates[is_rough])
    rest = is_near(scores) & ~is_rough
    scores[rest] = score(candidates[rest])
    return scores


def solved(program: Program, state: State) -> Report:
    return finish_merged(program.with_problem(program.problem.roughly(1e-5, 300)), state)


def candidate_bandwidths(program: Program, state: State, number: int) -> Array:
    """From the finest that the rows and the grid resolve, to one that makes the curve nearly flat."""
    smoother, rows = program.problem.smoothers[number], program.problem.rows
    xp = namespace(extent := extent_of(program.problem, number, state))
    finest = xp.clip(1 / rows.weights.sum(), 0.5 / (len(smoother.grid) if smoother.even else 200), None)
    return extent * xp.geomspace(xp.minimum(finest, 0.1), WIDEST, CANDIDATES) / kernel_constants(smoother.kernel).sd


def cross_validate(
    folds: Split, program: Program, pilot: Report, number: int, candidates: ByCandidate, squared: bool
) -> ByCandidate:
    """For each candidate the held-out negative log-likelihood, or with `squared` the squared error.

    Every fit starts from the fit to all rows, so all describe the same optimum.
    """
    problem = program.estimator.for_folds(program.problem, pilot.solution.state)
    rows, rough = problem.rows, program.with_problem(problem.roughly(_FOLD_TOLERANCE, _FOLD_STEPS))
    if isinstance(folds, HeldOut):
        return _validate_in_trace(folds, rough, pilot, number, candidates, squared)
    training = rows.frequency * (1 - folds)

    def score(bandwidth: Array) -> Array:
        by_row = finish_merged(with_smoother(rough, number, bandwidth=bandwidth), pilot.solution.state, training).by_row
        return _loss(rows.weights * folds, rows.filled, by_row, pilot.by_row[0], squared)

    if len(rows.y) > _MANY_ROWS:
        return np.array(list(side_by_side(score, list(candidates))))
    return np.array([score(bandwidth) for bandwidth in candidates])


def _loss(weights: AnyArray, y: Array, by_row: Sequence[Array], pilot_density: Array, squared: bool) -> Array:
    xp = namespace(by_row[0])
    loss = (y - by_row[1]) ** 2 if squared else -xp.fmax(by_row[0], pilot_density - _WORST_SURPRISE)
    return xp.sum(weights * xp.where(weights > 0, loss, 0))


def _validate_in_trace(
    folds: HeldOut, program: Program, pilot: Report, number: int, candidates: ByCandidate, squared: bool
) -> Array:
    """Each fold is evaluated on its own rows alone. Where rows reduce to totals, those of the other folds add up."""
    estimator, problem, totals = program.estimator, program.problem, None
    if (reduced := estimator.reduced) is not None:

        def of_others(bandwidth: Array) -> Array:
            at = with_smoother(program, number, bandwidth=bandwidth).problem
            held = jax.vmap(lambda fold: reduced.totals(at.on_rows(*fold)))(folds)
            return jnp.stack([sum(part for j, part in enumerate(held) if j != k) for k in range(len(held))])

        totals = jnp.swapaxes(jax.lax.map(of_others, candidates), 0, 1)

    def of_fold(fold: HeldOut, totals: Array | None) -> Array:
        held = problem.on_rows(*fold)
        evaluation = Evaluation.of_rows(estimator.structure, held)
        training_share = 1 - jnp.zeros(len(problem.rows.y)).at[fold.rows].add(fold.shares)

        def on_held(state: State) -> Sequence[Array]:
            # The grid of an index spans all the rows, and a linked row is scored given others.
            if estimator.structure.index_smoother is not None or not estimator.structure.is_rowwise:
                return [values[fold.rows] for values in scores_for_folds(program.evaluate(state))]
            return scores_for_folds(evaluation.at(state).settled())

        def score(tried: tuple[Array, Array | None]) -> Array:
            training = with_smoother(program, number, bandwidth=tried[0]).problem
            training = training.with_rows(frequency=problem.rows.frequency * training_share)._replace(totals=tried[1])
            state = estimator.run(training, pilot.solution.state).state
            return _loss(held.rows.weights, held.rows.filled, on_held(state), first[0], squared)

        first = on_held(pilot.solution.state)
        return jax.lax.map(score, (candidates, totals))

    return jax.vmap(of_fold)(folds, totals).sum(axis=0)


@compiled
def corrected_aic(program: Program, state: State, number: int, candidates: ByCandidate) -> Array:
    """The rule of Cao & Yao's section 4: treat the memberships as known, and smooth each component's rows.

    Each smooth is a Nadaraya–Watson estimate, scored by the criterion of Hurvich, Simonoff & Tsai.
    """
    structure = program.estimator.structure
    evaluation = program.evaluate(state)
    weights, posterior = evaluation.frequency, evaluation.memberships
    local = sorted({c for u in structure.formulas if u.smoother == number for c, _ in u.uses})
    series = [(weights * posterior[c], comparable_response(evaluation)) for c in local]
    series = series or [(weights, membership) for membership in posterior[1:]]

    def score(bandwidth: Array) -> Array:
        windows = with_smoother(program, number, bandwidth=bandwidth).evaluate(state).windows[number]
        total = jnp.zeros(())
        for share, y in series:
            moment, mass = windows.total(jnp.stack([share * y, share]))
            size, freedom = (share.sum(), share @ jnp.minimum(ratio(jnp.ones(()), windows.interpolate(mass)), 1))
            variance = ratio(share @ (y - windows.interpolate(ratio(moment, mass))) ** 2, size)
            total += size * (jnp.log(variance + 1e-20) + 2 * (freedom + 1) / jnp.maximum(size - freedom - 2, 1e-3))
        return total

    return jax.lax.map(score, candidates)


def best_bandwidth(candidates: ByCandidate, scores: ByCandidate) -> BandwidthSearch:
    """The minimum of a parabola through the best three of the scores."""
    xp, last = namespace(scores), len(scores) - 1
    scores = xp.where(xp.isnan(scores), np.inf, scores)
    # Among ties the smoothest wins. No score need equal the least, since a GPU may compute it twice and round it apart.
    best = last - xp.argmin(xp.maximum(scores, xp.min(scores) + 1e-6)[::-1])
    before, at, after = (xp.minimum(scores[xp.clip(best + k, 0, last)], 1e30) for k in (-1, 0, 1))
    at_edge, curvature = (best == last) | (best == 0), before - 2 * at + after
    shift = xp.where(
        at_edge | (curvature <= 0) | (curvature > 1e29),
        0,
        (before - after) / (2 * xp.where(curvature > 0, curvature, 1)),
    )
    return BandwidthSearch(
        candidates[best] * (candidates[1] / candidates[0]) ** xp.clip(shift, -0.5, 0.5), candidates, scores
    )
