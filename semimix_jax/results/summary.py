"""A fit in words and a table, for a terminal or a notebook."""

import html
import operator
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from semimix_jax.answers.dependence import serial_doubt
from semimix_jax.answers.facts import Optimum
from semimix_jax.answers.numbers import FitNumbers
from semimix_jax.answers.rivals import beyond_limits, close_rivals
from semimix_jax.checks.data import missing_values
from semimix_jax.data.dataset import Cluster
from semimix_jax.errors import warn
from semimix_jax.inference.estimate import draws_by_row
from semimix_jax.inference.gradients import Linearisation
from semimix_jax.inference.intervals import Range, normal_multiplier, with_limits
from semimix_jax.inference.term_tests import term_test
from semimix_jax.language.mixture import labels_of, weight_sets_of
from semimix_jax.model.layout import Layout
from semimix_jax.model.unknown import Unknown
from semimix_jax.terms.base import is_random, offsets_of

_WIDTH = 100
_MOST_OPTIMA = 5


class Summary(str):
    """The text of a summary. A notebook shows it as a table.

    Attributes:
        table: The global parameters, with `estimate`, `stderr`, `lower` and `upper`.
        curves: Each curve's `lowest`, `mean` and `highest` value, and its `median stderr`.
        terms: Each `Spline` and `Random` term's `edf`, and the `statistic` and `p_value` of a test that it is needed.
    """

    table: pd.DataFrame
    curves: pd.DataFrame
    terms: pd.DataFrame
    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        """How a notebook shows the summary.

        Returns:
            The same contents as HTML.
        """
        return self._html


def summarise(fit: FitNumbers, level: float, kind: str, cluster: Cluster) -> Summary:
    heading = f"{fit.response} ~ {fit.model.formula}"
    table, curves, unsupported = _tables(fit, level, kind, cluster)
    facts, terms = _facts(fit), _tests(fit, kind, cluster)
    if len(table) or len(curves):
        with fit._estimate.inference(kind, cluster) as inference:
            errors = inference.options.kind
            if inference.options.clusters is not None:
                errors += f", clustered ({fit._estimate.cluster_count(cluster)} clusters)"
            if len(terms):
                errors = f"{errors}, with the penalties' share" if inference.options.uses_residuals else "Bayesian"
            if inference.has_thin_coefficients:
                errors += ", and no less than the model's own"
        if len(table):
            errors += f"; {100 * level:g}% limits"
        if profiled := fit._profiled_limits(level):
            table.loc[list(profiled), ["lower", "upper"]] = list(profiled.values())
            errors += " by each parameter's profile"
        elif len(table) and inference.options.refines:
            errors += " by the jackknife"
        facts.append(("errors", errors))
    frames = [frame for frame in (table, curves, terms, *fit._summary_tables()) if len(frame)]
    # The first warning is of any dropped rows, which are counted among the facts.
    has_dropped_rows = not fit._estimate.job.dataset.complete.all()
    doubts = list(fit.warnings[1:] if has_dropped_rows else fit.warnings)
    for doubt in unsupported:
        doubts.append(doubt)
        warn(doubt)
    if not fit._estimate.cluster_count(cluster):
        doubts += serial_doubt(fit._estimate)
    doubts = [f"Warning: {doubt}" for doubt in doubts]

    number = "{:.4g}".format
    blocks = [heading, "\n".join(f"{name:<16}{text}" for name, text in facts)]
    blocks += [frame.to_string(float_format=number, col_space=10) for frame in frames]
    summary = Summary(
        "\n\n".join([*blocks, *(textwrap.fill(doubt, _WIDTH, subsequent_indent="  ") for doubt in doubts)])
    )
    summary.table, summary.curves, summary.terms = table, curves, terms
    rows = "".join(
        f'<tr><th>{html.escape(n)}</th><td style="text-align:left">{html.escape(t)}</td></tr>' for n, t in facts
    )
    # The two classes keep MathJax away from dollar signs in names.
    summary._html = (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><code>{html.escape(heading)}</code></p><table>{rows}</table>'
        + "".join(frame.to_html(float_format=number, border=0) for frame in frames)
        + "".join(f"<p>{html.escape(doubt)}</p>" for doubt in doubts)
        + "</div>"
    )
    return summary


def _facts(fit: FitNumbers) -> list[tuple[str, str]]:
    dataset = fit._estimate.job.dataset
    dropped = int(np.sum(~dataset.complete))
    facts = [
        ("method", f"{fit.method}, {'converged' if fit.converged else 'NOT converged'} in {fit.steps} steps"),
        ("rows", f"{fit.n_obs:.10g}" + (f" ({dropped} dropped for {missing_values(dataset)})" if dropped else "")),
        *labels_of(fit.model)._facts(dataset, fit._estimate.program.units.labels),
        ("log-likelihood", f"{fit.log_likelihood:.2f} on {fit.degrees_of_freedom:.3g} degrees of freedom"),
        ("AIC, BIC", f"{fit.aic:.2f}, {fit.bic:.2f}"),
    ]
    for label, window in zip(fit._estimate.program.window_labels, fit.model.windows):
        rule = f", by {window.bandwidth}" if isinstance(window.bandwidth, str) else ""
        rule += ", local lines" * window.degree
        period = "" if window.period is None else f", period {window.period:g}"
        facts.append(("bandwidth", f"{label}: {fit.bandwidths[label]:.4g} ({window.kernel} kernel{rule}{period})"))
    weights = {key for own in weight_sets_of(fit.model) for key in own.keys}
    known = [
        f"{key} = {form:.10g}" if isinstance(form, float) else f"{key} = column {form}"
        for key, form in fit.model.forms.items()
        if isinstance(form, float | str) and (len(fit.model.names) > 1 or key not in weights)
    ]
    known += [f"offset of {key} = column {name}" for key, form in fit.model.forms.items() for name in offsets_of(form)]
    if known:
        facts.append(("known", ", ".join(known)))
    if len(fit.optima) > 1:
        shown = [_optimum(optimum, fit.optima[0]) for optimum in fit.optima[:_MOST_OPTIMA]]
        facts.append(("optima", f"objective (starts): {', '.join(shown)}{', ...' * (len(fit.optima) > _MOST_OPTIMA)}"))
    return [*facts, *fit._summary_facts()]


