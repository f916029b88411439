"""One entry of a state: where it lies in the model, its link, and its parametrisation. Each needs the other two."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from semimix_jax import domains
from semimix_jax.core.family import FamilyFunctions
from semimix_jax.core.problem import Problem, State
from semimix_jax.core.units import Units
from semimix_jax.domains import Domain
from semimix_jax.errors import ModelError
from semimix_jax.numerics.arrays import AnyArray, ByRow, Coefficients, Scalar
from semimix_jax.numerics.safe import namespace

BOUNDARY = 1e-6  # an estimate this near the end of its range is on it


LEAST_WEIGHT = 1e-11  # whose logarithm an optimiser can still start from
LINK_EDGE = 25.0  # a curve with no events beneath it stops here
_BEYOND_A_CEILING = 10.0  # on the log scale; the likelihood is flat long before
_LARGEST_LOGARITHM = 700.0  # whose exponential is finite


class Guess(NamedTuple):
    """What a first state is made from: the responses' rough mean and spread, and a weight for each component."""

    families: tuple[FamilyFunctions, ...]
    mean: Float[Array, ""]
    sd: Float[Array, ""]
    weights: Float[AnyArray, " components"]


@dataclass(frozen=True)
class Unknown:
    """One entry of a state. Its axes are those that it has of: components, coefficients, grid points.

    Attributes:
        name: Its key in the state.
        form: What its term or unknown density has made of it for compiled code.
        keys: The keys of `Fit.params` it supplies: several for the weights and for a tie.
        uses: The (component, parameter) pairs it fills; none for the weights.
        link: That of the parameter which it belongs to.
        smoother: Which of `Problem.smoothers` gives its grid points, if it has that axis.
        design: Which of `Rows.designs` its coefficients multiply, if it has that axis.
        base: For a term of a sum, the name of the unknown that holds the sum's intercept and slopes.
        addends: For such a base, what is added to each of its keys on the link scale: its terms' keys, and its offset.
        tie: The name of the first unknown with the same slopes.
        scored: Whether it is updated by a scoring step.
        degree: That of the polynomial fitted in each window.
        grouping: For random effects, what their levels are of. Each row then meets only one of the coefficients.
        prior: For a penalised term, the name of its prior. Terms with the same name share one.
    """

    name: str
    form: Parametrisation
    domain: Domain
    keys: tuple[str, ...]
    uses: tuple[tuple[int, str], ...] = ()
    link: Link = field(default_factory=lambda: Link())
    smoother: int | None = None
    design: int | None = None
    base: str | None = None
    addends: tuple[tuple[str, ...], ...] = ()
    tie: str | None = None
    scored: bool = False
    degree: int = 0
    grouping: str | None = None
    prior: str | None = None

    @property
    def by_component(self) -> bool:
        """Whether its first axis runs over the components."""
        return self.link.by_component

    @property
    def origin(self) -> int | None:
        """For the weights of a chain, the label that they follow."""
        return self.link.origin

    @property
    def is_curve(self) -> bool:
        """Whether its last axis runs over a smoother's grid points."""
        return self.smoother is not None

    @property
    def on_link_scale(self) -> bool:
        """Whether it holds coefficients or a term of a sum, and not a parameter's own values."""
        return self.design is not None or self.base is not None

    @property
    def is_constant(self) -> bool:
        """Whether it is a parameter with one value for all rows."""
        return self.is_formula and not self.on_link_scale and not self.is_curve

    @property
    def has_baseline(self) -> bool:
        """Whether its entries for the first component are 0 by definition."""
        return self.by_component and self.on_link_scale

    @property
    def has_closed_end(self) -> bool:
        """Whether an end of its range is a value that it can take, as 0 is for a rate."""
        return (
            self.is_formula and not self.on_link_scale and self.domain.link != "identity" and not self.domain.open_below
        )

    @property
    def borrows_slopes(self) -> bool:
        return self.tie not in (None, self.name)

    def bounds(self, floor: Scalar) -> tuple[Scalar, float]:
        """The least and greatest value that an entry may take, given the floor of a spread."""
        domain = self.domain
        if self.on_link_scale:
            return -math.inf, math.inf
        lower = floor if domain.is_spread else 1e-30 if domain.open_below else domain.lower
        return lower, min(domain.upper, domain.ceiling)

    @property
    def spreads_key(self) -> str:
        """For a penalised term, where the state holds the spread of each penalty."""
        return f"{self.name}/spreads"

    @property
    def freedom_key(self) -> str:
        """And where it holds the sum of its degrees of freedom, and that of their squares."""
        return f"{self.name}/freedom"

    def in_empty_windows(self, empty: Sequence[AnyArray]) -> Any:
        """Which of its entries hold a stand-in, given each smoother's empty windows."""
        return np.False_ if self.smoother is None else empty[self.smoother]

    def without_stand_ins(self, value: AnyArray, empty: Sequence[AnyArray]) -> AnyArray:
        """Its entry with NaN there."""
        return value if self.smoother is None else namespace(value).where(empty[self.smoother], np.nan, value)

    def site_shape(self, value: AnyArray) -> tuple[int, ...]:
        """The shape of its entry at one grid point."""
        return value.shape[: -1 if self.is_curve else None]

    def to_user(self, units: Units, value: AnyArray) -> AnyArray:
        return self.form.to_user(self, value, units)

    def to_standard(self, units: Units, value: AnyArray) -> AnyArray:
        return self.form.to_standard(self, value, units)

    def point_count(self, value: AnyArray) -> int:
        return value.shape[-1] if self.is_curve else 1

    def by_key(self, value: AnyArray) -> dict[str, AnyArray]:
        """An array that is shaped like its entry, under each of its keys."""
        return dict(zip(self.keys, value)) if self.by_component else dict.fromkeys(self.keys, value)

    def at_one_point(self) -> Unknown:
        """What it is at a single grid point."""
        return replace(self, smoother=None)

    @property
    def is_formula(self) -> bool:
        return self.form.is_formula


