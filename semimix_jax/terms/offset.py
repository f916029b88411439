"""`Offset`: a known column on the link scale. It has no unknown, and always lies in a sum."""

from __future__ import annotations

from dataclasses import dataclass

from semimix_jax.domains import Domain
from semimix_jax.terms.base import Term
from semimix_jax.terms.constant import Global
from semimix_jax.terms.design import column_names


@dataclass(frozen=True)
class Offset(Term):
    """A known column that is added on the link scale.

    Args:
        column: Its name. For a rate, it holds the logarithm of the exposure.

    Example:
        ```python
        claims = sm.Mixture([sm.Poisson(rate=sm.Linear("age") + sm.Offset("log_years"))])
        ```
    """

    column: str

    def __post_init__(self) -> None:
        column_names("Offset", (self.column,), fewest=1)

    @property
    def _offsets(self) -> tuple[str, ...]:
        return (self.column,)

    def _for_parameter(self, label: str, domain: Domain) -> Term:
        return self + Global()
