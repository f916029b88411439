"""The smoother of a `Local`, as it was declared."""

from dataclasses import dataclass
from typing import Any

from semimix_jax.core.problem import INDEX
from semimix_jax.terms.axis import Axis
from semimix_jax.terms.index import Index, IndexAxis


@dataclass(frozen=True)
class Window:
    """The fields are those of `Local`. Terms that differ only in their slopes share one."""

    covariate: str | Index
    bandwidth: float | str
    kernel: str
    grid: int | tuple[Any, ...]
    period: float | None
    degree: int

    @property
    def columns(self) -> tuple[str, ...]:
        return self.covariate.columns if isinstance(self.covariate, Index) else (self.covariate,)

    @property
    def axis(self) -> Axis:
        """What it runs along."""
        return (
            IndexAxis(INDEX, self.columns) if isinstance(self.covariate, Index) else Axis(self.covariate, self.columns)
        )
