"""A model laid over observations: each parameter's value there, the E-step, and the fitted distribution.

Observations lie on the first axis. They are rows, or the cells that rows were reduced to. When every grid
point is fitted on its own, a second axis runs over grid points, and the same code serves by broadcasting.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.model.effects import Moved
from semimix_jax.model.parts import POINTS_PER_BANDWIDTH, Mixed, Parametric, Part, Tabulated, mixing_nodes
from semimix_jax.model.problem import Problem, State
from semimix_jax.model.structure import BANDWIDTH, GAP, INDEX, Structure, Unknown
from semimix_jax.numerics.safe import ratio, tiny
from semimix_jax.smoothing.smoother import Windows

INDEX_MARGIN = 1e-4
_WIDEST_FUSED_DESIGN = 4  # written out, so few products fuse with what follows
_GREATEST_LOG_RATIO = 60.0  # its exponential is finite in float32


def parameters_of(structure: Structure, component: int, values: dict[str, Array]) -> dict[str, Array]:
    """Those of `values` that belong to a component, by their bare names."""
    keys = {name: structure.key(component, name) for name in structure.families[component].domains}
    return {name: values[key] for name, key in keys.items() if key in values}


def _own_parts(unknown: Unknown, value: Array, designs: tuple[Array, ...]) -> list[Array]:
    """An unknown's own part at the observations: one for each component if it has that axis."""
    parts = list(value) if unknown.by_component else [value]
    return parts if unknown.design is None else [_predictor(part, designs[unknown.design]) for part in parts]


def expand(unknown: Unknown, value: Array, designs: tuple[Array, ...], values: dict[str, Array]) -> dict[str, Array]:
    """An unknown's value at the observations, under each of its keys. `values` has whatever is added to it."""
    parts = _own_parts(unknown, value, designs)
    for k, addends in enumerate(unknown.addends):
        parts[k] = sum((values[key] for key in addends), parts[k])
    if unknown.role == "weights":
        if unknown.design is not None:
            top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, parts))
            parts = [jnp.exp(part - top) for part in parts]
        total = sum(parts)
        parts = [part / total for part in parts]
    elif unknown.design is not None:
        parts = [unknown.domain.from_real(part) for part in parts]
    return dict(zip(unknown.keys, parts)) if unknown.by_component else dict.fromkeys(unknown.keys, parts[0])


