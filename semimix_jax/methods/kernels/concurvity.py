"""Terms of a sum that the data can hardly tell apart.

A smoother flattens its own term, and a term in a related column takes up what it leaves. That bias grows as the
columns draw together, and no standard error shows it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from semimix_jax.compiler.lowering import Job
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.resampling import systematic_sample
from semimix_jax.terms.base import parts_of, predictors
from semimix_jax.terms.local import Local, curves_of

_WAVES = 6  # stand for a curve
_MOST_ROWS = 2000
MOST_CONCURVITY = 0.9


class Concurvity(NamedTuple):
    """A smooth term that the rest of its sum can imitate.

    Attributes:
        term: Its unknown's name.
        rivals: The names of the sum's other unknowns.
        columns: Its covariate, and then the columns of the rest.
        share: The greatest share of a smooth function's variance that the rest explains.
    """

    term: str
    rivals: tuple[str, ...]
    columns: tuple[str, ...]
    share: float


def find_concurvity(job: Job, dataset: Dataset) -> list[Concurvity]:
    """In the job's model, on these rows."""
    return [found for found in concurvities(job, dataset) if found.share > MOST_CONCURVITY]


def concurvities(job: Job, dataset: Dataset) -> list[Concurvity]:
    """That of every curve in a sum, however slight."""
    found, rows = [], None
    for base in (u for u in job.structure.formulas if u.base is None and u.addends):
        form = job.model.forms[base.keys[-1]]
        curves = {f"{base.name}[{label}]": c for label, c in curves_of(form).items() if not c._axis.is_estimated}
        if len(curves) + bool(slopes := list(predictors(form))) < 2:
            continue
        if rows is None:
            chosen, share = systematic_sample(dataset, _MOST_ROWS)
            rows = dataset.take(chosen[share > 0])
        bases = {name: _waves(rows, curve) for name, curve in curves.items()}
        bases |= {base.name: rows.design(slopes).T} if slopes else {}
        for name, curve in curves.items():
            rivals = tuple(other for other in bases if other != name)
            concurvity = _concurvity(bases[name], np.hstack([bases[other] for other in rivals]))
            others = [c.columns[0] for other, c in curves.items() if other != name]
            found.append(Concurvity(name, rivals, (curve.columns[0], *others, *slopes), concurvity))
    return found


def imitating_functions(job: Job, rows: Dataset) -> Iterator[np.ndarray]:
    """All that `concurvities` compares, with the rows on the last axis."""
    yield np.ones((1, len(rows)))
    for form in filter(parts_of, dict.fromkeys(job.model.forms.values())):
        yield rows.design(predictors(form))
        yield from (_waves(rows, curve).T for curve in curves_of(form).values() if not curve._axis.is_estimated)


def _waves(rows: Dataset, curve: Local) -> np.ndarray:
    """Smooth functions of a covariate, as columns. Ranks keep one far row from making two columns look alike."""
    x = rows.columns[curve.columns[0]]
    if curve.period is None:
        return np.cos(np.pi * np.searchsorted(np.sort(x), x)[:, None] / len(x) * np.arange(1, _WAVES + 1))
    angles = 2 * np.pi * x[:, None] / curve.period * np.arange(1, _WAVES // 2 + 1)
    return np.hstack([np.cos(angles), np.sin(angles)])


def _concurvity(own: np.ndarray, others: np.ndarray) -> float:
    """The greatest squared canonical correlation, less what so many columns would reach by chance."""
    first, second = _orthonormal(own), _orthonormal(others)
    spare = len(own) - first.shape[1] - second.shape[1]
    if spare <= 0 or not first.size or not second.size:
        return 0.0
    return float(1 - (1 - np.linalg.norm(first.T @ second, 2) ** 2) * len(own) / spare)


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    centred = columns - columns.mean(axis=0)
    vectors, sizes, _ = np.linalg.svd(centred / np.maximum(centred.std(axis=0), 1e-12), full_matrices=False)
    return vectors[:, sizes > 1e-6 * np.sqrt(len(columns))]
