"""`Global`: one unknown number."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

from semimix_jax.core.formula import Formula
from semimix_jax.core.unknown import Unknown
from semimix_jax.errors import ModelError
from semimix_jax.terms.base import Slot, Term


@dataclass(frozen=True)
class Global(Term):
    """One unknown number.

    Args:
        tie: A name. Parameters with the same name are one parameter.

    Example:
        ```python
        equal_spreads = sm.Mixture([sm.Gaussian(sd=sm.Global(tie="spread"))] * 2)
        ```
    """

    tie: str | None = None

    _is_constant = True

    def __post_init__(self) -> None:
        if self.tie is not None and not isinstance(self.tie, str):
            raise ModelError(
                f"Global takes the name of a tie, such as Global('spread'); got {self.tie!r}. "
                "Write a known value as a plain number, and give starting values to fit(start=...)."
            )

    def __str__(self) -> str:
        return "global" if self.tie is None else f"global (tie {self.tie})"

    def _declare(self, slot: Slot) -> dict[Hashable, Unknown]:
        return {slot.name if self.tie is None else ("tie", self.tie): slot.unknown(Formula())}
