"""What compiled code asks of a family: functions of the response and of the parameters' values."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.domains import Domain
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.quadrature import count_nodes, real_nodes
from semimix_jax.numerics.tails import Tails

# One value per row, or a pair (a, b) of stacks of such values that stands for every product a[j] · b[k].
Statistic: TypeAlias = Array | tuple[Array, Array]


class ClosedForm(NamedTuple):
    """An M-step that depends on the rows only through weighted totals.

    Attributes:
        statistics: `(y, x, **held)` to the statistics to total. `held` has the parameters that are not being
            updated, and `x` the predictors, one row per coefficient, or None.
        solve: The totals, in the same order, to the new value of each updated parameter.
    """

    statistics: Callable[..., Sequence[Statistic]]
    solve: Callable[..., dict[str, Array]]


class FamilyFunctions:
    """`Family` adds the declaration to these, and describes the attributes."""

    support: ClassVar[Literal["real", "positive", "counts", "zero"]] = "real"
    linear_in_response: ClassVar[bool] = False
    unknown_density: ClassVar[bool] = False
    scoring_stride: ClassVar[float] = 1.0
    domains: ClassVar[Mapping[str, Domain]] = {}

    def parameter_that(self, trait: str) -> str | None:
        """Find the location or the spread among the parameters.

        Args:
            trait: `"shifts"` for a parameter that shifts with the response, or `"is_spread"`.

        Returns:
            The name of the first parameter whose domain has that trait, or None.
        """
        return next((name for name, domain in self.domains.items() if getattr(domain, trait)), None)

    def log_density(self, y: Array, *args: Any, **params: Any) -> Array:
        """The log density or mass at `y`. Every family with a known shape must define it.

        Args:
            y: The responses.
            *args: Never passed. It lets an override name its parameters.
            **params: Every parameter by name, as arrays that broadcast.

        Returns:
            A value for each response.
        """
        raise NotImplementedError

    def sample(self, key: Array, size: tuple[int, ...], /, *args: Any, **params: Any) -> Array:
        """Draw responses. Every family with a known shape must define it.

        Args:
            key: A JAX random key.
            size: The shape of the result, to which the parameters broadcast.
            *args: Never passed. It lets an override name its parameters.
            **params: Every parameter by name, as arrays that broadcast.

        Returns:
            An array of draws with shape `size`.
        """
        raise NotImplementedError

    def log_kernel(self, y: Array, *args: Any, **params: Any) -> Array:
        """The log density less `log_constant`. This is what iterations evaluate.

        Args:
            y: The responses.
            *args: Never passed. It lets an override name its parameters.
            **params: Every parameter by name, as arrays that broadcast.

        Returns:
            A value for each response; by default, `log_density`.
        """
        return self.log_density(y, **params)

    def log_constant(self, y: Array, *args: Any, **known: Any) -> Array | float:
        """The part of the log density that no unknown affects. It is computed once.

        Args:
            y: The responses.
            *args: Never passed. It lets an override name its parameters.
            **known: The parameters that are known, by name.

        Returns:
            A value for each response, or one for all; by default, 0.
        """
        return 0.0

    def log_smooth(self, y: Array, *args: Any, **params: Any) -> Array:
        """What numerical M-steps maximise: `log_kernel`, with any corner rounded off.

        Args:
            y: The responses.
            *args: Never passed. It lets an override name its parameters.
            **params: Every parameter by name, as arrays that broadcast.

        Returns:
            A value for each response; by default, `log_kernel`.
        """
        return self.log_kernel(y, **params)

    def information(self, *args: Any, **params: Any) -> dict[str, Any]:
        """Roughly the expected information in one row about each parameter, on its link scale.

        It weights the rows of a local scoring step. A parameter that is left out gives all rows one weight.

        Args:
            *args: Never passed. It lets an override name its parameters.
            **params: Every parameter by name, as arrays that broadcast.

        Returns:
            The information by the name of the parameter; by default, an empty dict.
        """
        return {}

    def log_zero_mass(self, *args: Any, **params: Any) -> Array:
        """The log probability of a count of zero.

        Args:
            *args: Never passed. It lets an override name its parameters.
            **params: Every parameter by name, as arrays that broadcast.

        Returns:
            A value for each row of the parameters.
        """
        return self.log_density(jnp.zeros(()), **params)

    def closed_form(self, free: tuple[str, ...], sloped: tuple[str, ...]) -> ClosedForm | None:
        """The M-step for some of the parameters, if it has a closed form.

        Args:
            free: The names of the parameters to update together.
            sloped: Those among them that have predictors.

        Returns:
            The step, or None to leave it to Newton's method, which is the default.
        """
        return None

    def largest(self, *args: Any, **known: Any) -> Any:
        """The greatest possible response.

        Args:
            *args: Never passed. It lets an override name its parameters.
            **known: The parameters that are known, by name.

        Returns:
            A number or a value for each row; or None, the default, if there is no greatest.
        """
        return None

    def guess(self, mean: Array, sd: Array) -> dict[str, Array | float]:
        """Rough values of the parameters, from which a fit starts.

        Args:
            mean: The mean of some responses.
            sd: Their spread.

        Returns:
            A value for each parameter that can be estimated, by name.
        """
        return {
            name: mean if domain.shifts else sd**domain.power if domain.power else domain.from_real(0 * mean)
            for name, domain in self.domains.items()
        }

    def expectation(self, *args: Any, **params: Any) -> Array:
        """The mean of the distribution. By default it comes from `quadrature`.

        Args:
            *args: Never passed. It lets an override name its parameters.
            **params: Every parameter by name, as arrays that broadcast.

        Returns:
            A mean for each row of the parameters.
        """
        return _for_each_row(lambda **one: jnp.vdot(*self.quadrature(**one)), params)

    def cdf(self, y: Array, *args: Any, **params: Any) -> Array:
        """The probability of a response of at most `y`. By default it comes from `quadrature`.

        Args:
            y: The responses.
            *args: Never passed. It lets an override name its parameters.
            **params: Every parameter by name, as arrays that broadcast.

        Returns:
            A probability for each response.
        """

        def below(y: Array, **one: Array) -> Array:
            nodes, mass = self.quadrature(**one)
            if self.support == "counts":
                # A node stands for the counts that are nearer to it than to its neighbours.
                gaps = jnp.pad(jnp.maximum(jnp.diff(nodes), 1), 1, constant_values=1)
                passed = (jnp.floor(y) - nodes + (gaps[:-1] + 1) / 2) / ((gaps[:-1] + gaps[1:]) / 2)
                return jnp.sum(mass * jnp.clip(passed, 0, 1))
            return jnp.interp(y, nodes, jnp.cumsum(mass) - mass / 2)

        return _for_each_row(below, {"y": y, **params})

    def _curvature_bound(self, y: Array, *args: Any, **params: Any) -> dict[str, Array]:
        """For a parameter whose curvature can far exceed `information`: that of a parabola below `log_smooth`.

        The parabola touches it at the parameter's value, so a scoring step with this curvature cannot overshoot.
        """
        return {}

    def _with_fewer_zeros(self, *args: Any, **params: Any) -> dict[str, Array]:
        """Parameters with all but the same distribution of positive counts, whose share is not lost in rounding."""
        return params

    @property
    def _moved_component(self) -> str | None:
        """The component whose shape and units it takes, if it has none of its own."""
        return None

    def _tails(self, y: Array, *args: Any, **params: Any) -> Tails:
        """`cdf` and its complement. A family that can give a small complement with all its digits does so."""
        lower = self.cdf(y, **params)
        return Tails(lower, 1 - lower)

    def contains(self, y: AnyArray, **known: object) -> AnyArray:
        """Which responses are possible. Works on NumPy and JAX arrays.

        Args:
            y: The responses.
            **known: The parameters that are known, by name.

        Returns:
            A boolean for each response.
        """
        if self.support == "zero":
            return y == 0
        if self.support != "counts":
            is_finite = (y > -math.inf) & (y < math.inf)
            return is_finite & ((y > 0) | (self.support == "real"))
        largest = self.largest(**known)
        is_small_enough = y < math.inf if largest is None else y <= largest
        return (y >= 0) & (y.round() == y) & is_small_enough

    def quadrature(self, **params: Array) -> tuple[Array, Array]:
        """Nodes and probabilities that stand for the distribution, at one value of each parameter.

        Args:
            **params: One value of every parameter, by name.

        Returns:
            The nodes, and their probabilities, which sum to one.
        """
        # The draws only place the nodes; the density gives their probabilities.
        draws = jax.lax.stop_gradient(jnp.asarray(self.sample(jax.random.key(0), (64,), **params), float))
        log_density: Callable[[Array], Array] = functools.partial(self.log_density, **params)
        if self.support == "counts":
            largest = self.largest(**params)
            largest = math.inf if largest is None else largest
            nodes, log_widths = count_nodes(draws, log_density, largest)
            log_widths = jnp.where(self.contains(nodes, **params), log_widths, -jnp.inf)
            nodes = jnp.minimum(nodes, largest)
        elif self.support == "positive":
            limit = -0.9 * math.log(jnp.finfo(draws.dtype).tiny)
            log_draws = jnp.clip(jnp.log(draws), -limit, limit)
            logs, log_widths = real_nodes(log_draws, lambda log: log_density(jnp.exp(log)) + log, limit)
            nodes, log_widths = jnp.exp(logs), log_widths + logs
        else:
            nodes, log_widths = real_nodes(draws, log_density)
        nodes, log_widths = jax.lax.stop_gradient((nodes, log_widths))
        return nodes, jax.nn.softmax(log_density(nodes) + log_widths)

    @property
    def label(self) -> str:
        """What formulas call the family."""
        return type(self).__name__


def _for_each_row(function: Callable[..., Array], arguments: dict[str, Array]) -> Array:
    @functools.wraps(function)
    def positional(*values: Array) -> Array:
        return function(**dict(zip(arguments, values)))

    return jnp.vectorize(positional)(*(jnp.asarray(value, float) for value in arguments.values()))


def has_a_corner(family: FamilyFunctions) -> bool:
    """Whether its log density needs rounding off before it has a curvature."""
    return type(family).log_smooth is not FamilyFunctions.log_smooth
