"""Each row draws its own component."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Int

from semimix_jax.data.dataset import Dataset
from semimix_jax.families.base import Family
from semimix_jax.labels.base import Labels


@dataclass(frozen=True)
class Independent(Labels):
    """The labels of an ordinary mixture, which `labels=None` stands for."""

    _is_rowwise = True

    def _check_among(self, components: Mapping[str, Family]) -> None:
        """Every estimator covers them."""

    def _unmodelled(self, times: list[Any]) -> list[Any]:
        return times

    def _for_dependence(self, with_clusters: str) -> str:
        return (
            f"If only the errors matter, {with_clusters}. Otherwise try labels=Markov(...) if regimes persist, or a "
            "Spline in time, or a Random for rows that belong together."
        )

    def _first_remedy(self, with_clusters: str) -> str:
        return with_clusters

    def _with_companions(self, dataset: Dataset, rows: Int[np.ndarray, " some"]) -> tuple[Dataset, np.ndarray]:
        return dataset.take(rows), np.arange(len(rows))