def smoothers_of(unknowns: Iterable[Unknown]) -> tuple[int, ...]:
    """Those of `Problem.smoothers` that some unknowns lie along."""
    return tuple(sorted({unknown.smoother for unknown in unknowns if unknown.smoother is not None}))


def per_unit_of_link(domain: Domain, value: Array) -> Array:
    """The derivative of a parameter in its value on the link scale."""
    if domain.link == "identity":
        return namespace(value).ones_like(value)
    return value if domain.link == "log" else value * (1 - value)


@dataclass(frozen=True)
class Link:
    """The link of a family's parameter: that of its domain, applied to each value on its own.

    Attributes:
        by_component: Whether values have a first axis of components.
        origin: For the weights of a chain, the label that they follow.
    """

    origin: int | None = None
    by_component: ClassVar[bool] = False

    def name(self, domain: Domain) -> str:
        """What a table calls the scale."""
        return domain.link

    def inverse(self, unknown: Unknown, predictors: list[ByRow]) -> list[ByRow]:
        """The parameter on its natural scale."""
        if not unknown.on_link_scale:
            return predictors
        if math.isfinite(ceiling := unknown.domain.ceiling):  # a slope can run on until both ends overflow
            reach = math.log(ceiling) + _BEYOND_A_CEILING
            predictors = [jnp.clip(part, -reach, reach) for part in predictors]
        return [unknown.domain.from_real(part) for part in predictors]

    def shifted(self, unknown: Unknown, values: Mapping[str, ByRow], changes: Array) -> dict[str, ByRow]:
        """The parameter under each of its keys, after each row's predictors have changed."""
        value, (change,) = values[unknown.keys[0]], changes
        if unknown.domain.link == "identity":
            return dict.fromkeys(unknown.keys, value + change)
        grown = value * jnp.exp(change)
        return dict.fromkeys(unknown.keys, grown if unknown.domain.link == "log" else grown / (1 - value + grown))

    def natural(self, domain: Domain, linked: AnyArray) -> Any:
        """`inverse` for stacked predictors, on the host or under a trace."""
        xp = namespace(linked)
        if domain.link == "identity":
            return linked
        return xp.exp(xp.minimum(linked, _LARGEST_LOGARITHM) if domain.link == "log" else -xp.logaddexp(0, -linked))

    def linked(self, domain: Domain, natural: np.ndarray) -> np.ndarray:
        """The inverse of `natural`, on the host. An end of the range is moved just inside."""
        if domain.link == "identity":
            return natural
        logarithm = np.log(np.maximum(natural, LEAST_WEIGHT))
        return logarithm if domain.link == "log" else logarithm - np.log(np.maximum(1 - natural, LEAST_WEIGHT))

    def slopes(self, domain: Domain, linked: np.ndarray) -> Float[np.ndarray, "values points predictors"]:
        """The derivative of `natural`, on the host."""
        rise = np.ones_like(linked) if domain.link == "identity" else self.natural(domain, linked)
        return (rise * self.natural(domain, -linked) if domain.link == "logit" else rise)[..., None]

    def guess(self, unknown: Unknown, guess: Guess) -> AnyArray:
        """A constant to start from, on the scale on which the unknown is held."""
        component, name = unknown.uses[0]
        value = jnp.asarray(guess.families[component].guess(guess.mean, guess.sd)[name], guess.mean.dtype)
        return unknown.domain.to_real(value) if unknown.on_link_scale else value

    def central_value(self, unknown: Unknown) -> float:
        """A value well inside the range of a rate, a probability or a weight."""
        return 0.5

    def to_free(self, unknown: Unknown, value: Array) -> Array:
        """An entry of the state as numbers with no constraint."""
        if unknown.on_link_scale or unknown.domain.link == "identity":
            return value
        below_one = 1 - jnp.finfo(value.dtype).epsneg if unknown.domain.link == "logit" else jnp.inf
        return unknown.domain.to_real(jnp.clip(value, 1e-30, below_one))

    def from_free(self, unknown: Unknown, free: Array) -> Array:
        """The inverse of `to_free`."""
        return free if unknown.on_link_scale else unknown.domain.from_real(free)

    def free_directions(self, unknown: Unknown, shape: tuple[int, ...]) -> Float[np.ndarray, "entries directions"]:
        """As columns, the changes that an entry of this shape can make without leaving its constraints."""
        return np.eye(math.prod(shape))

    def free_keys(self, unknown: Unknown) -> slice:
        """Which of the unknown's keys `free_directions` stands for."""
        return slice(1)

    def penalty_between_predictors(self, unknown: Unknown) -> Float[np.ndarray, "predictors predictors"]:
        """What multiplies a term's penalty for each pair of the parameter's free predictors."""
        return np.ones((1, 1))

    def to_coefficients(self, unknown: Unknown, value: Array) -> Coefficients:
        """An entry of the state as a scoring step takes it."""
        return self.to_free(unknown, value).reshape(1, -1, unknown.point_count(value))

    def from_coefficients(self, unknown: Unknown, coefficients: Coefficients, floor: Scalar) -> Coefficients:
        """The inverse of `to_coefficients`, within the unknown's bounds, but for the shape."""
        if unknown.on_link_scale:
            return coefficients
        if unknown.domain.link == "logit":
            coefficients = jnp.clip(coefficients, -LINK_EDGE, LINK_EDGE)
        return jnp.clip(unknown.domain.from_real(coefficients), *unknown.bounds(floor))

    def joined(self, unknown: Unknown, values: dict[str, np.ndarray]) -> np.ndarray:
        """One entry of a state, from the values that a user gave for some of its keys."""
        if len({value.tobytes() for value in values.values()}) > 1:
            raise ModelError(f"{list(values)} are tied, but were given different values. Give one of them.")
        return next(iter(values.values()))


