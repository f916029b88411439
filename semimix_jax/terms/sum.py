"""`Sum`: terms added on the link scale."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from semimix_jax import domains
from semimix_jax.core.problem import Problem
from semimix_jax.core.structure import OFFSET
from semimix_jax.core.unknown import Guess, Unknown
from semimix_jax.errors import ModelError
from semimix_jax.methods.mixing.term import MIDDLE, RANDOM, Mixing
from semimix_jax.terms.base import Form, Slot, Term, designs_of, predictors
from semimix_jax.terms.constant import Global
from semimix_jax.terms.design import Design, Predictors
from semimix_jax.terms.linear import Linear
from semimix_jax.terms.local import Local
from semimix_jax.terms.offset import Offset

if TYPE_CHECKING:
    from semimix_jax.language.mixture import Mixture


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
        if sum(isinstance(term, Mixing) for term in flat) > 1:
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
    def curves(self) -> dict[str, Local]:
        """The `Local` terms, by the label that they have in `Fit.params`."""
        return {label: term for label, term in self._labelled if isinstance(term, Local)}

    @property
    def mixing(self) -> Mixing | None:
        """The random intercept, if there is one."""
        return next((term for term in self.terms if isinstance(term, Mixing)), None)

    @property
    def parts(self) -> dict[str, Term]:
        """The terms that have entries of their own in `Fit.params`, by label."""
        return {**self.curves, **self._others, **({RANDOM: self.mixing} if self.mixing else {})}

    @property
    def offsets(self) -> tuple[str, ...]:
        """The columns that are added as they are."""
        return tuple(column for term in self.terms for column in term._offsets)

    @property
    def tie(self) -> str | None:
        """The name under which the slopes are shared, if they are."""
        return next((term.tie for term in self.terms if isinstance(term, Linear)), None)

    def __str__(self) -> str:
        parts = [
            *(str(term) for term in self.terms if isinstance(term, Linear)),
            *(f"smooth in {name}" for name in self.curves),
            *map(str, self._others.values()),
        ]
        return " + ".join(
            ["random intercept" if self.mixing else "intercept", *parts, *(f"offset {name}" for name in self.offsets)]
        )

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
        """The terms with entries of their own, but for a `Mixing`, each after its label."""
        found = [piece for term in self.terms for piece in term._pieces if piece._label and not piece._is_random]
        labels = [term._label for term in found]

        def is_shared(term: Term) -> bool:
            return labels.count(term._label) > 1 or (bool(term._trends) and term._label in predictors(self))

        return [(str(term._longer_label if is_shared(term) else term._label), term) for term in found]

    @property
    def _others(self) -> dict[str, Term]:
        return {label: term for label, term in self._labelled if not term._window}

    def _mapped(self, change: Callable[[Form], Form]) -> Form:
        return Sum(*map(change, self.terms))

    def _declare(self, slot: Slot, model: Mixture) -> dict[Hashable, Unknown]:
        """The intercept and slopes are one unknown, and each other term adds its own."""
        added = [label for label, term in self.parts.items() if term._is_formula]

        def addends(position: int, key: str) -> tuple[str, ...]:
            is_baseline = slot.link.by_component and position == 0
            offset = [slot.name + OFFSET] if self.offsets and not is_baseline else []
            return (*(f"{key}[{label}]" for label in added), *offset, *([MIDDLE] if self.mixing else []))

        base = replace(
            slot.unknown(Sum(Mixing(0, 1)) if self.mixing else Sum()),
            design=designs_of(model).index(self._design),
            tie=self.tie,
            addends=tuple(itertools.starmap(addends, enumerate(slot.keys))),
            scored=slot.scored or (bool(added) and not predictors(self)),
        )
        unknowns: dict[Hashable, Unknown] = {slot.name: base}
        effect = replace(domains.REAL, power=slot.domain.power * (slot.domain.link == "identity"))
        for label, term in sorted(self.parts.items(), key=lambda part: part[1]._is_formula):  # the intercept first
            keys = tuple(f"{key}[{label}]" for key in slot.keys)
            within = Slot(f"{slot.name}[{label}]", effect, keys, slot.uses, slot.link, base=slot.name, scored=True)
            unknowns |= term._declare(within, model)
        return unknowns

    def _first_constant(self, unknown: Unknown, problem: Problem, guess: Guess) -> Array:
        intercept, rows = super()._first_constant(unknown, problem, guess), problem.rows
        if (offset := rows.known.get(unknown.name + OFFSET)) is None:
            return intercept
        applies = jnp.arange(len(unknown.keys)) > 0 if unknown.by_component else 1
        return intercept - applies * (rows.weights @ offset) / rows.weights.sum()

    def _constrained(self, value: Array, problem: Problem) -> Array:
        """Where a random intercept takes its place, the fixed one is 0 in the user's units."""
        return value.at[0].set(problem.mixing.anchor @ value.at[0].set(1)) if self.mixing else value


def _repeats(terms: list[Term]) -> list[str]:
    spans = [
        (t.covariate, t.period) if isinstance(t, Local) else (t.column, "offset")
        for t in terms
        if isinstance(t, Local | Offset)
    ]
    return [str(entry[0]) for entry in spans if spans.count(entry) > 1]