def _optimum(optimum: Optimum, chosen: Optimum) -> str:
    is_lower = round(optimum.objective, 2) < round(chosen.objective, 2)
    remark = ", collapsed" if optimum.collapsed else ", passed over as less plausible" * is_lower
    return f"{optimum.objective:.2f} ({optimum.starts}{remark})"


def _labels(key: str, base: Unknown, terms: list[str] | None) -> list[str]:
    """A label for each coefficient, which names its scale unless that is the parameter's own."""
    if not terms and key in base.keys:
        return [key]
    scale = base.link.name(base.domain)
    return [f"{scale} {key}{part}".removeprefix("identity ") for part in [f"[{term}]" for term in terms or ()] or [""]]


class _Line(NamedTuple):
    """A line of a table: a parameter or one of its coefficients, and where that lies among the entries of `params`."""

    label: str
    entries: np.ndarray
    range: Range
    key: str


def _lines(fit: FitNumbers) -> Iterator[_Line]:
    structure, positions, names = fit._estimate.job.structure, Layout.of(fit.params).positions, fit.terms
    for unknown in (u for u in structure.unknowns if u not in structure.densities):
        for key in unknown.keys[unknown.has_baseline :]:  # the baseline's coefficients are zero by definition
            if unknown.grouping:  # effects are many, so they share a line as a curve's points do
                yield _Line(_labels(key, structure.base_of(unknown), None)[0], positions[key], Range(), key)
                continue
            terms = names.get(key)
            within = Range() if terms else Range.of(structure, unknown)
            for position, label in enumerate(_labels(key, structure.base_of(unknown), terms)):
                if position or not is_random(fit.model.forms.get(key)):  # otherwise the intercept is random
                    yield _Line(label, positions[key][..., position] if terms else positions[key], within, key)


def _tables(fit: FitNumbers, level: float, kind: str, cluster: Cluster) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The global parameters, the curves, and the doubts about their errors."""
    multiplier, layout, lines = normal_multiplier(level), Layout.of(fit.params), list(_lines(fit))
    scalars, curves, doubts = {}, {}, []
    if lines:
        with fit._estimate.inference(kind, cluster) as inference:
            inference.prepare(for_limits=any(not line.entries.ndim for line in lines))
        errors, support = fit._errors(kind, cluster)
        values, stderr = np.asarray(layout.flatten(fit.params)), np.asarray(layout.flatten(errors))
        for label, entries, *_ in (line for line in lines if line.entries.ndim):
            along, own = pd.Series(values[entries].ravel()), pd.Series(stderr[entries].ravel()).dropna()
            mean = 0.0 if abs(along.mean()) < 1e-9 * along.abs().max() else along.mean()  # effects sum to 0
            curves[label] = (along.min(), mean, along.max(), own.median() if len(own) else np.nan)

        single = [line for line in lines if not line.entries.ndim]
        entries, is_fragile = np.array([line.entries for line in single], int), np.zeros(layout.size, bool)
        jacobian = fit._jacobian.take(entries).with_missing(np.isnan(stderr[entries]))
        with fit._estimate.inference(kind, cluster) as inference:
            measured = inference.measure(Linearisation(values[entries], jacobian))
        is_fragile[entries] = measured.is_fragile
        for position, line in enumerate(single):
            inferred = jax.tree.map(operator.itemgetter([position]), measured.inferred)
            draws = fit.n_obs * draws_by_row(fit._estimate.job.structure, fit._details, [line.key])
            columns = with_limits(inferred, line.range, multiplier, draws)
            scalars[line.label] = tuple(column.item() for column in columns.values())

        rivals = [
            layout.flatten({key: rival.params[key] for key in layout.shapes})
            for rival in close_rivals(fit._estimate, fit.optima)
        ]
        at_rivals = np.reshape(rivals, (len(rivals), layout.size))
        doubts = fit._new_doubts(np.ones_like(is_fragile), support, is_fragile, cluster)
        doubts += beyond_limits(
            {label: (at_rivals[:, entry], scalars[label][2], scalars[label][3]) for label, entry, *_ in single}
        )
    return (
        pd.DataFrame.from_dict(scalars, orient="index", columns=["estimate", "stderr", "lower", "upper"]),
        pd.DataFrame.from_dict(curves, orient="index", columns=["lowest", "mean", "highest", "median stderr"]),
        doubts,
    )


def _tests(fit: FitNumbers, kind: str, cluster: Cluster) -> pd.DataFrame:
    """The weights have one smoothness, and so one test."""
    estimate, edf = fit._estimate, fit.edf
    rows = {}
    for term in estimate.job.structure.penalised:
        label = term.keys[-1] if len(term.keys) < 3 else term.name
        rows[label] = (edf[term.keys[-1]], *term_test(estimate, term, kind, cluster))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["edf", "statistic", "p_value"])