class Needs(NamedTuple):
    """The estimators that can fit a kind of unknown.

    Attributes:
        methods: Their names, the default first.
        reason: Why the default is chosen.
        obstacle: Why no other applies.
    """

    methods: tuple[str, ...]
    reason: str
    obstacle: str


@dataclass(frozen=True)
class Parametrisation:
    """How an entry is held, started and shown. A declaration makes it, with every name and number left out.

    Attributes:
        is_formula: Whether it gives each row a value of a parameter. It is then a `Formula`.
        is_random: Whether it is the distribution of a parameter that is random from row to row.
        is_smoothed: Whether smoothing biases it, so that limits need a second fit.
        has_fitted_freedom: Whether the fit chooses its degrees of freedom, so that a larger model may use fewer.
        is_derived: Whether it follows from the other unknowns and the rows, so that a user cannot start it.
        sweep_step: For a distribution that an EM sweep updates, what the printed plan calls that step.
        needs: The estimators that it is limited to, if any.
        limits: Its own, where those on the scale of its link would not do: from an estimate, its standard error, the
            degrees of freedom of that, and a normal multiplier.
    """

    is_formula: ClassVar[bool] = False
    is_random: ClassVar[bool] = False
    is_smoothed: ClassVar[bool] = False
    has_fitted_freedom: ClassVar[bool] = False
    is_derived: ClassVar[bool] = False
    sweep_step: ClassVar[str | None] = None
    needs: ClassVar[Needs | None] = None
    limits: ClassVar[Any] = None

    def start(self, unknown: Unknown, problem: Problem, guess: Guess) -> State:
        """Its part of a state in which nothing varies by row. An estimator starts whatever this leaves out."""
        return {}

    def count(self, unknown: Unknown, width: int) -> int:
        """How many free numbers it has, if any design is so wide; for a curve or a density, how many functions."""
        return int(bool(unknown.keys))

    def freedom(self, unknown: Unknown, problem: Problem, units: Units, state: State) -> Scalar:
        """The degrees of freedom of each of those, on the host or under a trace."""
        return 1.0

    def constraint_count(self, unknown: Unknown) -> int:
        """How many degrees of freedom it leaves to an intercept."""
        return 0

    def constant_domains(self, unknown: Unknown) -> dict[str, Domain]:
        """For those of its `Problem.constants` that change with the response's units, how."""
        return {}

    def to_user(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        """An entry of a state in the user's units, as it is saved. The map must be affine."""
        return units.value_to_user(unknown.domain, value)

    def to_standard(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        """The inverse of `to_user`."""
        return units.value_to_standard(unknown.domain, value)

    def reported(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        """An entry of a state as `Fit.params` has it."""
        return self.to_user(unknown, value, units)

    def reported_jacobian(self, unknown: Unknown, value: np.ndarray, units: Units) -> Any:
        """That of `reported`, between flat arrays, on the host. It may be sparse."""
        units = units._replace(center=0.0)  # a far centre would cost digits
        steps = np.eye(value.size).reshape(-1, *value.shape)
        moves = self.to_user(unknown, steps, units) - self.to_user(unknown, np.zeros(value.shape), units)
        return moves.reshape(value.size, -1).T

    def recorded(self, unknown: Unknown, value: AnyArray, units: Units) -> dict[str, AnyArray]:
        """What a batch keeps of each series beside `to_user`, where that is not what it shows."""
        return {}

    def from_reported(self, unknown: Unknown, values: dict[str, np.ndarray], units: Units) -> np.ndarray:
        """An entry of a state, from what a user gave under some of its keys. A wrong value raises `ModelError`."""
        checked = {key: self.checked(unknown, key, value, units) for key, value in values.items()}
        return np.asarray(self.to_standard(unknown, unknown.link.joined(unknown, checked), units))

    def checked(self, unknown: Unknown, key: str, value: np.ndarray, units: Units) -> np.ndarray:
        """One of those values, normalised if need be."""
        domain = domains.REAL if unknown.on_link_scale else unknown.domain
        if not np.all(inside := domain.contains(value)):
            raise ModelError(f"Each value of {key!r} must be {domain.description}; got {value[~inside].flat[0]:g}.")
        return value

    def from_function(self, function: Callable[..., ArrayLike], *grids: np.ndarray) -> ArrayLike:
        """Its values, where a user gives a function of its grids."""
        return function(*np.meshgrid(*grids, indexing="ij"))

    def axes(self, unknown: Unknown) -> dict[str, tuple[str, ...]]:
        """If it belongs to no term and has no grid: the axes of its entry in `Fit.params`, with their labels."""
        return {}

    def lines(self, unknown: Unknown) -> dict[str, tuple[int, ...]]:
        """For such an entry, the names and places of the numbers that a table lists."""
        return {}
