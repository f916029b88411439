"""`Sum`: terms added on the link scale."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from semimix_jax import domains
from semimix_jax.core.formula import Formula
from semimix_jax.core.problem import Problem
from semimix_jax.core.structure import OFFSET
from semimix_jax.core.unknown import Guess, Unknown
from semimix_jax.errors import ModelError
from semimix_jax.terms.base import Form, Slot, Term, is_random, predictors
from semimix_jax.terms.constant import Global
from semimix_jax.terms.design import Design, Predictors
from semimix_jax.terms.linear import Linear

RANDOM = "random intercept"  # the label of a `Mixing` in a sum
MIDDLE = "/middle"  # among the constants: that of a random intercept's interval


@dataclass(frozen=True, init=False)
class Sum(Term):
    """Terms added on the link scale, with one intercept. Write it with `+`. Each curve is centred over the rows.

    Args:
        *terms: `Linear`, `Spline`, `Random`, `Local` and `Offset` terms. A `Mixing` among them is the intercept.

    Example:
        ```python
        season, trend = sm.Local("day_of_year", period=365.25), sm.Local("year")
        model = sm.Mixture([sm.Poisson(rate=season + trend + sm.Offset("log_days"))])
        ```
    """

    terms: tuple[Term, ...]

    def __init__(self, *terms: object) -> None:
        flat: list[Any] = [
            part for term in terms for part in (term.terms if isinstance(term, Sum) else [term]) if part != Global()
        ]
        for term in flat:
            if not isinstance(term, Term) or term._is_constant:
                hint = " Write a known column as Offset('name')." if isinstance(term, str) else ""
                raise ModelError(
                    "A sum takes Linear, Spline, Random, Local, Offset and Mixing terms, and has its own intercept; "
                    f"got {term!r}.{hint}"
                )
        object.__setattr__(self, "terms", tuple(flat))
        if sum(term._is_random for term in flat) > 1:
            raise ModelError("Two Mixing terms of a sum cannot be told apart. Keep one.")
        lines = [term for term in flat if isinstance(term, Linear)]
        if len(lines) > 1 and any(line.tie for line in lines):
            raise ModelError("A tie covers all the slopes of a sum. Put its columns in one Linear.")
        # A curve holds every straight line in its covariate, and a varying slope holds a constant one.
        spanned = [trend for term in flat for trend in term._trends]
        if repeated := [name for name, period in spanned if spanned.count((name, period)) > 1] or _repeats(flat):
            raise ModelError(
                f"Two terms of a sum both hold a trend in {repeated[0]!r}, so they cannot be told apart. Drop one. "
                "For a season and a trend in one covariate, give the season its period."
            )
        labels = [label for label, _ in self._labelled]
        if repeated_labels := [label for label in labels if labels.count(label) > 1]:
            raise ModelError(f"Two terms of a sum are both in {repeated_labels[0]!r}. Drop one.")

    @property
    def parts(self) -> dict[str, Term]:
        """The terms that have entries of their own in `Fit.params`, by label."""
        return dict(sorted(self._labelled, key=lambda part: part[1]._rank))

    @property
    def offsets(self) -> tuple[str, ...]:
        """The columns that are added as they are."""
        return tuple(column for term in self.terms for column in term._offsets)

    @property
    def tie(self) -> str | None:
        """The name under which the slopes are shared, if they are."""
        return next((term.tie for term in self.terms if isinstance(term, Linear)), None)

    def __str__(self) -> str:
        lines = [str(term) for term in self.terms if isinstance(term, Linear)]
        parts = [term._in_a_sum(label) for label, term in self.parts.items() if not term._is_random]
        offsets = [f"offset {name}" for name in self.offsets]
        return " + ".join([RANDOM if is_random(self) else "intercept", *lines, *parts, *offsets])

    @property
    def _design(self) -> Design:
        return Predictors(tuple(column for term in self.terms if isinstance(term, Linear) for column in term.columns))

    @property
    def _offsets(self) -> tuple[str, ...]:
        return self.offsets

    @property
    def _parts(self) -> dict[str, Term]:
        return self.parts

    @property
    def _labelled(self) -> list[tuple[str, Term]]:
        """The terms with entries of their own, each after its label."""
        found = [piece for term in self.terms for piece in term._pieces if piece._label]
        labels = [term._label for term in found]

        def is_shared(term: Term) -> bool:
            return labels.count(term._label) > 1 or (bool(term._trends) and term._label in predictors(self))

        return [(str(term._longer_label if is_shared(term) else term._label), term) for term in found]

    def _mapped(self, change: Callable[[Form], Form]) -> Form:
        return Sum(*map(change, self.terms))

    def _declare(self, slot: Slot) -> dict[Hashable, Unknown]:
        """The intercept and slopes are one unknown, and each other term adds its own."""
        added = [label for label, term in self.parts.items() if not term._is_random]

        def addends(position: int, key: str) -> tuple[str, ...]:
            is_baseline = slot.link.by_component and position == 0
            offset = [slot.name + OFFSET] if self.offsets and not is_baseline else []
            return (*(f"{key}[{label}]" for label in added), *offset, *([MIDDLE] if is_random(self) else []))

        base = replace(
            slot.unknown(Intercept(is_anchored=is_random(self))),
            design=slot.designs.index(self._design),
            tie=self.tie,
            addends=tuple(itertools.starmap(addends, enumerate(slot.keys))),
            scored=slot.scored or (bool(added) and not predictors(self)),
        )
        unknowns: dict[Hashable, Unknown] = {slot.name: base}
        effect = replace(domains.REAL, power=slot.domain.power * (slot.domain.link == "identity"))
        for label, term in sorted(self.parts.items(), key=lambda part: not part[1]._is_random):  # the intercept first
            keys = tuple(f"{key}[{label}]" for key in slot.keys)
            within = slot._replace(
                name=f"{slot.name}[{label}]", domain=effect, keys=keys, base=slot.name, scored=True, scores_slopes=False
            )
            unknowns |= term._declare(within)
        return unknowns


@dataclass(frozen=True)
class Intercept(Formula):
    """The intercept and the slopes of a sum.

    Attributes:
        is_anchored: Whether a random intercept takes the place of the fixed one, which is then 0 in the user's units.
    """

    is_anchored: bool = False

    def first_constant(self, unknown: Unknown, problem: Problem, guess: Guess) -> Array:
        intercept, rows = super().first_constant(unknown, problem, guess), problem.rows
        if (offset := rows.known.get(unknown.name + OFFSET)) is None:
            return intercept
        applies = jnp.arange(len(unknown.keys)) > 0 if unknown.by_component else 1
        return intercept - applies * (rows.weights @ offset) / rows.weights.sum()

    def constrained(self, value: Array, problem: Problem) -> Array:
        return value.at[0].set(problem.mixing.anchor @ value.at[0].set(1)) if self.is_anchored else value


def _repeats(terms: list[Term]) -> list[str]:
    """The offsets that are added twice."""
    offsets = [column for term in terms for column in term._offsets]
    return [column for column in offsets if offsets.count(column) > 1]
