"""Telling users' functions apart by what they compute.

One function object can give other answers from call to call, by reading a variable that has changed since. So it is
traced anew, and known by its operations and constants.
"""

import contextlib
import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import PyTree

from semimix_jax.families.base import Family


def fingerprint(jaxpr: object) -> str:
    digest = hashlib.sha256()
    for part in _parts(jaxpr):
        digest.update(part if isinstance(part, bytes) else str(part).encode())
    return digest.hexdigest()


def _parts(value: Any) -> Iterator[object]:
    if isinstance(value, tuple | list):
        for entry in value:
            yield from _parts(entry)
    elif hasattr(value, "eqns"):
        yield from _parts(getattr(value, "consts", ()))
        jaxpr = getattr(value, "jaxpr", value)
        numbers = {variable: k for k, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}
        yield [variable.aval for variable in numbers]
        for equation in jaxpr.eqns:
            yield from _parts([equation.primitive.name, *equation.params.items()])
            yield from _parts([v.val if isinstance(v, Literal) else f"%{numbers[v]}" for v in equation.invars])
            numbers |= {variable: len(numbers) + k for k, variable in enumerate(equation.outvars)}
        yield from _parts([v.val if isinstance(v, Literal) else f"%{numbers[v]}" for v in jaxpr.outvars])
    elif hasattr(value, "shape") and hasattr(value, "__array__") and not isinstance(value, type):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
    elif not _is_rule(value):
        yield value


def _is_rule(value: object) -> bool:
    """A custom derivative's rule, or a loop in place of `vmap`: a new object in every trace."""
    return hasattr(value, "call_wrapped") or getattr(value, "__qualname__", "").startswith("sequential_vmap.")


def is_foreign(cls: type) -> bool:
    """Whether a class was defined outside the package, whatever module it claims."""
    claims_ours = cls.__module__.partition(".")[0] == __name__.partition(".")[0]
    return not claims_ours or getattr(sys.modules.get(cls.__module__), cls.__qualname__, None) is not cls


def is_users(family: Family) -> bool:
    inner = [field for field in vars(family).values() if isinstance(field, Family)]
    return is_foreign(type(family)) or any(map(is_users, inner))


def behaviour(families: tuple[Family, ...]) -> str:
    """A fingerprint of every method that users have written for these families."""
    written = [family for family in families if is_users(family)]
    if not written:
        return ""

    def every_call(y: jax.Array, key: jax.Array) -> list[PyTree]:
        return [call() for family in written for call in _calls(family, y, key)]

    return fingerprint(jax.make_jaxpr(every_call)(*_PROBES))


_PROBES = (jax.ShapeDtypeStruct((3,), np.float32), jax.ShapeDtypeStruct((2,), np.uint32))


def _calls(family: Family, y: jax.Array, key: jax.Array) -> Iterator[Callable[[], PyTree]]:
    names = tuple(family.domains)
    params = {name: y + k for k, name in enumerate(names)}

    def m_step(free: tuple[str, ...], sloped: tuple[str, ...]) -> PyTree:
        form: Any = family.closed_form(free, sloped)
        held = {name: value for name, value in params.items() if name not in free}
        statistics = form.statistics(y, jnp.stack([y, y]) if sloped else None, **held)
        return form.solve(*(s[0] @ s[1].T if isinstance(s, tuple) else jnp.sum(s) for s in statistics))

    arguments: dict[str, tuple[object, ...]] = dict.fromkeys(
        ("log_zero_mass", "largest", "expectation", "information"), ()
    )
    arguments |= dict.fromkeys(("log_density", "log_kernel", "log_smooth", "log_constant", "cdf", "contains"), (y,))
    arguments["sample"] = (jax.random.wrap_key_data(key, impl="threefry2x32"), y.shape)
    for name, given in arguments.items():
        if inspect.getattr_static(family, name) is not inspect.getattr_static(Family, name):
            yield _guarded(getattr(family, name), *given, **params)
    yield _guarded(family.guess, y[0], y[1])
    for free in {(name,): None for name in names} | {names: None}:
        yield from (_guarded(m_step, free, sloped) for sloped in ((), free[:1]))


def _guarded(function: Callable[..., object], *args: object, **kwargs: object) -> Callable[[], PyTree]:
    """A call that gives None if it does not apply. A fault in the method shows when a fit uses it."""

    def call() -> PyTree:
        with contextlib.suppress(Exception):
            return jax.tree.map(jnp.asarray, function(*args, **kwargs))

    return call
