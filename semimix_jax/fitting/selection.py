"""Choosing among models and bandwidths by an information criterion."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from semimix_jax.compiler.lowering import Job, lower
from semimix_jax.compiler.options import Options
from semimix_jax.data.columns import UserData, in_memory
from semimix_jax.data.dataset import Cluster
from semimix_jax.errors import DataError, ModelError, check_choice, warn
from semimix_jax.fitting.fitting import fit_job
from semimix_jax.language.mixture import Mixture
from semimix_jax.methods.kernels.portable import bandwidths_of, with_windows
from semimix_jax.reading.tables import read
from semimix_jax.results.fit import Fit
from semimix_jax.results.plots.canvas import add_legend, figure_with
from semimix_jax.terms.lengths import TimeSpan

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The outcome of `select`. It also unpacks as `table, best`.

    Attributes:
        table: One row for each model and bandwidth, in the order tried. Its `df` is what the criteria charge for.
        best: The fit with the least criterion, among those that did not collapse.
        fits: Every fit, in the order of the table.
        criterion: `"bic"` or `"aic"`.
    """

    table: pd.DataFrame
    best: Fit
    fits: tuple[Fit, ...]
    criterion: str

    def __iter__(self) -> Iterator[pd.DataFrame | Fit]:
        """Unpack as `table, best`.

        Returns:
            An iterator over those two.
        """
        return iter((self.table, self.best))

    def __repr__(self) -> str:
        return self.table.to_string(index=False, float_format="{:.6g}".format)

    def _repr_html_(self) -> str:
        """How a notebook shows the selection.

        Returns:
            The table as HTML.
        """
        return self.table.to_html(index=False, border=0, classes="tex2jax_ignore mathjax_ignore")

    def plot(self) -> "Figure":
        """Draw the criterion against the bandwidth, or against the model if each has one fit.

        Returns:
            A Matplotlib figure.
        """
        table = self.table
        with figure_with(1) as (figure, (axes,)):
            x = table["bandwidth"]
            if table["model"].is_unique:
                x = pd.Series(range(len(table)))
                axes.plot(x, table[self.criterion], "o-")
                axes.set_xticks(x, table["model"].astype(str), parse_math=False)
            else:
                handles = {}
                for colour, (name, rows) in enumerate(table.groupby("model", sort=False)):
                    flat = rows["bandwidth"].isna().all()
                    handles[str(name)] = (
                        axes.axhline(rows[self.criterion].min(), color=f"C{colour}", linestyle=":")
                        if flat
                        else axes.plot(rows["bandwidth"], rows[self.criterion], "o-", color=f"C{colour}")[0]
                    )
                add_legend(axes, handles)
            axes.plot(
                x[table["best"]],
                table[self.criterion][table["best"]],
                "o",
                markersize=14,
                fillstyle="none",
                color="0.2",
            )
            axes.set(xlabel="model" if table["model"].is_unique else "bandwidth", ylabel=self.criterion.upper())
        return figure


def select(
    models: Sequence[Mixture] | Mapping[Any, Mixture],
    data: UserData,
    response: str | ArrayLike | None = None,
    *,
    bandwidths: Sequence[float | str | TimeSpan] | None = None,
    criterion: str = "bic",
    case_weights: str | ArrayLike | None = None,
    cluster: Cluster = None,
    **options: object,
) -> Selection:
    """Fit several models, and keep the one with the least `"bic"` or `"aic"`.

    Args:
        models: The declarations, in a sequence or keyed by labels for the table.
        data: As for `fit`.
        response: As for `fit`.
        bandwidths: Bandwidths to try in every `Local` of every model, in place of their own.
        criterion: `"bic"` or `"aic"`. If any model has `Grouped` labels, BIC counts its groups for all of them.
        case_weights: As for `fit`.
        cluster: As for `fit`. A parameter then counts by how much the clusters move it.
        **options: Attributes of `Options`.

    Returns:
        The table of criteria, every fit, and the best. Only the best fit's doubts are issued as warnings.

    Raises:
        DataError: If the models do not use the same rows.
        ModelError: If one model gives probabilities where another gives densities.

    Example:
        ```python
        y = np.random.default_rng(0).normal(np.repeat([0.0, 5.0], 100))
        models = {k: sm.Mixture([sm.Gaussian()] * k) for k in (1, 2)}
        table, best = sm.select(models, y)
        ```
    """
    check_choice("criterion", criterion, ("bic", "aic"))
    settings = Options.of(**options)
    labelled = (
        dict(models)
        if isinstance(models, Mapping)
        else dict(enumerate([models] if isinstance(models, Mixture) else models))
    )
    if not labelled or (bandwidths is not None and not len(bandwidths)):
        raise ModelError("select needs at least one model, and at least one bandwidth if any are given.")
    data = in_memory(data)
    datasets = {label: read(model, data, response, case_weights, cluster) for label, model in labelled.items()}
    tried = [
        (label, lower(variant, datasets[label], settings))
        for label, model in labelled.items()
        for variant in _variants(model, bandwidths)
    ]
    check_comparable([job for _, job in tried])
    fits = tuple(fit_job(job) for _, job in tried)
    cases = min(fit._case_count for fit in fits)
    table = pd.DataFrame([_row(label, fit, cases) for (label, _), fit in zip(tried, fits)])
    winner = np.lexsort((table[criterion].fillna(np.inf), table["collapsed"]))[0]
    table["best"] = table.index == winner
    for doubt in fits[winner].warnings:
        warn(doubt)
    return Selection(table, fits[winner], fits, criterion)


def check_comparable(fits: Sequence[Job]) -> None:
    """Likelihoods can be compared only on the same rows, and as masses or densities alike."""
    first = fits[0].dataset
    if not all(np.array_equal(first.weights, other.dataset.weights) for other in fits):
        raise DataError(
            "The models do not use the same rows, so their likelihoods cannot be compared. "
            "Drop the rows that lack any of their columns first."
        )
    has_zeros = bool(np.any(first.y[first.used] == 0))
    structures = [job.structure for job in fits]
    if len({(s.is_discrete, s.is_discrete or (s.atom is not None and has_zeros)) for s in structures}) > 1:
        raise ModelError(
            "One model gives probabilities where another gives densities, so their likelihoods cannot be compared. "
            "Compare count models with count models; beside a density, give Zero() to all the models or to none."
        )


def _variants(model: Mixture, bandwidths: Sequence[float | str | TimeSpan] | None) -> list[Mixture]:
    """A model with no bandwidth has only one."""
    if bandwidths is None:
        return [model]
    return list(dict.fromkeys(with_windows(model, bandwidth=bandwidth) for bandwidth in bandwidths))


def _row(label: object, fit: Fit, cases: float) -> dict[str, object]:
    return {
        "model": label,
        "components": len(fit.model.names),
        "bandwidth": next(iter(bandwidths_of(fit._estimate.job).values()), np.nan),
        "log_likelihood": fit.log_likelihood,
        "df": fit._charged_freedom,
        "aic": fit.aic,
        "bic": fit._bic_for(cases),
        "converged": fit.converged,
        "collapsed": bool(fit.optima) and fit.optima[0].collapsed,
    }
