"""A mixing density as compiled code has it, and the distribution of a component that has one."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from semimix_jax.core.distribution import STATIC, Distribution
from semimix_jax.core.evaluation import Evaluation, UnknownDensity, check_density, parameters_of
from semimix_jax.core.family import FamilyFunctions
from semimix_jax.core.problem import Problem, State
from semimix_jax.core.units import Units
from semimix_jax.core.unknown import Needs, Unknown
from semimix_jax.domains import Domain
from semimix_jax.labels.grouped import GroupLabelling
from semimix_jax.numerics.arrays import AnyArray, ByRow, Scalar
from semimix_jax.numerics.safe import namespace
from semimix_jax.numerics.tails import Tails
from semimix_jax.terms.sum import MIDDLE

_CAUTION = 1.5


@dataclass(frozen=True)
class MixingDensity(UnknownDensity):
    """A probability for each grid point. Its first guess shapes the estimate, so that belongs to the problem."""

    is_random = has_fitted_freedom = True
    is_smoothed = True
    needs = Needs(
        ("near-mle", "npmle", "predictive-recursion"),
        reason="a parameter has an unknown mixing density",
        obstacle="there is a Mixing",
    )

    def constant_domains(self, unknown: Unknown) -> dict[str, Domain]:
        return {MIDDLE: unknown.domain}

    def to_user(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        return value / units.mixing_widths

    def to_standard(self, unknown: Unknown, value: AnyArray, units: Units) -> AnyArray:
        return value * units.mixing_widths

    def freedom(self, unknown: Unknown, problem: Problem, units: Units, state: State) -> Scalar:
        """A place and a mass for each mode."""
        xp = namespace(state[unknown.name])
        heights = xp.pad(self.to_user(unknown, state[unknown.name], units), 1)
        inner = heights[1:-1]
        is_mode = (inner > heights[:-2]) & (inner >= heights[2:]) & (inner > 1e-3 * heights.max())
        return xp.maximum(2.0 * is_mode.sum(), 1.0)

    def constraint_count(self, unknown: Unknown) -> int:
        return int(unknown.base is not None)  # it takes the place of the sum's intercept

    def checked(self, unknown: Unknown, key: str, value: np.ndarray, units: Units) -> np.ndarray:
        check_density(key, value)
        return value / (value @ units.mixing_widths)

    def distribution(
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

    def density(self, unknown: Unknown, key: str, evaluation: Evaluation, units: Units, at: ByRow) -> ByRow:
        nodes = units.value_to_user(unknown.domain, evaluation.problem.mixing.nodes)
        slack = 1e-6 * (nodes[-1] - nodes[0])
        inside = (at >= nodes[0] - slack) & (at <= nodes[-1] + slack)
        return inside * jnp.interp(at, nodes, self.to_user(unknown, evaluation.state[unknown.name], units))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixed(Distribution):
    """A component with one parameter that takes the values `nodes` with probabilities `masses`.

    With a `link` the nodes are intercepts, and `params` has the parameter at the middle one.
    """

    family: FamilyFunctions = field(metadata=STATIC)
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
            cast(GroupLabelling, evaluation._labelling),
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
