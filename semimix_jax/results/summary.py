"""A fit in words and a table, for a terminal or a notebook."""

import html

import numpy as np
import pandas as pd

from semimix_jax.ask.checks.data import missing_values
from semimix_jax.ask.dependence import serial_doubt
from semimix_jax.ask.facts import Optimum
from semimix_jax.ask.numbers import FitNumbers
from semimix_jax.ask.table import lines_of, measure_lines
from semimix_jax.core.layout import Layout
from semimix_jax.data.dataset import Cluster
from semimix_jax.errors import warn
from semimix_jax.infer.intervals import normal_multiplier
from semimix_jax.language.mixture import labels_of, weight_sets_of
from semimix_jax.methods.kernels.facts import facts_of_curves
from semimix_jax.methods.penalised.marginal import note_on_the_likelihood
from semimix_jax.methods.penalised.term_tests import tests_of_terms
from semimix_jax.results.reports import as_html, as_text
from semimix_jax.terms.base import offsets_of

_MOST_OPTIMA = 5
_COLUMNS = ["estimate", "stderr", "lower", "upper"]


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
    facts, terms = _facts(fit), tests_of_terms(fit._estimate, kind, cluster)
    if len(table) or len(curves):
        with fit._estimate.inference(kind, cluster) as inference:
            errors = inference.options.kind
            if errors != "observed" and (count := fit._estimate.cluster_count(cluster)):
                errors += f", clustered ({count} clusters)"
            if len(terms):
                errors = f"{errors}, with the penalties' share" if inference.options.uses_residuals else "Bayesian"
            if inference.has_thin_coefficients:
                errors += ", and no less than the model's own"
        if len(table):
            errors += f"; {100 * level:g}% limits"
        if fit._profiled_limits(level):
            errors += " by each parameter's profile"
        elif len(table) and inference.options.refines:
            errors += " by the jackknife"
        facts.append(("errors", errors))
    frames = [frame for frame in (table, curves, terms, *fit._summary_tables()) if len(frame)]
    # The first warning is of any dropped rows, which are counted among the facts.
    has_dropped_rows = not fit._estimate.job.dataset.complete.all()
    doubts = list(fit.warnings[1:] if has_dropped_rows else fit.warnings)
    doubts += fit._doubts_about_all_errors()
    for doubt in unsupported:
        doubts.append(doubt)
        warn(doubt)
    if not fit._estimate.cluster_count(cluster):
        doubts += serial_doubt(fit._estimate)
    doubts = [f"Warning: {doubt}" for doubt in doubts]

    number = "{:.4g}".format
    lines = "\n".join(f"{name:<16}{text}" for name, text in facts)
    texts = (frame.to_string(float_format=number, col_space=10) for frame in frames)
    summary = Summary(as_text(heading, [lines, *texts], doubts))
    summary.table, summary.curves, summary.terms = table, curves, terms
    rows = "".join(
        f'<tr><th>{html.escape(n)}</th><td style="text-align:left">{html.escape(t)}</td></tr>' for n, t in facts
    )
    tables = (frame.to_html(float_format=number, border=0) for frame in frames)
    summary._html = as_html(heading, [f"<table>{rows}</table>", *tables], doubts)
    return summary


def _facts(fit: FitNumbers) -> list[tuple[str, str]]:
    dataset = fit._estimate.job.dataset
    dropped = int(np.sum(~dataset.complete))
    marginal = note_on_the_likelihood(fit._estimate.job.structure)
    is_raised = fit._charged_freedom > fit.degrees_of_freedom
    charged = f", which count {fit._charged_freedom:.3g} degrees of freedom for the clusters" * is_raised
    facts = [
        (
            "method",
            f"{fit.method}, {'converged' if fit.converged else 'NOT converged'} in {fit.steps} steps, on {fit.device}",
        ),
        ("rows", f"{fit.n_obs:.10g}" + (f" ({dropped} dropped for {missing_values(dataset)})" if dropped else "")),
        *labels_of(fit.model)._facts(dataset, fit._estimate.program.units.labels),
        ("log-likelihood", f"{fit.log_likelihood:.2f} on {fit.degrees_of_freedom:.3g} degrees of freedom{marginal}"),
        ("AIC, BIC", f"{fit.aic:.2f}, {fit.bic:.2f}{charged}"),
    ]
    facts += facts_of_curves(fit._estimate.job, fit.edf)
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


def _tables(fit: FitNumbers, level: float, kind: str, cluster: Cluster) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The global parameters, the curves, and the doubts about their errors."""
    normal_multiplier(level)
    layout, scalars, curves, doubts = Layout.of(fit.params), pd.DataFrame(columns=_COLUMNS), {}, []
    if lines := lines_of(fit._estimate, layout):
        found = measure_lines(fit, lines, level, kind, cluster)
        values = np.asarray(layout.flatten(fit.params))
        for line in (line for line in lines if not line.is_single):
            along, own = pd.Series(values[line.entries].ravel()), pd.Series(found.stderr[line.entries].ravel()).dropna()
            mean = 0.0 if abs(along.mean()) < 1e-9 * along.abs().max() else along.mean()  # effects sum to 0
            curves[line.label] = (along.min(), mean, along.max(), own.median() if len(own) else np.nan)
        scalars = found.frame[_COLUMNS].copy()
        doubts = [doubt for doubt in found.doubts if doubt not in fit.warnings]
    columns = ["lowest", "mean", "highest", "median stderr"]
    return scalars, pd.DataFrame.from_dict(curves, orient="index", columns=columns), doubts