def _predictor(coefficients: Array, design: Array) -> Array:
    if len(design) <= _WIDEST_FUSED_DESIGN:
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
    terms = [
        weight * jnp.exp(jnp.minimum(log - top, _GREATEST_LOG_RATIO)) for log, weight in zip(log_densities, weights)
    ]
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
class Evaluation:
    """Observations, prepared so that no log density meets a response outside its support, and a state to see them at.

    Attributes:
        frequency: The weight of each observation.
        responses: For each component, the response, or a harmless stand-in where it is impossible.
        offsets: For each component, the constant part of its log density; minus infinity where impossible.
        pointwise: The smoother whose grid points form the observations' second axis, if they have one.
    """

    structure: Structure
    problem: Problem
    frequency: Array
    responses: tuple[Array, ...]
    offsets: tuple[Array, ...]
    known: dict[str, Array]
    designs: tuple[Array, ...] = ()
    windows: dict[int, Windows] = field(default_factory=dict)
    pointwise: int | None = None
    state: State = field(default_factory=dict)

    @classmethod
    def of(
        cls, structure: Structure, problem: Problem, y: Array, frequency: Array, known: dict[str, Array]
    ) -> "Evaluation":
        """Some responses with no covariates, given the known values that differ between them."""
        responses, offsets, known = [], [], problem.constants | known
        for component, family in enumerate(structure.families):
            given = parameters_of(structure, component, known)
            possible = family.contains(y, **given)
            if structure.atom is not None and family.support == "real":
                possible &= y != 0  # a mass outweighs any density
            responses.append(jnp.where(possible, y, float(family.support == "positive")))
            offsets.append(jnp.where(possible, family.log_constant(responses[-1], **given), -jnp.inf))
        return cls(structure, problem, frequency, tuple(responses), tuple(offsets), known)

    @classmethod
    def of_rows(cls, structure: Structure, problem: Problem) -> "Evaluation":
        rows = problem.rows
        windows = {
            number: Windows(smoother, rows.covariates[number])
            for number, smoother in enumerate(problem.smoothers)
            if smoother.follows is None
        }
        return replace(
            cls.of(structure, problem, rows.filled, rows.weights, rows.known), designs=rows.designs, windows=windows
        )

    def ready(self) -> "Evaluation":
        """Build the kernel matrices now, ahead of a loop."""
        for windows in self.windows.values():
            windows.ready()
        return self

    def at_sites(self, smoother: int | None, frequency: Array) -> "Evaluation":
        """With a trailing axis of a smoother's grid points, each weighting the observations its own way."""
        if smoother is None:
            return self
        columns = {name: getattr(self, name) for name in ("responses", "offsets", "known", "designs")}
        columns = jax.tree.map(lambda a: a[..., None] if jnp.ndim(a) else a, columns)
        return replace(self, frequency=frequency, pointwise=smoother, **columns)

    def at(self, state: State) -> "Evaluation":
        """At another state. The windows along an index turn with its direction."""
        windows, index = self.windows, self.structure.with_role("index")
        if index and index.smoother is not None and state[INDEX] is not self.state.get(INDEX):
            windows = windows | {index.smoother: index_windows(self.problem, index.smoother, state[INDEX])}
        return self if state is self.state else replace(self, state=state, windows=windows)

    @cached_property
    def values(self) -> dict[str, Array]:
        """Every parameter at the observations, keyed like `Fit.params`."""
        return self.values_of(self.structure.formulas)

    def settled(self) -> "Evaluation":
        """With `values` computed apart. Fused with interpolation, the logarithms that follow are not vectorised."""
        settled = replace(self)
        vars(settled)["values"] = jax.lax.optimization_barrier(self.values)
        return settled

    def values_of(self, unknowns: Iterable[Unknown]) -> dict[str, Array]:
        values = dict(self.known)
        for unknown in sorted(unknowns, key=lambda unknown: unknown.base is None):  # terms before their sums
            value = self.state[unknown.name]
            if unknown.smoother is not None and unknown.smoother != self.pointwise:
                value = self.windows[unknown.smoother].interpolate(value)
                value = value if self.pointwise is None else value[..., None]
            values |= expand(unknown, value, self.designs, values)
        return values

    @property
    def weights(self) -> list[Array]:
        return [self.values[f"{name}.weight"] for name in self.structure.names]

    def part(self, component: int, values: dict[str, Array] | None = None) -> Part:
        """A component's distribution at each observation, at these parameters unless given others."""
        structure, state, values = self.structure, self.state, self.values if values is None else values
        family, params = structure.families[component], parameters_of(structure, component, values)
        if (shape := structure.shape_of(component)) is None:
            return Parametric(family, params)
        if shape.role == "density":
            return Tabulated(params, self.problem.lattice.spacing, state[shape.name])
        if shape.role == "kernel":
            return Tabulated(params, state[shape.name + BANDWIDTH] / POINTS_PER_BANDWIDTH, state[shape.name], True)
        if shape.role == "effects":
            base = 1 - component
            return Moved(
                structure.families[base], parameters_of(structure, base, values), self.known[GAP], state[shape.name]
            )
        name = shape.uses[0][1]
        link = family.domains[name] if shape.base else None
        return Mixed(family, params, name, link, mixing_nodes(self.problem, shape), state[shape.name])

    @property
    def parts(self) -> list[Part]:
        return [self.part(c) for c in range(len(self.structure.names))]

    def log_density_of(self, component: int) -> Array:
        return self.offsets[component] + self.part(component).log_kernel(self.responses[component])

    @cached_property
    def log_densities(self) -> list[Array]:
        return [self.log_density_of(c) for c in range(len(self.structure.names))]

    @cached_property
    def expectation_step(self) -> tuple[Array, list[Array]]:
        """Each observation's log density, and its posterior membership of each component."""
        return mix(self.log_densities, self.weights)

    @cached_property
    def log_likelihood(self) -> Array:
        return weighted_sum(self.frequency, self.expectation_step[0])

    def means(self) -> Array:
        """Each component's mean: components by rows."""
        return jnp.stack([jnp.broadcast_to(part.mean(), self.frequency.shape) for part in self.parts])

    def mean(self) -> Array:
        return functools.reduce(jnp.add, [weight * mean for weight, mean in zip(self.weights, self.means())])

    def cdf(self, y: Array) -> Array:
        return functools.reduce(jnp.add, [weight * part.cdf(y) for weight, part in zip(self.weights, self.parts)])

    def draw(self, key: Array) -> Array:
        size = self.frequency.shape
        label_key, *keys = jax.random.split(key, len(self.parts) + 1)
        level, below = jax.random.uniform(label_key, size, jnp.float32), jnp.zeros(())
        draws = jnp.zeros(size)
        for weight, part, part_key in zip(self.weights, self.parts, keys):
            draws = jnp.where(level >= below, part.draw(part_key, size), draws)
            below = below + weight
        return draws
