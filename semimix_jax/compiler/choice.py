"""Which estimator fits a structure, and why."""

import functools
from typing import Literal, NamedTuple

from semimix_jax.compiler.options import Options
from semimix_jax.core.structure import Structure
from semimix_jax.errors import ModelError
from semimix_jax.methods.hellinger.estimator import Hellinger
from semimix_jax.methods.kernels.single_index import SingleIndex
from semimix_jax.methods.mixing.estimators import NearMaximum, PredictiveRecursion
from semimix_jax.methods.mixing.maximum import FullMaximum
from semimix_jax.solve.em import Backfit, LocalLikelihood, OneStep, SharedLabels
from semimix_jax.solve.estimator import Estimator
from semimix_jax.solve.maximum_likelihood import MaximumLikelihood, suits_newton

_MIXING_METHODS = ("near-mle", "npmle", "predictive-recursion")
_HELLINGER_METHODS = ("mphd", "mphd-alternating")


class Choice(NamedTuple):
    """An estimator, its public name and the reason for it."""

    estimator: Estimator
    method: str
    reason: str


@functools.lru_cache(maxsize=256)
def choose(structure: Structure, options: Options) -> Choice:
    default, reason = _default(structure)
    method = default if options.method == "auto" else options.method
    if obstacle := _obstacle(structure, method):
        raise ModelError(f"method={method!r} does not apply: {obstacle}. Use method={default!r}.")
    if options.stop != "held-out" and method != "near-mle":
        raise ModelError(f"stop= belongs to method='near-mle', not {method!r}. To limit the steps, use max_steps=.")
    if options.stop == "likelihood-gap" and not structure.is_rowwise:
        raise ModelError("stop='likelihood-gap' compares densities of single rows. With labels=, use stop='held-out'.")
    return Choice(_build(structure, method, options), method, reason if method == default else "it was asked for")


def _default(structure: Structure) -> tuple[str, str]:
    for needs in structure.needs[:1]:
        return needs.methods[0], needs.reason
    if not structure.smoothers:
        return "em", "the model has no kernels" if structure.penalised else "the model is parametric"
    if not structure.is_rowwise:
        return "em", "rows share their labels, and so do all grid points"
    if obstacle := _obstacle(structure, "local"):
        return "em", f"{obstacle}, so all grid points share one set of labels"
    return "local", "every unknown is local in one covariate and labels cannot swap"


def _obstacle(structure: Structure, method: str) -> str | None:
    if method in _MIXING_METHODS and not any(method in needs.methods for needs in structure.needs):
        return "there is no Mixing"
    for needs in structure.needs:
        if method not in needs.methods:
            return needs.obstacle
    if not structure.is_rowwise and method not in ("em", "near-mle", "npmle"):
        return "it takes each row alone, and these rows share their labels"
    if structure.densities:
        return None
    if method == "mphd-alternating":
        return "there is no Symmetric"
    if method == "mphd":
        columns = structure.smoothers or any(unknown.design is not None for unknown in structure.unknowns)
        if structure.is_discrete or structure.atom is not None or columns:
            return "a Hellinger fit needs continuous components and no covariates"
    if method in ("local", "one-step", "backfit"):
        return _obstacle_to_local_likelihood(structure, method)
    return None


def _obstacle_to_local_likelihood(structure: Structure, method: str) -> str | None:
    has_global = bool(structure.global_formulas)
    if not structure.smoothers:
        return "no unknown is local"
    if structure.penalised:
        return "a Spline or a Random has no local likelihood"
    if structure.has_terms_in_sums:
        return "the terms of a sum are found by local scoring"
    if structure.index_smoother is not None:
        return None
    if len(structure.smoothers) > 1:
        return "there are several smoothers"
    if method == "one-step" and any(u.tie or u.addends for u in structure.unknowns):
        return "tied slopes and offsets have no local pilot"
    if method != "local":
        return None if has_global else "no unknown is global"
    if has_global:
        return "some unknowns are global"
    if any(unknown.scored for unknown in structure.unknowns):
        return "the curves are found by local scoring"
    return "labels could swap between grid points" if structure.labels_can_swap else None


def _build(structure: Structure, method: str, options: Options) -> Estimator:
    if structure.index_smoother is not None:
        return SingleIndex(structure, sliced=method == "one-step")
    if method in _HELLINGER_METHODS:
        return Hellinger(structure, alternating=method != "mphd")
    if method == "near-mle":
        if isinstance(options.stop, int):
            return NearMaximum(structure, rule="count", horizon=max(512, 1 << options.stop.bit_length()))
        rule: Literal["held-out", "likelihood-gap"] = "held-out" if options.stop == "held-out" else "likelihood-gap"
        return NearMaximum(structure, rule=rule)
    if method == "em" and suits_newton(structure):
        return MaximumLikelihood(structure)
    simple: dict[str, type[Estimator]] = {
        "em": SharedLabels,
        "local": LocalLikelihood,
        "one-step": OneStep,
        "backfit": Backfit,
        "npmle": FullMaximum,
        "predictive-recursion": PredictiveRecursion,
    }
    return simple[method](structure)
