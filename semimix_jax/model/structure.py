"""What a compiled program knows of a model: its shape, with every number left out.

A `Structure` is the static part of a program, so two fits that share one share their compiled code.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

from semimix_jax.domains import Domain
from semimix_jax.families.base import Family

WEIGHTS = "weights"
INDEX = "index"
BANDWIDTH = "/bandwidth"  # after the name of a kernel estimate
# Among the constants: the gap of a shifted component, a given bandwidth or 0, and the middle of a random intercept.
GAP, GIVEN_BANDWIDTH, MIDDLE = "/gap", "/given bandwidth", "/middle"
OFFSET = "+offset"  # after the name of an unknown, for the total of its offsets among the known columns


@dataclass(frozen=True)
class Unknown:
    """One entry of a state.

    Its axes are: components (weights only), coefficients (with a design), grid points (with a smoother).
    With a design it is on the link scale, and otherwise on the natural one.

    Attributes:
        name: Its key in the state.
        role: A symmetric "density" is profiled out of a Hellinger distance; a "kernel" estimate of one has its
            "bandwidth" beside it. "effects" are those of a shifted component.
        keys: The keys of `Fit.params` it supplies: several for the weights and for a tie.
        uses: The (component, parameter) pairs it fills.
        base: For a smooth or random term of a sum, the name of the unknown that holds the sum's intercept and slopes.
        addends: For such a base, what is added to each of its keys on the link scale: its terms' keys, and its offset.
        tie: The name of the first unknown with the same slopes.
        scored: Whether it is updated by local scoring.
        degree: That of the polynomial fitted in each window.
    """

    name: str
    role: Literal["parameter", "weights", "term", "index", "mixing", "density", "kernel", "bandwidth", "effects"]
    domain: Domain
    keys: tuple[str, ...]
    uses: tuple[tuple[int, str], ...] = ()
    smoother: int | None = None
    design: int | None = None
    base: str | None = None
    addends: tuple[tuple[str, ...], ...] = ()
    tie: str | None = None
    scored: bool = False
    degree: int = 0

    @property
    def is_formula(self) -> bool:
        """Whether it gives each row a value of a parameter or of the weights."""
        return self.role in ("parameter", "weights", "term")

    @property
    def by_component(self) -> bool:
        """Whether its first axis runs over the components."""
        return WEIGHTS in (self.name, self.base)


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
        behaviour: A fingerprint of what users' own families compute.
    """

    names: tuple[str, ...]
    families: tuple[Family, ...]
    unknowns: tuple[Unknown, ...]
    alike: tuple[tuple[int, ...], ...]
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
        return next((unknown for unknown in self.unknowns if key in unknown.keys), None)

    def base_of(self, unknown: Unknown) -> Unknown:
        """The unknown that a term is added to; any other is its own."""
        return next((other for other in self.unknowns if other.name == unknown.base), unknown)

    @property
    def is_local_constant(self) -> bool:
        """Whether the papers' formulas apply: plain curves in at most one covariate, and no unknown density."""
        plain = all(u.role in ("parameter", "weights") and not u.degree for u in self.unknowns)
        return plain and len(self.smoothers) <= 1 and bool(self.unknowns)

    def owned_by(self, component: int) -> tuple[Unknown, ...]:
        """The parameters that a component shares with no other."""
        return tuple(u for u in self.formulas if [c for c, _ in u.uses] == [component])

    def with_role(self, role: str) -> Unknown | None:
        return next((unknown for unknown in self.unknowns if unknown.role == role), None)

    @cached_property
    def formulas(self) -> tuple[Unknown, ...]:
        return tuple(unknown for unknown in self.unknowns if unknown.is_formula)

    @cached_property
    def shapes(self) -> tuple[Unknown, ...]:
        """The unknowns that describe a distribution, and that a sweep updates."""
        return tuple(unknown for unknown in self.unknowns if unknown.role in ("kernel", "bandwidth", "effects"))

    def shape_of(self, component: int) -> Unknown | None:
        """The unknown distribution in a component, if it has one."""
        own = (u for u in self.unknowns if not u.is_formula and any(c == component for c, _ in u.uses))
        return next(own, None)

    @cached_property
    def smoothers(self) -> tuple[int, ...]:
        return tuple(sorted({u.smoother for u in self.formulas if u.smoother is not None}))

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
    def labels_are_seen(self) -> bool:
        """Whether each row's component can be read off its response."""
        return len(self.names) == 1 or (len(self.spread_out) == 1 and not self.is_discrete)

    @property
    def labels_can_swap(self) -> bool:
        """Whether separate fits at neighbouring grid points could exchange two components."""
        return len({c for u in self.formulas if u.smoother is not None for c, _ in u.uses}) > 1

    def localised(self) -> "Structure":
        """The same model with every global unknown made local in the first smoother."""
        unknowns = tuple(u if u.smoother is not None else replace(u, smoother=0) for u in self.unknowns)
        return replace(self, unknowns=unknowns)
