"""What a compiled program knows of a model: its shape, with every number left out.

A `Structure` is the static part of a program, so two fits that share one share their compiled code.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

from semimix_jax.core.family import FamilyFunctions, has_a_corner
from semimix_jax.core.formula import formula_of
from semimix_jax.core.label_rules import LabelRules
from semimix_jax.core.priors import Prior
from semimix_jax.core.unknown import Needs, Parametrisation, Unknown, smoothers_of

WEIGHTS = "weights"
INITIAL = "initial"  # the free chances of a chain's first label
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
        alike: Groups of components that were declared alike, and so can trade labels.
        labels: Which rows share a component.
        index_smoother: The smoother whose covariate is an unknown direction, if there is one.
        behaviour: A fingerprint of what users' own families compute.
    """

    names: tuple[str, ...]
    families: tuple[FamilyFunctions, ...]
    unknowns: tuple[Unknown, ...]
    alike: tuple[tuple[int, ...], ...]
    labels: LabelRules
    index_smoother: int | None
    behaviour: str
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

    @property
    def weights_reach_zero(self) -> bool:
        """Whether a weight can sit at zero with a finite error, as a penalised one cannot."""
        return not any(term.by_component for term in self.penalised)

    @cached_property
    def needs(self) -> tuple[Needs, ...]:
        """The limits that the unknowns put on the estimator."""
        return tuple(unknown.form.needs for unknown in self.unknowns if unknown.form.needs)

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

    @property
    def maximises_likelihood(self) -> bool:
        """Whether nothing but the likelihood sets the unknowns: no kernel, prior, smoothed step or rounded corner."""
        return not (self.smoothers or self.priors or self.shapes or any(map(has_a_corner, self.families)))

    @property
    def can_pool(self) -> bool:
        """Whether rows with equal responses and known values, in the same window, can be added up."""
        is_plain = all(u.is_formula and not u.on_link_scale and not u.scored for u in self.unknowns)
        return is_plain and len(self.smoothers) <= 1 and self.is_rowwise

    @property
    def weights_are_shares(self) -> bool:
        """Whether at the estimate each weight is the share of the rows that its component holds."""
        return self.is_rowwise and all(unknown.is_constant for unknown in self.formulas)

    @cached_property
    def penalised(self) -> tuple[Unknown, ...]:
        """The terms whose penalties the fit tunes."""
        return tuple(unknown for unknown in self.unknowns if unknown.prior)

    @cached_property
    def effects(self) -> tuple[Unknown, ...]:
        """Those of them that are random effects."""
        return tuple(term for term in self.penalised if term.grouping)

    @cached_property
    def splines(self) -> tuple[Unknown, ...]:
        """And the others."""
        return tuple(term for term in self.penalised if not term.grouping)

    @cached_property
    def priors(self) -> tuple[Prior, ...]:
        """Terms that name the same prior share it."""
        names = dict.fromkeys(term.prior for term in self.penalised)
        each = [tuple(term for term in self.penalised if term.prior == name) for name in names]
        return tuple(formula_of(terms[0]).prior(terms) for terms in each)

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
    def has_terms_in_sums(self) -> bool:
        return any(unknown.base is not None for unknown in self.formulas)

    @cached_property
    def shapes(self) -> tuple[Unknown, ...]:
        """The unknowns that describe a distribution, and that a sweep updates."""
        return tuple(unknown for unknown in self.unknowns if unknown.form.sweep_step is not None)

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
