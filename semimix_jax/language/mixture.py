"""The declaration of a mixture."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

from semimix_jax import domains
from semimix_jax.errors import ModelError, check_count, is_number
from semimix_jax.families.base import Family
from semimix_jax.labels.base import Labels, WeightSet
from semimix_jax.labels.independent import Independent
from semimix_jax.language.identifiability import check_mixture
from semimix_jax.terms.base import Form, Term, Weights, describe, design_of, parts_of, terms_in, tie_of
from semimix_jax.terms.constant import Global
from semimix_jax.terms.design import Design
from semimix_jax.terms.local import windows_in
from semimix_jax.terms.window import Window

MAX_COMPONENTS = 50


@dataclass(frozen=True, init=False, repr=False)
class Mixture:
    """A mixture of component distributions. It is immutable, holds no data, and prints as its formula.

    Args:
        components: A mapping from name to family, or a sequence of families, named `c0`, `c1`, ...
        weights: `Global()`, `Linear(...)`, `Local(...)`, a sum of terms, or known constants that sum to one.
        labels: Which rows share a component: `Grouped(...)`, `Markov(...)`, or with None no two.

    Attributes:
        names: The names of the components, in order.
        families: Their families.
        weights: The form of the weights, or a tuple of constants.
        labels: As they were given.

    Raises:
        ModelError: If the model is not identifiable or no estimator covers it.

    Example:
        ```python
        season = sm.Local("day_of_year", period=365.25)
        model = sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial(7, prob=season)}, weights=season)
        ```
    """

    names: tuple[str, ...]
    families: tuple[Family, ...]
    weights: Weights
    labels: Labels | None = None

    def __init__(
        self,
        components: Mapping[str, Family] | Sequence[Family],
        weights: Term | Sequence[float] | Mapping[str, float] = Global(),
        labels: Labels | None = None,
    ) -> None:
        named = _named(components)
        if not isinstance(labels, Labels | None):
            column = repr(labels) if isinstance(labels, str) else "'column'"
            raise ModelError(f"labels must be Grouped({column}), Markov({column}) or None; got {labels!r}.")
        object.__setattr__(self, "labels", labels)
        object.__setattr__(self, "names", tuple(named))
        object.__setattr__(self, "families", tuple(named.values()))
        object.__setattr__(self, "weights", _checked_weights(weights, self.names))
        check_mixture(named, self.weights, self._labels)

    @property
    def components(self) -> Mapping[str, Family]:
        """The families, by name."""
        return MappingProxyType(dict(zip(self.names, self.families)))

    @property
    def forms(self) -> dict[str, Form]:
        """The form of every parameter, and of every smooth term of a sum, keyed like `Fit.params`."""
        return dict(self._forms)

    @cached_property
    def _forms(self) -> dict[str, Form]:
        forms: dict[str, Form] = {}
        for position, (name, family) in enumerate(self.components.items()):
            for _, keys, weights, _ in self._weight_sets:
                forms[keys[position]] = weights[position] if isinstance(weights, tuple) else weights
            forms |= {f"{name}.{parameter}": form for parameter, form in family.forms.items()}
        expanded: dict[str, Form] = {}
        for key, form in forms.items():
            expanded[key] = form
            expanded |= {f"{key}[{label}]": part for label, part in parts_of(form).items()}
        return expanded

    @cached_property
    def windows(self) -> tuple[Window, ...]:
        """The distinct smoothers, in order of first use."""
        return tuple(windows_in(self._forms.values()))

    @cached_property
    def _designs(self) -> tuple[Design, ...]:
        return tuple(dict.fromkeys(design for form in self._forms.values() if (design := design_of(form))))

    @property
    def _labels(self) -> Labels:
        return self.labels or Independent()

    @cached_property
    def _weight_sets(self) -> tuple[WeightSet, ...]:
        return self._labels._weight_sets(self.names, self.weights)

    def map_forms(self, change: Callable[[Any], Any]) -> "Mixture":
        """A copy with `change` applied to the form of the weights and of every parameter; in a sum, to each term.

        Args:
            change: It takes a form and gives the one to use in its place. Known weights come to it as one tuple.

        Returns:
            A new mixture, checked like any other.
        """

        def changed(form: Any) -> Any:
            return form._mapped(change) if isinstance(form, Term) else change(form)

        components = {
            name: family.with_forms(**{parameter: changed(form) for parameter, form in family.forms.items()})
            for name, family in self.components.items()
        }
        return Mixture(components, changed(self.weights), self.labels)

    @property
    def formula(self) -> str:
        """The right-hand side of the model, on one line."""
        parts = {n: f"{f.label}({', '.join(f'{n}.{p}' for p in f.domains)})" for n, f in self.components.items()}
        return self._labels._formula(parts)

    def __repr__(self) -> str:
        roles = {key: describe(form) for key, form in self.forms.items()}
        for weights in self._weight_sets if len(self.names) == 1 else ():
            del roles[weights.keys[0]]
        width = max(map(len, roles), default=0)
        return "\n".join([f"y ~ {self.formula}", *(f"  {key:<{width}}  {role}" for key, role in roles.items())])


def _named(components: object) -> dict[str, Family]:
    if isinstance(components, Family):
        components = [components]
    if isinstance(components, str) or not isinstance(components, Mapping | Sequence):
        raise ModelError("Components must be a list of families or a mapping from name to family.")
    if not isinstance(components, Mapping):
        components = {f"c{position}": family for position, family in enumerate(components)}
    check_count("The number of components", len(components), 1, MAX_COMPONENTS)
    for name, family in components.items():
        if not isinstance(name, str) or not name:
            raise ModelError(f"A component's name must be non-empty text; got {name!r}.")
        if not isinstance(family, Family):
            hint = f"{family.__name__}()" if isinstance(family, type) else "Gaussian()"
            raise ModelError(f"Component {name!r} must be a family, such as {hint}; got {family!r}.")
    return dict(components)


def _checked_weights(weights: Any, names: tuple[str, ...]) -> Weights:
    if tie_of(weights) is not None:
        raise ModelError("Weights cannot be tied to another parameter. For equal weights, give constants.")
    if isinstance(weights, Labels):
        raise ModelError(f"The second argument of a Mixture is its weights. Write labels={weights!r}.")
    if isinstance(weights, Term) and not weights._is_random:
        return weights._for_parameter("The weights", domains.PROBABILITY) if len(names) > 1 else (1.0,)
    if isinstance(weights, Mapping) and set(weights) == set(names):
        weights = [weights[name] for name in names]
    values = list(weights) if hasattr(weights, "__len__") and getattr(weights, "ndim", 1) == 1 else []
    valid = len(values) == len(names) and all(is_number(value) and value >= 0 for value in values)
    if not valid or not math.isclose(sum(values), 1, abs_tol=1e-6):
        raise ModelError(
            f"weights must be Global(), Linear(...), Local(...), or {len(names)} non-negative constant(s) "
            f"that sum to 1; got {weights!r}."
        )
    return tuple(float(value) for value in values)


def labels_of(model: Mixture) -> Labels:
    """Which rows share a component."""
    return model._labels


def weight_sets_of(model: Mixture) -> tuple[WeightSet, ...]:
    """The weights; or for a chain, their copy after each label, and any chances of the first."""
    return model._weight_sets


def designs_of(model: Mixture) -> tuple[Design, ...]:
    """The distinct designs, in the order of `Rows.designs`."""
    return model._designs


def lengths_in(model: Mixture, column: str) -> set[tuple[str, object]]:
    """The settings that are in a column's units, each with what it is."""
    terms = terms_in(model.forms.values())
    return {(what, value) for term in terms for name, what, value in term._lengths if name == column}
