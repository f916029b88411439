"""The printed plan of a program."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from semimix_jax.core.problem import Problem
from semimix_jax.core.units import Units
from semimix_jax.solve.estimator import Estimator
from semimix_jax.solve.maximise import plan_stages
from semimix_jax.solve.sweeps import Sweep


def describe_plan(
    estimator: Estimator, method: str, reason: str, problem: Problem, units: Units, window_labels: tuple[str, ...]
) -> str:
    structure = estimator.structure
    lines = [
        ("components", ", ".join(f"{n}: {f.label}" for n, f in zip(structure.names, structure.families))),
        ("estimator", f"{method}, because {reason}"),
        ("rows", f"{_shown(problem.rows.present, np.sum)}, padded to {problem.rows.y.shape[-1]}"),
    ]
    for label, smoother, span in zip(window_labels, problem.smoothers, units.spans):
        bandwidth = _shown((smoother.bandwidth, span), np.prod)
        binned = f", rows binned into {smoother.bins}" if smoother.bins else ""
        binned += f", each row at {smoother.vertices} vertices" if smoother.vertices else ""
        points = smoother.grid.shape[-1]
        lines.append(("smoother", f"{label}: {smoother.kernel} kernel, bandwidth {bandwidth}, {points} points{binned}"))
    for number, sweep in enumerate(estimator.sweeps, 1):
        stage = f" {number}" if len(estimator.sweeps) > 1 else ""
        lines += [(f"reduction{stage}", _reduction(sweep)), (f"M-step{stage}", _m_steps(sweep))]
    lines += estimator.notes
    lines.append(("starts", str(estimator.restarts)))
    return "\n".join(["Program", *(f"  {name:<12} {text}" for name, text in lines)])


def _shown(values: PyTree, summarise: Callable[[np.ndarray], object]) -> str:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        return "(traced)"
    return f"{summarise(np.asarray(values)):.7g}"


def _reduction(sweep: Sweep) -> str:
    reduction, weighted = sweep.reduction, "" if sweep.pointwise is None else "kernel-weighted "
    if reduction is None:
        how = "rows to kernel-weighted totals at every step" if sweep.structure.smoothers else "none"
        return how if sweep.pointwise is None else "none; each window has its own labels"
    totals = (
        "totals (zeros, other rows, their sum)"
        if reduction.kind == "pooled"
        else f"counts of {reduction.levels} responses"
    )
    patterns = f" for each of up to {reduction.patterns} sets of known values" if reduction.patterns > 1 else ""
    return f"rows to {weighted}{totals}{patterns}, once; no step touches the rows"


def _m_steps(sweep: Sweep) -> str:
    stages = plan_stages(sweep.structure, sweep.free, sweep.pointwise)
    shapes = [unknown for stage in stages for unknown in stage.shapes]
    kinds = {
        "closed form": [u.name for stage in stages for block in stage.closed for u in block.unknowns],
        **{step: [u.name for u in shapes if u.sweep_step == step] for step in (u.sweep_step for u in shapes) if step},
        "local scoring": [u.name for stage in stages for u in stage.scored],
        "Newton step with an Optax line search": [u.name for stage in stages for u in stage.numerical],
    }
    return (
        "; ".join(f"{kind} for {', '.join(names)}" for kind, names in kinds.items() if names) or "nothing to estimate"
    )
