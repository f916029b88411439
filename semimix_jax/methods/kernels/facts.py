"""What a fit reports of its curves as a whole: their degrees of freedom, and their lines of the summary."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from semimix_jax.compiler.lowering import Job
from semimix_jax.core.unknown import Unknown
from semimix_jax.language.mixture import designs_of
from semimix_jax.methods.kernels.portable import bandwidths_of


def edf_of_curves(job: Job, freedom_of: Callable[[Unknown], Any]) -> dict[str, Any]:
    """By key, from the degrees of freedom of one of a curve's coefficients. An intercept is not counted."""
    found: dict[str, Any] = {}
    for curve in job.structure.curves:
        width = 1 if curve.design is None else designs_of(job.model)[curve.design].width(job.dataset)
        found |= dict.fromkeys(curve.keys, freedom_of(curve) * width - 1)
    return found


def facts_of_curves(job: Job, edf: Mapping[str, float]) -> Iterator[tuple[str, str]]:
    for (label, bandwidth), window in zip(bandwidths_of(job).items(), job.model.windows):
        rule = f", by {window.bandwidth}" if isinstance(window.bandwidth, str) else ""
        rule += ", local lines" * window.degree
        period = "" if window.period is None else f", period {window.period:g}"
        yield "bandwidth", f"{label}: {bandwidth:.4g} ({window.kernel} kernel{rule}{period})"
    if keys := [key for curve in job.structure.curves for key in curve.keys[curve.by_component :]]:
        yield "edf", ", ".join(f"{key}: {edf[key]:.1f}" for key in keys)
