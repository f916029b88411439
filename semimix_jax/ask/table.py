"""The lines of a fit's tables: each global parameter, coefficient and curve. `table` and the summary share them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from semimix_jax.ask.numbers import FitNumbers
from semimix_jax.ask.questions import TESTED, OfLines
from semimix_jax.ask.rivals import beyond_limits, close_rivals
from semimix_jax.core.layout import Layout
from semimix_jax.data.dataset import Cluster
from semimix_jax.errors import warn
from semimix_jax.infer import quantities
from semimix_jax.infer.estimate import Estimate
from semimix_jax.infer.gradients import Linearisation
from semimix_jax.infer.intervals import Confidence, Range, normal_multiplier
from semimix_jax.runtime.executables import Partial
from semimix_jax.terms.base import is_random

_NATURAL = "natural"


class Line(NamedTuple):
    """A parameter or one of its coefficients.

    Attributes:
        term: The name of the coefficient; empty if it is none.
        scale: The name of the link, if it is on that scale.
        entries: Where it lies among the entries of `params`. A curve has many, and so do random effects.
    """

    key: str
    term: str
    scale: str
    entries: np.ndarray
    range: Range

    @property
    def label(self) -> str:
        """It names the scale, unless that is the parameter's own."""
        scale = "" if self.scale in (_NATURAL, "identity") else f"{self.scale} "
        return scale + self.key + f"[{self.term}]" * bool(self.term)

    @property
    def is_single(self) -> bool:
        return not self.entries.ndim


def lines_of(estimate: Estimate, layout: Layout) -> list[Line]:
    """`layout` is that of `params`."""
    structure, lines = estimate.job.structure, []
    for unknown in (u for u in structure.entries if u not in structure.densities):
        base, within = structure.base_of(unknown), Range.of(structure, unknown)
        for key in unknown.keys[unknown.has_baseline :]:  # the baseline's coefficients are zero by definition
            entries, view = layout.positions[key], estimate.views[key]
            terms = view.names if view.grids else view.coefficients  # the levels of effects make one line
            is_linked = unknown.on_link_scale and (terms or key not in base.keys)
            scale = base.link.name(base.domain) if is_linked else _NATURAL
            of_key = [Line(key, term, scale, entries[..., k], Range()) for k, term in enumerate(terms)]
            of_key += [Line(key, name, scale, entries[at], within) for name, at in unknown.form.lines(unknown).items()]
            of_key = of_key or [Line(key, "", scale, entries, within)]
            lines += of_key[is_random(estimate.job.model.forms.get(key)) :]  # a random intercept has no one value
    return lines


def question_of(lines: Sequence[Line], level: float) -> OfLines:
    """For single lines."""
    quantity = Partial(quantities.entries, (tuple(int(line.entries) for line in lines),))
    return OfLines(
        quantity, tuple(line.key for line in lines), tuple(line.range for line in lines), Confidence.of(level)
    )


def names_of(lines: Sequence[Line]) -> dict[str, np.ndarray]:
    """The columns that say what each line is."""
    fields = {"parameter": "key", "term": "term", "scale": "scale"}
    return {column: np.array([getattr(line, field) for line in lines], str) for column, field in fields.items()}


class MeasuredLines(NamedTuple):
    """Some lines with their errors.

    Attributes:
        frame: The `TESTED` of the single ones, by label.
        stderr: That of every entry of `params`.
        doubts: Those about the lines, beside any about all the errors.
    """

    frame: pd.DataFrame
    stderr: np.ndarray
    doubts: list[str]


def measure_lines(fit: FitNumbers, shown: Sequence[Line], level: float, kind: str, cluster: Cluster) -> MeasuredLines:
    estimate, layout, lines = fit._estimate, Layout.of(fit.params), [line for line in shown if line.is_single]
    with estimate.inference(kind, cluster) as inference:
        inference.prepare(for_limits=bool(lines))
    errors, support, degenerate = fit._errors(kind, cluster)
    values, stderr = np.asarray(layout.flatten(fit.params)), np.asarray(layout.flatten(errors))
    entries, is_fragile = np.array([line.entries for line in lines], int), np.zeros(layout.size, bool)
    jacobian = fit._jacobian.take(entries).with_missing(np.isnan(stderr[entries]))
    with estimate.inference(kind, cluster) as inference:
        measured = inference.measure(Linearisation(values[entries], jacobian))
    is_fragile[entries] = measured.is_fragile

    question = question_of(lines, level)
    columns = question.columns(question.read(fit._subject, estimate.program, measured))
    rows = {line.label: {name: float(own[k]) for name, own in columns.items()} for k, line in enumerate(lines)}

    rivals = [
        layout.flatten({key: rival.params[key] for key in layout.shapes})
        for rival in close_rivals(estimate, fit.optima)
    ]
    at_rivals = np.reshape(rivals, (len(rivals), layout.size))[:, entries].T
    of_rivals = beyond_limits(
        {label: (at, row["lower"], row["upper"]) for at, (label, row) in zip(at_rivals, rows.items())}
    )
    for label, (lower, upper) in fit._profiled_limits(level).items():
        rows[label] |= {"lower": lower, "upper": upper, "p_value": np.nan}
    frame = pd.DataFrame(list(rows.values()), list(rows), TESTED, float)
    is_shown = np.isin(np.arange(layout.size), np.concatenate([line.entries.ravel() for line in shown]))
    unsupported = fit._doubts(is_shown, support, is_fragile, cluster)
    return MeasuredLines(frame, stderr, [*degenerate, *unsupported, *of_rivals])


def table_of(fit: FitNumbers, level: float, kind: str, cluster: Cluster) -> pd.DataFrame:
    normal_multiplier(level)
    layout = Layout.of(fit.params)
    lines = [line for line in lines_of(fit._estimate, layout) if line.is_single]
    if not lines:
        return pd.DataFrame(names_of(lines) | dict.fromkeys(TESTED, np.zeros(0)))
    fit._warn_about_errors()
    found = measure_lines(fit, lines, level, kind, cluster)
    for doubt in found.doubts:
        warn(doubt)
    return pd.DataFrame(names_of(lines) | {name: found.frame[name].to_numpy() for name in TESTED})
