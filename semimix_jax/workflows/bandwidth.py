"""Applying the bandwidth rules of a model's smoothers."""

from dataclasses import replace

import numpy as np

from semimix_jax.compiler.bandwidths import best_bandwidth, corrected_aic, cross_validate
from semimix_jax.compiler.lowering import Lowered
from semimix_jax.compiler.padding import pad_rows
from semimix_jax.compiler.search import explore, finish, roughly
from semimix_jax.data.resampling import fold_shares
from semimix_jax.estimators.problem import State
from semimix_jax.inference.asymptotics import Asymptotics
from semimix_jax.inference.information import require_one_smoother
from semimix_jax.smoothing.kernels import kernel_constants

_UNDERSMOOTHING_RATE = -2 / 15
_FLAT = 1e3  # a bandwidth, in ranges of the covariate, that makes a curve constant


def choose_bandwidths(lowered: Lowered, given: State) -> tuple[Lowered, dict[str, np.ndarray]]:
    """The program at the chosen bandwidths, and each search's candidates and scores in the user's units.

    Several smoothers are chosen in turn, twice over, each at the others' latest bandwidths.
    """
    windows, options = lowered.model.windows, lowered.options
    by_rule = [number for number, window in enumerate(windows) if isinstance(window.bandwidth, str)]
    if not by_rule:
        return lowered, {}
    if any(windows[number].bandwidth == "plugin" for number in by_rule):
        require_one_smoother(lowered.structure, "The plug-in bandwidth")
    state, _ = lowered.run(explore, lowered.program, options.key, given, lowered.restarts(given))
    selection, edges = {}, {}
    for number in by_rule * min(len(by_rule), 2):
        bandwidth, edges[number], searched, state = _apply_rule(lowered, state, number)
        lowered = _at(lowered, number, bandwidth)
        if searched is not None:
            selection[lowered.program.window_labels[number]] = searched * [[lowered.program.units.spans[number]], [1]]
    notes = [_edge_note(lowered, number, edge) for number, edge in edges.items() if edge]
    for number in by_rule if options.undersmooth else ():
        factor = lowered.dataset.weights.sum() ** _UNDERSMOOTHING_RATE
        lowered = _at(lowered, number, lowered.program.problem.smoothers[number].bandwidth * factor)
    return replace(lowered, notes=(*lowered.notes, *notes)), selection


def _at(lowered: Lowered, number: int, bandwidth: object) -> Lowered:
    return lowered.with_program(lowered.program.with_smoother(number, bandwidth=np.float64(bandwidth)))  # type: ignore[arg-type]


def _solved(lowered: Lowered, state: State) -> State:
    program = lowered.program
    return lowered.run(finish, program.with_problem(roughly(program.problem, 1e-5, 300)), state).solution.state


def _apply_rule(lowered: Lowered, state: State, number: int) -> tuple[float, int, np.ndarray | None, State]:
    window = lowered.model.windows[number]
    if window.bandwidth == "plugin":
        state, widest = _solved(lowered, state), 0.6 / kernel_constants(window.kernel).sd
        _, bandwidth = Asymptotics(lowered, state, "The plug-in bandwidth").optimal_bandwidths()
        return min(bandwidth, widest), int(bandwidth > widest), None, state
    if window.bandwidth == "rule-of-thumb":
        # The paper takes first memberships from a constant fit, which serves only where labels cannot swap.
        bandwidth = lowered.program.problem.smoothers[number].bandwidth if lowered.structure.labels_can_swap else _FLAT
        for _ in range(2):
            state = _solved(_at(lowered, number, bandwidth), state)
            candidates, scores = lowered.run(corrected_aic, lowered.program, state, number)
            bandwidth, edge = lowered.run(best_bandwidth, candidates, scores)
    else:
        state, squared = _solved(lowered, state), window.bandwidth == "cv-squared"
        searches = [lowered.run(cross_validate, lowered.program, state, folds, number, squared) for folds in splits(lowered, number)]
        candidates, scores = np.mean(searches, axis=0)
        bandwidth, edge = lowered.run(best_bandwidth, candidates, scores)
    return float(bandwidth), int(edge), np.stack([candidates, scores]), state


def splits(lowered: Lowered, number: int) -> list[np.ndarray]:
    """The held-out shares of each split. The first is balanced along the covariate, and the rest are random."""
    options, covariate = lowered.options, lowered.model.windows[number].covariate
    random = np.random.default_rng(options.seed)
    alongs = [covariate if isinstance(covariate, str) else None] + [None] * (options.repeats - 1)
    return [pad_rows(fold_shares(lowered.dataset, options.folds, random, along), 0.0) for along in alongs]


def _edge_note(lowered: Lowered, number: int, edge: int) -> str:
    label = lowered.program.window_labels[number]
    if edge > 0:
        return (
            f"The bandwidth for {label} is at the upper edge of its search, so the curves are nearly flat. "
            "Global() may describe the data as well."
        )
    return (
        f"The bandwidth for {label} is at the lower edge of its search. The curves may have detail finer than the "
        "grid, or neighbouring rows may be dependent: use a larger grid=, or set the bandwidth yourself."
    )
