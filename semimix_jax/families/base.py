"""The base class of component distributions."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

from semimix_jax.core.unknown import Unknown
from semimix_jax.domains import Domain
from semimix_jax.errors import ModelError, check_choice, is_number
from semimix_jax.methods.hellinger.density import declare_density
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.quadrature import count_nodes, real_nodes
from semimix_jax.numerics.tails import Tails
from semimix_jax.terms.base import Form, Term, is_known
from semimix_jax.terms.constant import Global
from semimix_jax.terms.index import Index

if TYPE_CHECKING:
    from semimix_jax.language.mixture import Mixture

# One value per row, or a pair (a, b) of stacks of such values that stands for every product a[j] · b[k].
Statistic: TypeAlias = Array | tuple[Array, Array]
# A known parameter: its form in a declaration, and its values once there are rows.
Known = TypeVar("Known")


class ClosedForm(NamedTuple):
    """An M-step that depends on the rows only through weighted totals.

    Attributes:
        statistics: `(y, x, **held)` to the statistics to total. `held` has the parameters that are not being
            updated, and `x` the predictors, one row per coefficient, or None.
        solve: The totals, in the same order, to the new value of each updated parameter.
    """

    statistics: Callable[..., Sequence[Statistic]]
    solve: Callable[..., dict[str, Array]]


def parameter(domain: Domain, *, default: object = Global()) -> Any:
    """Declare a parameter of a `Family`, with the values it may take. It is global unless given.

    Args:
        domain: The values that it may take: one of those in `domains`, or a `Domain` of your own.
        default: Its form where the user gives none. `dataclasses.MISSING` makes it required.

    Returns:
        A dataclass field, to assign in the body of the family.

    Example:
        ```python
        class Exponential(sm.Family):
            rate: sm.Form = sm.parameter(sm.domains.POSITIVE)

        Exponential().forms, Exponential(rate=sm.Linear("age")).forms
        ```
    """
    return dataclasses.field(default=default, metadata={"domain": domain})


@dataclass_transform(frozen_default=True)
class Family:
    """A component distribution. Subclass it to add your own.

    Declare each parameter with `parameter`, set `support`, and write `log_density` and `sample` with
    `jax.numpy`. Both receive the parameters by name, as arrays that broadcast. The rest is optional.

    Example:
        ```python
        class Exponential(sm.Family):
            rate: sm.Form = sm.parameter(sm.domains.POSITIVE)
            support = "positive"

            def log_density(self, y, rate):
                return jnp.log(rate) - rate * y

            def sample(self, key, size, rate):
                return jax.random.exponential(key, size) / rate
        ```

    Attributes:
        support: `"real"`, `"positive"`, `"counts"`, or `"zero"` for a point mass.
        linear_in_response: Whether the log density is linear in y, up to a term free of unknowns.
            Rows known to come from such a family can be replaced by their mean.
        unknown_density: Whether the shape of the density is itself estimated.
        scoring_stride: The share of a scoring or Newton step to take, if the curvature can far exceed `information`.
    """

    support: ClassVar[Literal["real", "positive", "counts", "zero"]] = "real"
    linear_in_response: ClassVar[bool] = False
    unknown_density: ClassVar[bool] = False
    scoring_stride: ClassVar[float] = 1.0
    domains: ClassVar[Mapping[str, Domain]] = {}

    def __init_subclass__(cls) -> None:
        annotations = dict(cls.__annotations__)
        for name, value in vars(cls).items():
            if isinstance(value, dataclasses.Field):
                annotations.setdefault(name, Form)
        cls.__annotations__ = annotations
        declared: Any = dataclasses.dataclass(frozen=True)(cls)
        cls.domains = {f.name: f.metadata["domain"] for f in dataclasses.fields(declared) if f.metadata}
        check_choice("support", cls.support, ("real", "positive", "counts", "zero"))
        for helper, method in {"_tails": "cdf", "_with_fewer_zeros": "cdf", "_curvature_bound": "log_smooth"}.items():
            if method in vars(cls) and helper not in vars(cls):  # a parent's helper would contradict the new method
                setattr(cls, helper, getattr(Family, helper))
        if "weight" in cls.domains:
            raise ModelError(f"{cls.__name__} may not call a parameter 'weight': that names its share of a mixture.")

    def __post_init__(self) -> None:
        for name, domain in self.domains.items():
            label = f"{type(self).__name__}'s {name}"
            object.__setattr__(self, name, _checked_form(label, getattr(self, name), domain))

    @property
    def forms(self) -> dict[str, Form]:
        """Each parameter's form, by name."""
        return {name: getattr(self, name) for name in self.domains}

    @property
    def label(self) -> str:
        """What formulas call the family."""
        return type(self).__name__

    def parameter_that(self, trait: str) -> str | None:
        """Find the location or the spread among the parameters.

        Args:
            trait: `"shifts"` for a parameter that shifts with the response, or `"is_spread"`.

        Returns:
            The name of the first parameter whose domain has that trait, or None.
        """
        return next((name for name, domain in self.domains.items() if getattr(domain, trait)), None)

    def with_forms(self, **forms: Form) -> Self:
        """A copy with some parameters declared anew.

        Args:
            **forms: The new form of each of those parameters, by name.

        Returns:
            A family of the same class.
        """
        declared: Any = self
        return dataclasses.replace(declared, **forms)

    # Type checkers let an override name its own parameters only if these are `*args: Any, **params: Any`.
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

    def _tails(self, y: Array, *args: Any, **params: Any) -> Tails:
        """`cdf` and its complement. A family that can give a small complement with all its digits does so."""
        lower = self.cdf(y, **params)
        return Tails(lower, 1 - lower)

    @property
    def _wider(self) -> str | None:
        """A family like it with heavier tails, as a user would write it. `Fit.check` advises it."""
        return None

    @property
    def _location(self) -> str | None:
        """The parameter that mainly sets the mean."""
        return self.parameter_that("shifts") or next((name for name, d in self.domains.items() if not d.whole), None)

    @property
    def _spread(self) -> str | None:
        """The one that sets the spread about it, if it has another."""
        others = [name for name, domain in self.domains.items() if not domain.whole and name != self._location]
        return others[-1] if others else None

    @property
    def _moved_component(self) -> str | None:
        """The component whose shape and units it takes, if it has none of its own."""
        return None

    def _check_among(self, name: str, components: Mapping[str, "Family"]) -> None:
        """Raise `ModelError` if the family, under this name, cannot be identified among these components."""

    def _without_numbers(self) -> "Family":
        """The family as compiled code has it. With its numbers, every new value would be a new program."""
        return self.with_forms(**{name: "known" if is_known(form) else Global() for name, form in self.forms.items()})

    def _declare(self, model: "Mixture", component: int) -> dict[Hashable, Unknown]:
        """The part of the state that is its own, and no term's. As `Term._declare`."""
        return declare_density(model, component, getattr(self, "tie", None)) if self.unknown_density else {}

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


