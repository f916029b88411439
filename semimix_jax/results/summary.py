"""A fit in words and a table, for a terminal or a notebook."""

import html
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from semimix_jax.estimators.structure import Unknown
from semimix_jax.inference.intervals import Errors, limits, normal_multiplier
from semimix_jax.language import domains
from semimix_jax.results.fit import Fit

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


def summarise(fit: Fit, level: float, kind: str, cluster: Any) -> Summary:
    heading = f"{fit.response} ~ {fit.model.formula}"
    table, curves = _tables(fit, level, kind, cluster)
    source = " by the jackknife" if fit.params and fit._estimate.uses_jackknife(kind, cluster) else ""
    facts = _facts(fit, f"{kind}{', clustered' if cluster is not None else ''}; {level:.0%} limits{source}")
    frames = [frame for frame in (table, curves, *fit._summary_tables()) if len(frame)]
    doubts = [f"Warning: {doubt}" for doubt in fit.warnings]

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


def _facts(fit: Fit, errors: str) -> list[tuple[str, str]]:
    dropped = int(np.sum(~fit._estimate.lowered.dataset.complete))
    facts = [
        ("method", f"{fit.method}, {'converged' if fit.converged else 'NOT converged'} in {fit.steps} steps"),
        ("rows", f"{fit.n_obs:.10g}" + (f" ({dropped} dropped for missing values)" if dropped else "")),
        ("log-likelihood", f"{fit.log_likelihood:.2f} on {fit.degrees_of_freedom:.3g} degrees of freedom"),
        ("AIC, BIC", f"{fit.aic:.2f}, {fit.bic:.2f}"),
    ]
    for label, window in zip(fit.program.window_labels, fit.model.windows):
        rule = f", by {window.bandwidth}" if isinstance(window.bandwidth, str) else ""
        period = "" if window.period is None else f", period {window.period:g}"
        facts.append(("bandwidth", f"{label}: {fit.bandwidths[label]:.4g} ({window.kernel} kernel{rule}{period})"))
    known = [
        f"{key} = {form:.10g}" if isinstance(form, float) else f"{key} = column {form}"
        for key, form in fit.model.forms.items()
        if isinstance(form, float | str) and (len(fit.model.names) > 1 or not key.endswith(".weight"))
    ]
    if known:
        facts.append(("known", ", ".join(known)))
    if len(fit.optima) > 1:
        listed = [f"{o.objective:.2f} ({o.starts}{', collapsed' * o.collapsed})" for o in fit.optima[:_MOST_OPTIMA]]
        facts.append(("optima", f"objective (starts): {', '.join(listed)}{', ...' * (len(fit.optima) > _MOST_OPTIMA)}"))
    return [*facts, *fit._summary_facts(), ("errors", errors)]


def _labels(key: str, unknown: Unknown, terms: list[str] | None) -> list[str]:
    """A label for each coefficient, which names its scale unless that is the parameter's own."""
    if not terms:
        return [key]
    scale = "log-odds" if unknown.role == "weights" else unknown.domain.link
    return [f"{scale} {key}[{term}]".removeprefix("identity ") for term in terms]


def _tables(fit: Fit, level: float, kind: str, cluster: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    multiplier, structure = normal_multiplier(level), fit._estimate.lowered.structure
    shown = {
        key: unknown
        for key in fit.params
        if (unknown := structure.supplier(key)) and unknown.role not in ("mixing", "density")
    }
    errors, jacobians = (fit._errors(kind, cluster), fit._split(fit._jacobian)) if shown else ({}, {})
    scalars, curves = {}, {}
    for key, unknown in shown.items():
        is_weight, terms = unknown.role == "weights", fit.terms.get(key)
        if is_weight and terms and key == unknown.keys[0]:
            continue  # the baseline's coefficients are zero by definition
        for position, label in enumerate(_labels(key, unknown, terms)):
            entry = (..., position) if terms else ...
            value, stderr = np.asarray(fit.params[key])[entry], np.asarray(errors[key])[entry]
            if value.ndim:
                value, stderr = pd.Series(value), pd.Series(stderr).dropna()
                curves[label] = (value.min(), value.mean(), value.max(), stderr.median() if len(stderr) else np.nan)
            else:
                domain = domains.REAL if terms else unknown.domain
                jacobian = jacobians[key][position if terms else ...][None]
                refined = Errors.normal(stderr) if np.isnan(stderr) else fit._estimate.errors(jacobian, kind, cluster)
                refined.warn_if_fragile(label, value)
                ends = limits(value, refined, multiplier, domain, fit.n_obs, is_weight=is_weight)
                scalars[label] = tuple(number.item() for number in (value, stderr, *ends))
    return (
        pd.DataFrame.from_dict(scalars, orient="index", columns=["estimate", "stderr", "lower", "upper"]),
        pd.DataFrame.from_dict(curves, orient="index", columns=["lowest", "mean", "highest", "median stderr"]),
    )
