"""A fit in words and a table, for a terminal or a notebook."""

import html
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from semimix_jax import domains
from semimix_jax.answers.dependence import serial_doubt
from semimix_jax.answers.diagnostics import missing_values
from semimix_jax.answers.facts import Optimum
from semimix_jax.answers.numbers import FitNumbers
from semimix_jax.answers.unsupported import beyond_limits, close_rivals
from semimix_jax.errors import warn
from semimix_jax.inference.intervals import Errors, limits, normal_multiplier
from semimix_jax.language.forms import has_mixing
from semimix_jax.model.structure import Unknown

_WIDTH = 100
_MOST_OPTIMA = 5


class Summary(str):
    """The text of a summary. A notebook shows it as a table.

    Attributes:
        table: The global parameters, with `estimate`, `stderr`, `lower` and `upper`.
        curves: Each curve's `lowest`, `mean` and `highest` value, and its `median stderr`.
    """

    table: pd.DataFrame
    curves: pd.DataFrame
    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(fit: FitNumbers, level: float, kind: str, cluster: Any) -> Summary:
    heading = f"{fit.response} ~ {fit.model.formula}"
    table, curves, unsupported = _tables(fit, level, kind, cluster)
    facts = _facts(fit)
    if len(table) or len(curves):
        errors = kind + (f", clustered ({count} clusters)" if (count := fit._estimate.cluster_count(cluster)) else "")
        errors += ", and no less than the model's own" * bool(
            kind in ("sandwich", "jackknife") and fit._estimate.has_thin_coefficients(cluster)
        )
        if len(table):
            errors += f"; {100 * level:g}% limits"
        if profiled := fit._profiled_limits(level):
            table.loc[list(profiled), ["lower", "upper"]] = list(profiled.values())
            errors += " by each parameter's profile"
        elif len(table) and fit._estimate.uses_jackknife(kind, cluster):
            errors += " by the jackknife"
        facts.append(("errors", errors))
    frames = [frame for frame in (table, curves, *fit._summary_tables()) if len(frame)]
    # Dropped rows are counted among the facts.
    doubts = list(fit.warnings[not fit._estimate.job.dataset.complete.all() :])
    for doubt in unsupported:
        doubts.append(doubt)
        warn(doubt)
    doubts += [] if fit._estimate.is_clustered(cluster) else serial_doubt(fit._estimate)
    doubts = [f"Warning: {doubt}" for doubt in doubts]

    number = "{:.4g}".format
    blocks = [heading, "\n".join(f"{name:<16}{text}" for name, text in facts)]
    blocks += [frame.to_string(float_format=number, col_space=10) for frame in frames]
    summary = Summary(
        "\n\n".join([*blocks, *(textwrap.fill(doubt, _WIDTH, subsequent_indent="  ") for doubt in doubts)])
    )
    summary.table, summary.curves = table, curves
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
        ("log-likelihood", f"{fit.log_likelihood:.2f} on {fit.degrees_of_freedom:.3g} degrees of freedom"),
        ("AIC, BIC", f"{fit.aic:.2f}, {fit.bic:.2f}"),
    ]
    for label, window in zip(fit._estimate.program.window_labels, fit.model.windows):
        rule = f", by {window.bandwidth}" if isinstance(window.bandwidth, str) else ""
        rule += ", local lines" * window.degree
        period = "" if window.period is None else f", period {window.period:g}"
        facts.append(("bandwidth", f"{label}: {fit.bandwidths[label]:.4g} ({window.kernel} kernel{rule}{period})"))
    known = [
        f"{key} = {form:.10g}" if isinstance(form, float) else f"{key} = column {form}"
        for key, form in fit.model.forms.items()
        if isinstance(form, float | str) and (len(fit.model.names) > 1 or not key.endswith(".weight"))
    ]
    known += [
        f"offset of {key} = column {name}"
        for key, form in fit.model.forms.items()
        for name in getattr(form, "offsets", ())
    ]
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
    scale = "log-odds" if base.role == "weights" else base.domain.link
    return [f"{scale} {key}{part}".removeprefix("identity ") for part in [f"[{term}]" for term in terms or ()] or [""]]


def _tables(fit: FitNumbers, level: float, kind: str, cluster: Any) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The global parameters, the curves, and the doubts about their errors."""
    multiplier, structure = normal_multiplier(level), fit._estimate.job.structure
    shown = {
        key: unknown
        for key in fit.params
        if (unknown := structure.supplier(key)) and (unknown.is_formula or unknown.role == "index")
    }
    scalars, curves, doubts = {}, {}, []
    rivals, in_rivals = close_rivals(fit._estimate, fit.optima), {}
    if shown:
        errors, support = fit._errors(kind, cluster)
        places, is_fragile = fit._split(np.arange(len(fit._jacobian))), np.zeros(len(fit._jacobian), bool)
    for key, unknown in shown.items():
        is_weight, terms = unknown.role == "weights", fit.terms.get(key)
        if unknown.by_component and (terms or unknown.base) and key == unknown.keys[0]:
            continue  # the baseline's coefficients are zero by definition
        for position, label in enumerate(_labels(key, structure.base_of(unknown), terms)):
            if not position and has_mixing(fit.model.forms.get(key)):
                continue  # the intercept is random
            entry = (..., position) if terms else ...
            value, stderr = np.asarray(fit.params[key])[entry], np.asarray(errors[key])[entry]
            if value.ndim:
                value, stderr = pd.Series(value), pd.Series(stderr).dropna()
                curves[label] = (value.min(), value.mean(), value.max(), stderr.median() if len(stderr) else np.nan)
            else:
                domain = domains.REAL if terms else unknown.domain
                place = np.ravel(places[key][entry])
                refined = Errors.normal(stderr)
                if not np.isnan(stderr):
                    refined, _ = fit._estimate.errors(fit._jacobian[place], kind, cluster)
                is_fragile[place] = refined.is_fragile(value)
                ends = limits(value, refined, multiplier, domain, fit.n_obs, is_weight=is_weight)
                scalars[label] = tuple(number.item() for number in (value, stderr, *ends))
                in_rivals[label] = np.array([np.asarray(rival.params[key])[entry] for rival in rivals])
    if shown:
        doubts = fit._new_doubts(np.ones_like(is_fragile), support, is_fragile, cluster)
        doubts += beyond_limits({label: (in_rivals[label], row[2], row[3]) for label, row in scalars.items()})
    return (
        pd.DataFrame.from_dict(scalars, orient="index", columns=["estimate", "stderr", "lower", "upper"]),
        pd.DataFrame.from_dict(curves, orient="index", columns=["lowest", "mean", "highest", "median stderr"]),
        doubts,
    )