def declare_own(family: Family, model: "Mixture", component: int) -> dict[Hashable, Unknown]:
    return family._declare(model, component)


def without_numbers(family: Family) -> Family:
    return family._without_numbers()


def moved_component(family: Family) -> str | None:
    return family._moved_component


def _for_each_row(function: Callable[..., Array], arguments: dict[str, Array]) -> Array:
    @functools.wraps(function)
    def positional(*values: Array) -> Array:
        return function(**dict(zip(arguments, values)))

    return jnp.vectorize(positional)(*(jnp.asarray(value, float) for value in arguments.values()))


def _checked_form(label: str, form: Any, domain: Domain) -> Form:
    if isinstance(form, Index):
        raise ModelError(f"{label} cannot be an Index itself: write Local({form!r}).")
    if domain.whole and not is_known(form):
        raise ModelError(f"{label} cannot be estimated: give a number or a column's name.")
    if isinstance(form, Term):
        return form._for_parameter(label, domain)
    if isinstance(form, str):
        return form
    if domain.whole and is_number(form) and abs(form - round(float(form))) < 1e-9:
        form = round(float(form))  # a count rebuilt from a proportion
    if not is_number(form) or not domain.contains(float(form)):
        shown = f"an array of shape {form.shape}" if getattr(form, "ndim", 0) else repr(form)
        raise ModelError(
            f"{label} must be {domain.description}, a column's name, or a form such as Global() or Local('x'); "
            f"got {shown}."
        )
    return float(form)


def has_a_corner(family: Family) -> bool:
    """Whether its log density needs rounding off before it has a curvature."""
    return type(family).log_smooth is not Family.log_smooth
