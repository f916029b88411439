"""What a compiled program knows of a model: its shape, with every number left out.

A `Structure` is the static part of a program, so two fits that share one share their compiled code.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple

from semimix_jax.core.em_rules import EMRules
from semimix_jax.core.parametrisation import Needs, Parametrisation
from semimix_jax.core.unknown import Unknown, smoothers_of

if TYPE_CHECKING:
    from semimix_jax.core.priors import Prior
    from semimix_jax.families.base import Family
    from semimix_jax.labels.base import Labels

WEIGHTS = "weights"
INITIAL = "initial"  # the free chances of a chain's first label
INDEX = "index"
OFFSET = "+offset"  # after the name of an unknown, for the total of its offsets among the known columns


class Reduction(NamedTuple):
    """How counts shrink to a few cells before iterating.

    Rows that agree in every known column form a pattern. `"pooled"` keeps three totals per pattern: zeros,
    other rows, and their sum. `"tabulated"` keeps the weight of each of `levels` responses.
    """

    kind: Literal["pooled", "tabulated"]
    patterns: int
    levels: int = 0
    covers_support: bool = True


@dataclass(frozen=True)
class Structure:
    """Components, unknowns and how the data may be reduced.

    Attributes:
        priors: Those of the penalised terms.
        alike: Groups of components that were declared alike, and so can trade labels.
        labels: Which rows share a component.
        index_smoother: The smoother whose covariate is an unknown direction, if there is one.
        behaviour: A fingerprint of what users' own families compute.
    """

    names: tuple[str, ...]
    families: tuple[Family, ...]
    unknowns: tuple[Unknown, ...]
    alike: tuple[tuple[int, ...], ...]
    labels: Labels
    index_smoother: int | None
    behaviour: str
    priors: tuple[Prior, ...] = ()
    reduction: Reduction | None = None

    @cached_property
    def _hash(self) -> int:
        return hash((len(self.names), len(self.unknowns), self.alike))

    def __hash__(self) -> int:
        # Every call of compiled code hashes this. Leaving out text keeps the value the same in other processes.
        return self._hash

    def key(self, component: int, parameter: str) -> str:
        return f"{self.names[component]}.{parameter}"

    def supplier(self, key: str) -> Unknown | None:
        """The unknown behind a key of `Fit.params`."""
        return next((unknown for unknown in self.entries if key in unknown.keys), None)

    def base_of(self, unknown: Unknown) -> Unknown:
        """The unknown that a term is added to; any other is its own."""
        return next((other for other in self.unknowns if other.name == unknown.base), unknown)

    @property
    def is_rowwise(self) -> bool:
        """Whether each row has a label of its own."""
        return self.labels._is_rowwise

    @property
    def is_local_constant(self) -> bool:
        """Whether the papers' formulas apply: plain curves in at most one covariate, and no unknown density."""
        plain = self.is_rowwise and all(u.is_formula and u.base is None and not u.degree for u in self.unknowns)
        return plain and len(self.smoothers) <= 1 and bool(self.unknowns)

    def owned_by(self, component: int) -> tuple[Unknown, ...]:
        """The parameters that a component shares with no other."""
        return tuple(u for u in self.formulas if [c for c, _ in u.uses] == [component])

    def following(self, component: int) -> tuple[Unknown, ...]:
        """In a chain, the terms of the weights that apply after a component."""
        return tuple(unknown for unknown in self.formulas if unknown.origin == component)

    def stride(self, unknowns: Iterable[Unknown]) -> float:
        """The share of a scoring or Newton step that these unknowns may take."""
        return min((self.families[c].scoring_stride for u in unknowns for c, _ in u.uses), default=1.0)

    def find(self, kind: type[Parametrisation]) -> Unknown | None:
        """The first unknown of a kind, for what exists for that kind alone: its checks, panel or kind of `Fit`."""
        return next((unknown for unknown in self.unknowns if isinstance(unknown.form, kind)), None)

    @property
    def weight_sets(self) -> tuple[Unknown, ...]:
        """The unknown of each set of weights, of which a chain has several; for a sum, its intercept and slopes."""
        return tuple(unknown for unknown in self.formulas if unknown.by_component and unknown.base is None)

    @cached_property
    def weights(self) -> Unknown | None:
        """The unknown that gives the weights, unless they follow a chain; for a sum, its intercept and slopes."""
        return next((unknown for unknown in self.unknowns if unknown.name == WEIGHTS), None)

    @cached_property
    def needs(self) -> tuple[Needs, ...]:
        """The limits that the unknowns put on the estimator."""
        return tuple(unknown.form._needs for unknown in self.unknowns if unknown.form._needs)

    @cached_property
    def em_rules(self) -> EMRules:
        return next((unknown.form._em_rules for unknown in self.unknowns if unknown.form._em_rules), EMRules())

    @cached_property
    def formulas(self) -> tuple[Unknown, ...]:
        """The unknowns that give each row a value of a parameter or of the weights."""
        return tuple(unknown for unknown in self.unknowns if unknown.is_formula)

    @cached_property
    def curves(self) -> tuple[Unknown, ...]:
        return tuple(unknown for unknown in self.formulas if unknown.is_curve)

    @cached_property
    def global_formulas(self) -> tuple[Unknown, ...]:
        return tuple(unknown for unknown in self.formulas if not unknown.is_curve)

    @cached_property
    def densities(self) -> tuple[Unknown, ...]:
        """The unknown distributions of components."""
        return tuple(unknown for unknown in self.unknowns if unknown.uses and not unknown.is_formula)

    @property
    def has_only_formulas(self) -> bool:
        return all(unknown.is_formula for unknown in self.unknowns)

    @property
    def is_parametric(self) -> bool:
        """Whether it has no kernels and no unknown density."""
        return self.has_only_formulas and not self.smoothers

    @cached_property
    def penalised(self) -> tuple[Unknown, ...]:
        """The terms whose penalties the fit tunes."""
        return tuple(unknown for unknown in self.unknowns if unknown.is_penalised)

    @cached_property
    def effects(self) -> tuple[Unknown, ...]:
        """Those of them that are random effects."""
        return tuple(term for term in self.penalised if term.grouping)

    @cached_property
    def splines(self) -> tuple[Unknown, ...]:
        """And the others."""
        return tuple(term for term in self.penalised if not term.grouping)

    def prior_of(self, unknown: Unknown) -> Prior | None:
        return next((prior for prior in self.priors if unknown in prior.terms), None)

    def fitted_with(self, unknown: Unknown) -> tuple[Unknown, ...]:
        """The unknown, among any terms that share its prior."""
        prior = self.prior_of(unknown)
        return (unknown,) if prior is None else prior.terms

    def with_priors(self, unknowns: Iterable[Unknown]) -> tuple[Unknown, ...]:
        """Some unknowns, with the entries of each prior after the last of its terms."""
        following = {prior.terms[-1]: prior.entries for prior in self.priors}
        return tuple(entry for unknown in unknowns for entry in (unknown, *following.get(unknown, ())))

    @cached_property
    def entries(self) -> tuple[Unknown, ...]:
        """All that a state holds, in the order of `Fit.params`."""
        return self.with_priors(self.unknowns)

    @property
    def of_priors(self) -> tuple[Unknown, ...]:
        """Those of them that are no unknowns, but belong to a prior."""
        return tuple(entry for prior in self.priors for entry in prior.entries)

    @property
    def has_groupings(self) -> bool:
        return any(unknown.grouping for unknown in self.unknowns)

    @property
    def has_terms_in_sums(self) -> bool:
        return any(unknown.base is not None for unknown in self.formulas)

    @cached_property
    def shapes(self) -> tuple[Unknown, ...]:
        """The unknowns that describe a distribution, and that a sweep updates."""
        return tuple(unknown for unknown in self.unknowns if unknown.sweep_step is not None)

    def density_of(self, component: int) -> Unknown | None:
        """The unknown distribution in a component, if it has one."""
        return next((u for u in self.densities if any(c == component for c, _ in u.uses)), None)

    @cached_property
    def smoothers(self) -> tuple[int, ...]:
        return smoothers_of(self.unknowns)

    @cached_property
    def atom(self) -> int | None:
        """The position of the point mass at zero, if there is one."""
        return next((c for c, family in enumerate(self.families) if family.support == "zero"), None)

    @cached_property
    def spread_out(self) -> tuple[int, ...]:
        """The components other than the point mass."""
        return tuple(c for c in range(len(self.names)) if c != self.atom)

    @property
    def is_discrete(self) -> bool:
        return any(family.support == "counts" for family in self.families)

    @property
    def labels_are_observed(self) -> bool:
        """Whether each row's component can be read off its response."""
        return len(self.names) == 1 or (len(self.spread_out) == 1 and not self.is_discrete)

    @property
    def labels_can_swap(self) -> bool:
        """Whether separate fits at neighbouring grid points could exchange two components."""
        return len({c for u in self.curves for c, _ in u.uses}) > 1
