"""Doubts that the data raise without a fit."""

from collections.abc import Iterator

import numpy as np

from semimix_jax.ask.checks.evidence import Evidence, Examined, Hits
from semimix_jax.compiler.feasibility import doubts_about_designs
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.offsets import doubts_about_offsets
from semimix_jax.data.chunks import Arrays
from semimix_jax.data.dataset import COLUMN, Dataset
from semimix_jax.errors import listed
from semimix_jax.infer.estimate import Estimate
from semimix_jax.methods.kernels.concurvity import Concurvity, find_concurvity
from semimix_jax.reading.tables import possible_responses
from semimix_jax.reading.values import on_log_scales
from semimix_jax.terms.base import offsets_of


def missing_values(dataset: Dataset) -> str:
    columns = {dataset.response: dataset.y, **dataset.columns, "case_weights": dataset.case_weights}
    return f"a missing value in {', '.join(repr(name) for name, column in columns.items() if np.isnan(column).any())}"


def explain_dropped_rows(examined: Examined, *_: object) -> Iterator[str]:
    dataset = examined.job.dataset
    if dropped := int(np.sum(~dataset.complete)):
        yield f"{dropped} of {len(dataset)} rows were dropped for {missing_values(dataset)}."


def explain_notes(examined: Examined, *_: object) -> Iterator[str]:
    """Those made while the data were prepared: on offsets, z-scores and the lattice of a density estimate."""
    yield from examined.job.notes


def has_notes(evidence: Evidence) -> Hits:
    return {None: evidence.has_notes}


def has_doubtful_designs(template: Job, series: Dataset) -> bool:
    return bool(doubts_about_designs(template.model, series))


def explain_concurvity(examined: Examined, *_: object) -> Iterator[str]:
    yield from concurvity_sentences(examined.estimate)


def has_concurvity(template: Job, series: Dataset) -> bool:
    return bool(find_concurvity(template, series))


def concurvity_sentences(estimate: Estimate) -> Iterator[str]:
    """One sentence for each set of columns."""
    worst: dict[frozenset[str], Concurvity] = {}
    for found in sorted(estimate.concurvity, key=lambda found: -found.share):
        worst.setdefault(frozenset(found.columns), found)
    for _, _, (own, *others), share in worst.values():
        yield (
            f"The terms are hard to tell apart: {listed(list(map(repr, others)))} can imitate {share:.1%} of a "
            f"curve in {own!r} (concurvity). Their sum holds, but each term may lie far outside its own limits. "
            "Drop one, or replace one column by its difference from the other."
        )


def offset_doubts(template: Job, arrays: Arrays) -> tuple[str, ...]:
    """Judge the offsets as `fit` would, on the series that can show the most."""
    model = template.model
    if not (names := {name for _, form in on_log_scales(model) for name in offsets_of(form)}):
        return ()
    informative = np.count_nonzero(np.nan_to_num(arrays["y"]), axis=1)
    members = {int(np.argmax(informative))}
    for key in arrays.keys() & {COLUMN + name for name in names}:
        largest = np.fmax.reduce(arrays[key], axis=1, where=~np.isnan(arrays["y"]), initial=-np.inf)
        members.add(int(np.argmax(largest)))
    doubts: tuple[str, ...] = ()
    for member in sorted(members):
        series = series_of(template, arrays, member)
        possible = (series.weights > 0) & possible_responses(model, series.y, series.columns)
        if possible.any():
            doubts = doubts_about_offsets(model, series.take(possible)) or doubts
    return doubts


def series_of(template: Job, arrays: Arrays, member: int | tuple[int, ...]) -> Dataset:
    return template.dataset.with_arrays({name: np.asarray(values[member], float) for name, values in arrays.items()})
