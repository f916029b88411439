"""`Mixing`: a parameter that is random from row to row. Its unknown holds a probability for each grid point."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from semimix_jax.core.distribution import STATIC, Distribution
from semimix_jax.core.evaluation import Evaluation, parameters_of
from semimix_jax.core.parametrisation import Needs, check_density
from semimix_jax.core.problem import Problem, State
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Guess, Unknown
from semimix_jax.domains import Domain
from semimix_jax.errors import ModelError, check_count, is_number
from semimix_jax.numerics.arrays import AnyArray, ByRow, Scalar
from semimix_jax.numerics.safe import namespace
from semimix_jax.numerics.tails import Tails
from semimix_jax.terms.base import Slot, Term, is_random, windows_in
from semimix_jax.terms.lengths import MAX_GRID
from semimix_jax.terms.local import axis_of

if TYPE_CHECKING:
    from semimix_jax.compiler.options import Options
    from semimix_jax.compiler.program import Program
    from semimix_jax.families.base import Family
    from semimix_jax.labels.grouped import GroupLabelling
    from semimix_jax.language.mixture import Mixture


RANDOM = "random intercept"
MIDDLE = "/middle"  # among the constants: that of a random intercept's interval
_CAUTION = 1.5


@dataclass(frozen=True)
class Mixing(Term):
    """A parameter that is random from row to row, with an unknown density. `Grouped` rows share one draw.

    Args:
        lower: The lower end of the density's interval. In a sum, where it is the intercept, that is on the link scale.
        upper: The upper end.
        grid: How many evenly spaced points the density is given at.

    Example:
        ```python
        spells = sm.Mixture({"illness": sm.Poisson(rate=sm.Mixing(0, 25))})
        ```
    """

    lower: float
    upper: float
    grid: int = 200

    _is_formula = False
    _is_random = True
    _is_smoothed = True
    _needs = Needs(
        ("near-mle", "npmle", "predictive-recursion"),
        reason="a parameter has an unknown mixing density",
        obstacle="there is a Mixing",
    )

    def __post_init__(self) -> None:
        if not (is_number(self.lower) and is_number(self.upper) and self.lower < self.upper):
            raise ModelError(f"Mixing needs finite ends with lower < upper; got {self.lower!r}, {self.upper!r}.")
        check_count("The grid of a Mixing", self.grid, 2, MAX_GRID)
        for name, kind in (("lower", float), ("upper", float), ("grid", int)):
            object.__setattr__(self, name, kind(getattr(self, name)))

    def __str__(self) -> str:
        return f"random, with an unknown density on [{self.lower:g}, {self.upper:g}]"

    @property
    def _label(self) -> str:
        return RANDOM

    def _for_parameter(self, label: str, domain: Domain) -> Term:
        if not domain.lower <= self.lower < self.upper <= domain.upper:
            raise ModelError(
                f"{label} must be {domain.description}, so it cannot range over [{self.lower:g}, {self.upper:g}]. "
                "Narrow the interval."
            )
        return self

    def _check_among(self, components: Mapping[str, Family], weights: object) -> None:
        forms = {f"{n}.{p}": form for n, f in components.items() for p, form in f.forms.items()}
        random = [key for key, form in forms.items() if is_random(form)]
        if is_random(weights):
            raise ModelError("Random weights average out, so they are not identifiable. Leave the Mixing out of them.")
        if len(random) > 1:
            raise ModelError(
                f"A model can have one Mixing, and {random[0]} has it. Give {random[1]} another form, such as a "
                "constant or a column."
            )
        if sum(family.support != "zero" for family in components.values()) > 1 or any(
            f.unknown_density for f in components.values()
        ):
            raise ModelError(
                f"The mixing density of {random[0]} can absorb other components. Keep only a Zero() beside it."
            )
        windows = windows_in([weights, *forms.values()])
        if any(axis_of(window).is_estimated for window in windows):
            raise ModelError("No estimator covers an Index beside a Mixing. Use Linear, or a Local for each column.")

    def _declare(self, slot: Slot, model: Mixture) -> dict[Hashable, Unknown]:
        return {slot.name: replace(slot.unknown(Mixing(0, 1)), scored=False)}

    def _constants(self, unknown: Unknown, model: Mixture, units: Units, options: Options) -> dict[str, Scalar]:
        if unknown.base is None:
            return {}
        grid = self._declared_grid(unknown, model)
        return {MIDDLE: (grid[0] + grid[-1]) / 2}

    def _constant_domains(self, unknown: Unknown) -> dict[str, Domain]:
        return {MIDDLE: unknown.domain}

    def _start(self, unknown: Unknown, problem: Problem, guess: Guess) -> State:
        return {}  # the first guess shapes the estimate, so it belongs to the problem

    def _to_user(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        return value / units.mixing_widths

    def _to_standard(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        return value * units.mixing_widths

    def _freedom(self, unknown: Unknown, program: Program, state: State) -> Scalar:
        """A place and a mass for each mode."""
        xp = namespace(state[unknown.name])
        heights = xp.pad(self._to_user(unknown, state[unknown.name], program.units), 1)
        inner = heights[1:-1]
        is_mode = (inner > heights[:-2]) & (inner >= heights[2:]) & (inner > 1e-3 * heights.max())
        return xp.maximum(2.0 * is_mode.sum() - (program.method == "npmle"), 1.0)

    def _constraint_count(self, unknown: Unknown) -> int:
        return int(unknown.base is not None)  # it takes the place of the sum's intercept

    def _declared_grid(self, unknown: Unknown, model: Mixture) -> np.ndarray:
        declared = cast(Mixing, model.forms[unknown.name])
        return np.linspace(declared.lower, declared.upper, declared.grid)

    def _checked(self, unknown: Unknown, key: str, value: np.ndarray, units: Units) -> np.ndarray:
        check_density(key, value)
        return value / (value @ units.mixing_widths)

    def _distribution(
        self, unknown: Unknown, evaluation: Evaluation, component: int, values: dict[str, ByRow]
    ) -> Distribution:
        structure, ((_, name),) = evaluation.structure, unknown.uses
        family, nodes = structure.families[component], evaluation.problem.mixing.nodes
        if unknown.domain.open_below:  # the grid is moved just inside
            nodes = jnp.maximum(nodes, unknown.domain.lower + 1e-3 * (nodes[1] - nodes[0]))
        link = family.domains[name] if unknown.base else None
        params = parameters_of(structure, component, values)
        alone = Mixed(family, params, name, link, nodes, evaluation.state[unknown.name])
        return alone if evaluation.links is None else MixedInGroups.of(alone, evaluation, component)

    def _density(self, unknown: Unknown, key: str, program: Program, state: State, at: ByRow) -> ByRow:
        nodes = program.units.value_to_user(unknown.domain, program.problem.mixing.nodes)
        slack = 1e-6 * (nodes[-1] - nodes[0])
        inside = (at >= nodes[0] - slack) & (at <= nodes[-1] + slack)
        return inside * jnp.interp(at, nodes, self._to_user(unknown, state[unknown.name], program.units))


def mixing_widths(model: Mixture) -> np.ndarray | None:
    """The trapezoid rule's weights, which turn a density on the grid into probabilities."""
    if (form := next((form for form in model.forms.values() if isinstance(form, Mixing)), None)) is None:
        return None
    widths = np.full(form.grid, (form.upper - form.lower) / (form.grid - 1))
    widths[[0, -1]] /= 2
    return widths


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixed(Distribution):
    """A component with one parameter that takes the values `nodes` with probabilities `masses`.

    With a `link` the nodes are intercepts, and `params` has the parameter at the middle one.
    """

    family: Family = field(metadata=STATIC)
    params: dict[str, Array]
    name: str = field(metadata=STATIC)
    link: Domain | None = field(metadata=STATIC)
    nodes: Array
    masses: Array

    def _at(self, params: dict[str, Array], nodes: Array) -> dict[str, Array]:
        if self.link is not None:
            nodes = self.link.from_real(
                self.link.to_real(params[self.name]) + nodes - (self.nodes[0] + self.nodes[-1]) / 2
            )
        return params | {self.name: nodes}

    @property
    def _at_nodes(self) -> dict[str, Array]:
        return self._at({name: jnp.asarray(value)[..., None] for name, value in self.params.items()}, self.nodes)

    def working_information(self, name: str, score: ByRow, share: ByRow) -> ByRow:
        """Rows differ widely in what they say, and a step that overshoots is not taken back."""
        return _CAUTION * (super().working_information(name, score, share) + score**2) / 2

    def log_kernels(self, y: Array) -> Array:
        """The log kernel of each row at each node."""
        return self.family.log_kernel(y[:, None], **self._at_nodes)

    def _scaled_kernels(self, y: Array) -> tuple[Array, Array]:
        logs = self.log_kernels(y)
        top = jax.lax.stop_gradient(jnp.max(logs, axis=1, where=self.masses > 0, initial=-1e30))
        return jnp.exp(jnp.minimum(logs - top[:, None], 60)), top

    def log_kernel(self, y: Array) -> Array:
        kernels, top = self._scaled_kernels(y)
        return jnp.log(jnp.maximum(kernels @ self.masses, 1e-37)) + top

    def posterior(self, y: Array) -> Float[Array, "rows nodes"]:
        joint = self._scaled_kernels(y)[0] * self.masses
        return joint / joint.sum(axis=1, keepdims=True)

    def posterior_mean(self, y: Array) -> Array:
        return self.posterior(y) @ self.nodes

    def mean(self) -> Array:
        return jnp.sum(self.family.expectation(**self._at_nodes) * self.masses, axis=-1)

    def cdf(self, y: Array) -> Array:
        return jnp.vecdot(self.family.cdf(y[:, None], **self._at_nodes), self.masses)

    def tails(self, y: Array) -> Tails:
        return Tails(*(jnp.vecdot(tail, self.masses) for tail in self.family._tails(y[:, None], **self._at_nodes)))

    def draw(self, key: Array, size: tuple[int, ...]) -> Array:
        node_key, key = jax.random.split(key)
        return self.family.sample(key, size, **self._at(self.params, self._drawn_nodes(node_key, size)))

    def _drawn_nodes(self, key: Array, size: tuple[int, ...]) -> Array:
        return jax.random.choice(key, self.nodes, size, p=self.masses)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MixedInGroups(Mixed):
    """The same where the rows of a group share the node.

    Attributes:
        earlier: The log-likelihood of each node from a row's earlier ones, up to a constant; and `whole`, from all.
    """

    groups: Int[Array, " rows"]
    earlier: Float[Array, "rows nodes"]
    whole: Float[Array, "rows nodes"]

    @classmethod
    def of(cls, alone: Mixed, evaluation: Evaluation, component: int) -> MixedInGroups:
        here = alone.at(parameters_of(evaluation.structure, component, evaluation.values))
        logs, labelling = (
            here.log_kernels(evaluation.responses[component]).T,
            cast("GroupLabelling", evaluation._labelling),
        )
        earlier, whole = labelling.earlier(logs).T, labelling.pooled(logs).T
        return cls(**vars(alone), groups=evaluation.links.groups, earlier=earlier, whole=whole)

    def _given(self, logs: Float[Array, "rows nodes"]) -> tuple[ByRow, Float[Array, "rows nodes"]]:
        """The log of the mean likelihood over the nodes, and their posterior masses."""
        top = jax.lax.stop_gradient(jnp.max(logs, axis=1, where=self.masses > 0, initial=-1e30))
        joint = self.masses * jnp.exp(jnp.minimum(logs - top[:, None], 60))
        total = jnp.maximum(joint.sum(axis=1), 1e-37)
        return jnp.log(total) + top, joint / total[:, None]

    def log_kernel(self, y: Array) -> Array:
        """Given the earlier rows, so that a group's total is its own."""
        return self._given(self.earlier + self.log_kernels(y))[0] - self._given(self.earlier)[0]

    def log_smooth(self, y: Array) -> Array:
        """What EM maximises. Its score is the group's, shared among the rows."""
        masses = self.posterior(y)
        return jnp.sum(masses * jnp.where(masses > 0, self.log_kernels(y), 0), axis=1)

    def given_earlier_rows(self) -> Mixed:
        return Mixed(self.family, self.params, self.name, self.link, self.nodes, self._given(self.earlier)[1])

    def posterior(self, y: Array) -> Float[Array, "rows nodes"]:
        return self._given(self.whole)[1]

    def working_information(self, name: str, score: ByRow, share: ByRow) -> ByRow:
        """That of EM's step, where the family gives it. In a few groups, squared scores can be far from it."""
        if (information := self.family.information(**self._at_nodes).get(name)) is None:
            return super().working_information(name, score, share)
        return jnp.sum(self._given(self.whole)[1] * information, axis=1)

    def _drawn_nodes(self, key: Array, size: tuple[int, ...]) -> Array:
        return super()._drawn_nodes(key, size)[self.groups]
