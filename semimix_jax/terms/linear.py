"""`Linear`: an intercept and slopes."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

from semimix_jax.core.formula import Formula
from semimix_jax.core.unknown import Unknown
from semimix_jax.terms.base import Slot, Term
from semimix_jax.terms.constant import Global
from semimix_jax.terms.design import Design, Predictors, column_names


@dataclass(frozen=True, init=False)
class Linear(Term):
    """An intercept and a slope for each column, through the parameter's link.

    Args:
        *columns: Names of columns. Text and categorical ones get a coefficient for each level but the first. `"a:b"`
            is an interaction, unless a column has that name.
        tie: A name. Parameters with the same name share their slopes, and keep their own intercepts.

    Example:
        ```python
        parallel_lines = sm.Mixture([sm.Gaussian(mean=sm.Linear("age", "sex", tie="slopes"))] * 2)
        ```
    """

    columns: tuple[str, ...]
    tie: str | None

    def __init__(self, *columns: str, tie: str | None = None) -> None:
        object.__setattr__(self, "columns", column_names("Linear", columns, fewest=1))
        object.__setattr__(self, "tie", Global(tie).tie)

    def __str__(self) -> str:
        return f"linear in {' + '.join(self.columns)}" + ("" if self.tie is None else f" (slopes tied as {self.tie})")

    @property
    def _design(self) -> Design:
        return Predictors(self.columns)

    @property
    def _trends(self) -> list[tuple[str, float | None]]:
        return [(column, None) for column in self.columns]

    def _declare(self, slot: Slot) -> dict[Hashable, Unknown]:
        design = slot.designs.index(self._design)
        return {slot.name: replace(slot.unknown(Formula()), design=design, tie=self.tie)}
