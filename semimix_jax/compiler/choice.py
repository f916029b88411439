"""Which estimator fits a structure, and why."""

import functools
from typing import Literal, NamedTuple

from semimix_jax.compiler.options import Options
from semimix_jax.core.structure import Structure
from semimix_jax.errors import ModelError
from semimix_jax.methods.hellinger.estimator import Hellinger
from semimix_jax.methods.kernels.estimators import (
    Backfit,
    LocalLikelihood,
    OneStep,
    default_for_kernels,
    obstacle_to_local_likelihood,
)
from semimix_jax.methods.kernels.single_index import SingleIndex
from semimix_jax.methods.mixing.estimators import NearMaximum, PredictiveRecursion
from semimix_jax.methods.mixing.maximum import FullMaximum
from semimix_jax.methods.mixing.setup import check_stopping_rule
from semimix_jax.solve.em import SharedLabels
from semimix_jax.solve.estimator import Estimator
from semimix_jax.solve.likelihood import suits_newton
from semimix_jax.solve.maximum_likelihood import MaximumLikelihood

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
    check_stopping_rule(structure, options)
    return Choice(_build(structure, method, options), method, reason if method == default else "it was asked for")


def _default(structure: Structure) -> tuple[str, str]:
    for needs in structure.needs[:1]:
        return needs.methods[0], needs.reason
    return default_for_kernels(structure) or ("em", "the model has no kernels")


def _obstacle(structure: Structure, method: str) -> str | None:
    if method in _MIXING_METHODS and not any(method in needs.methods for needs in structure.needs):
        return "there is no Mixing"
    for needs in structure.needs:
        if method not in needs.methods:
            return needs.obstacle
    if obstacle := structure.labels._obstacle_to(method):
        return obstacle
    if structure.densities:
        return None
    if method == "mphd-alternating":
        return "there is no Symmetric"
    if method == "mphd":
        is_plain = all(unknown.is_constant for unknown in structure.formulas)
        if structure.is_discrete or structure.atom is not None or not is_plain:
            return "a Hellinger fit needs continuous components and no covariates"
    if method in ("local", "one-step", "backfit"):
        return obstacle_to_local_likelihood(structure, method)
    return None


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
