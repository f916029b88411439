"""The printed plan of a program."""

import numpy as np

from semimix_jax.core.problem import Problem
from semimix_jax.core.units import Units
from semimix_jax.methods.kernels.setup import plan_of_smoothers
from semimix_jax.numerics.safe import shown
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
        ("rows", f"{shown(problem.rows.present, np.sum)}, padded to {problem.rows.y.shape[-1]}"),
    ]
    lines += plan_of_smoothers(problem, units, window_labels)
    for number, sweep in enumerate(estimator.sweeps, 1):
        stage = f" {number}" if len(estimator.sweeps) > 1 else ""
        lines += [(f"reduction{stage}", sweep.reduction_note), (f"M-step{stage}", _m_steps(sweep))]
    lines += estimator.notes
    lines.append(("starts", str(estimator.restarts)))
    return "\n".join(["Program", *(f"  {name:<12} {text}" for name, text in lines)])


def _m_steps(sweep: Sweep) -> str:
    stages = plan_stages(sweep.structure, sweep.free, sweep.pointwise)
    shapes = [unknown for stage in stages for unknown in stage.shapes]
    kinds = {
        "closed form": [u.name for stage in stages for block in stage.closed for u in block.unknowns],
        **{
            step: [u.name for u in shapes if u.form.sweep_step == step]
            for step in (u.form.sweep_step for u in shapes)
            if step
        },
        "local scoring": [u.name for stage in stages for u in stage.scored],
        "Newton step with an Optax line search": [u.name for stage in stages for u in stage.numerical],
    }
    return (
        "; ".join(f"{kind} for {', '.join(names)}" for kind, names in kinds.items() if names) or "nothing to estimate"
    )
