"""A model laid over observations: each parameter's value there, and the E-step.

Observations lie on the first axis. They are rows, or the cells that rows were reduced to. When every grid
point is fitted on its own, a second axis runs over grid points, and the same code serves by broadcasting.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.estimators.problem import Problem, State
from semimix_jax.estimators.structure import INDEX, Structure, Unknown
from semimix_jax.language.numerics import ratio, tiny
from semimix_jax.smoothing.smoother import Windows

INDEX_MARGIN = 1e-4


class Frame(NamedTuple):
    """Observations, prepared so that no log density meets a response outside its support.

    Attributes:
        responses: For each component, the response, or a harmless stand-in where it is impossible.
        offsets: For each component, the constant part of its log density; minus infinity where impossible.
    """

    weights: Array
    responses: tuple[Array, ...]
    offsets: tuple[Array, ...]
    known: dict[str, Array]
    designs: tuple[Array, ...]

    def at_sites(self, weights: Array) -> "Frame":
        """The frame with a trailing axis of grid points, each weighting the observations its own way."""
        return jax.tree.map(lambda a: a[..., None] if jnp.ndim(a) else a, self)._replace(weights=weights)


def parameters_of(structure: Structure, component: int, values: dict[str, Array]) -> dict[str, Array]:
    """Those of `values` that belong to a component, by their bare names."""
    keys = {name: structure.key(component, name) for name in structure.families[component].domains}
    return {name: values[key] for name, key in keys.items() if key in values}


def make_frame(
    structure: Structure, y: Array, weights: Array, known: dict[str, Array], designs: tuple[Array, ...] = ()
) -> Frame:
    responses, offsets = [], []
    for component, family in enumerate(structure.families):
        given = parameters_of(structure, component, known)
        possible = family.contains(y, **given)
        if structure.atom is not None and family.support == "real":
            possible &= y != 0  # a mass outweighs any density
        responses.append(jnp.where(possible, y, float(family.support == "positive")))
        offsets.append(jnp.where(possible, family.log_constant(responses[-1], **given), -jnp.inf))
    return Frame(weights, tuple(responses), tuple(offsets), known, designs)


def log_density_of(structure: Structure, frame: Frame, values: dict[str, Array], component: int) -> Array:
    params = parameters_of(structure, component, values)
    return frame.offsets[component] + structure.families[component].log_kernel(frame.responses[component], **params)


def expand(unknown: Unknown, value: Array, designs: tuple[Array, ...]) -> dict[str, Array]:
    """An unknown's value at the observations, under each of its keys."""
    parts = list(value) if unknown.role == "weights" else [value]
    if unknown.design is not None:
        design = designs[unknown.design]
        parts = [_predictor(coefficients, design) for coefficients in parts]
        if unknown.role == "weights":
            top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, parts))
            parts = [jnp.exp(part - top) for part in parts]
        else:
            parts = [unknown.domain.from_real(parts[0])]
    if unknown.role == "weights":
        total = sum(parts)
        return {key: part / total for key, part in zip(unknown.keys, parts)}
    return dict.fromkeys(unknown.keys, parts[0])


def _predictor(coefficients: Array, design: Array) -> Array:
    if len(design) <= 4:  # written out, it fuses with what follows
        return functools.reduce(jnp.add, [c * column for c, column in zip(coefficients, design)])
    padding = (1,) * (design.ndim - coefficients.ndim)
    return jnp.sum(coefficients.reshape(len(design), *padding, *coefficients.shape[1:]) * design, axis=0)


def mix(log_densities: Sequence[Array], weights: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The log of Σ weight · density, and each term's share of the sum.

    Weights stay on the natural scale, so the gradient at a weight of exactly zero is finite and right.
    """
    if len(weights) == 1:
        return log_densities[0], [jnp.ones_like(log_densities[0])]
    live = [jnp.where(weight > tiny(weight), log, -jnp.inf) for log, weight in zip(log_densities, weights)]
    top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, live))
    top = jnp.where(jnp.isfinite(top), top, 0)
    terms = [weight * jnp.exp(jnp.minimum(log - top, 60)) for log, weight in zip(log_densities, weights)]
    total = functools.reduce(jnp.add, terms)
    log_total = jnp.where(total > 0, jnp.log(jnp.where(total > 0, total, 1)) + top, -jnp.inf)
    inverse = ratio(jnp.ones(()), total)
    return log_total, [term * inverse for term in terms]


def weighted_sum(weights: Array, values: Array) -> Array:
    """Σ weight · value over observations, where one with no weight adds nothing even if its value is infinite."""
    return jnp.sum(weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values), axis=0)


def index_windows(problem: Problem, smoother: int, direction: Array) -> Windows:
    """The windows along the index that `direction` defines."""
    settings, rows = problem.smoothers[smoother], problem.rows
    positions = direction / jnp.linalg.norm(direction) @ rows.covariates[smoother]
    complete = rows.present & ~jnp.isnan(rows.y)
    low, high = (jnp.min(positions, where=complete, initial=1e30), jnp.max(positions, where=complete, initial=-1e30))
    # The margin keeps the outermost rows off the kink where interpolation ends.
    low, high = low - INDEX_MARGIN * (high - low), high + INDEX_MARGIN * (high - low)
    assert settings.follows is not None
    grid = jnp.where(settings.follows, jnp.linspace(low, high, len(settings.grid)), settings.grid)
    return Windows(settings, positions, grid)


@dataclass(frozen=True)
class Scene:
    """Observations and windows, ready for iterating.

    Attributes:
        pointwise: The smoother whose grid points form the frame's second axis, if it has one.
    """

    structure: Structure
    problem: Problem
    frame: Frame
    windows: dict[int, Windows]
    pointwise: int | None = None

    @classmethod
    def of_rows(cls, structure: Structure, problem: Problem) -> "Scene":
        rows = problem.rows
        frame = make_frame(structure, rows.filled, rows.weights, problem.constants | rows.known, rows.designs)
        windows = {
            number: Windows(smoother, rows.covariates[number])
            for number, smoother in enumerate(problem.smoothers)
            if smoother.follows is None
        }
        return cls(structure, problem, frame, windows)

    def ready(self) -> "Scene":
        """Build the kernel matrices now, ahead of a loop."""
        for windows in self.windows.values():
            windows.ready()
        return self

    def facing(self, state: State) -> "Scene":
        """The scene with the index, if there is one, turned to the state's direction."""
        index = self.structure.with_role("index")
        if index is None or index.smoother is None:
            return self
        turned = index_windows(self.problem, index.smoother, state[INDEX])
        return replace(self, windows=self.windows | {index.smoother: turned})

    def values(self, state: State, unknowns: Iterable[Unknown] | None = None) -> dict[str, Array]:
        """Every parameter at the observations, keyed like `Fit.params`."""
        values = dict(self.frame.known)
        for unknown in self.structure.formulas if unknowns is None else unknowns:
            value = state[unknown.name]
            if unknown.smoother is not None and unknown.smoother != self.pointwise:
                value = self.windows[unknown.smoother].interpolate(value)
                value = value if self.pointwise is None else value[..., None]
            values |= expand(unknown, value, self.frame.designs)
        return values

    def expect(self, values: dict[str, Array]) -> tuple[Array, list[Array]]:
        """The E-step: each observation's log density, and its posterior membership of each component."""
        structure = self.structure
        log_densities = [log_density_of(structure, self.frame, values, c) for c in range(len(structure.names))]
        return mix(log_densities, [values[f"{name}.weight"] for name in structure.names])
