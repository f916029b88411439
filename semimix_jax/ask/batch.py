"""All that a batch of fits holds or can compute. `Fits` adds indexing, the plot and saving, which are built on this."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from semimix_jax.ask import curves, rowwise, series, shocks
from semimix_jax.ask.checks.table import FIRST_UNSOUND, STATUSES
from semimix_jax.ask.numbers import ParamsFunction
from semimix_jax.ask.passes import BatchPoints, Work
from semimix_jax.ask.points import warn_of_new_rows
from semimix_jax.ask.questions import LIMITS, TESTED, OfParams, Question
from semimix_jax.ask.records import Stack
from semimix_jax.ask.restoring import recorded_state
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.views import differs_by_series
from semimix_jax.core.problem import INDEX, State
from semimix_jax.data.chunks import Arrays, Shapes, is_lazy
from semimix_jax.data.columns import UserData
from semimix_jax.data.dataset import COLUMN, Cluster
from semimix_jax.data.labelled import BatchAxes, Output
from semimix_jax.errors import optional_module, warn
from semimix_jax.infer import quantities
from semimix_jax.infer.debiasing import Debias, require_smoothing
from semimix_jax.infer.estimate import Estimate
from semimix_jax.infer.freedom import total_freedom
from semimix_jax.infer.intervals import Confidence
from semimix_jax.infer.options import ErrorOptions, check_kind
from semimix_jax.language.mixture import Mixture, labels_of
from semimix_jax.methods.kernels.facts import edf_of_curves
from semimix_jax.methods.penalised.errors import edf_of_penalised
from semimix_jax.reading.series import Batch, read_new_rows
from semimix_jax.runtime.executables import Partial, UsersFunction

if TYPE_CHECKING:
    import dask.array
    import xarray

# An array with the batch axes first. It is lazy if the responses were.
BatchArray: TypeAlias = "np.ndarray | dask.array.Array"
# One such array, and several by name. They carry labels if the input did.
LabelledArray: TypeAlias = "BatchArray | xarray.DataArray"
BatchColumns: TypeAlias = "dict[str, BatchArray] | xarray.Dataset"


@dataclass(frozen=True, eq=False, repr=False)
class BatchNumbers:
    """The numbers of a batch."""

    _stack: Stack
    _labels: BatchAxes

    @property
    def model(self) -> Mixture:
        """The declaration."""
        return self._template.model

    @property
    def method(self) -> str:
        """The estimator that was used."""
        return self._template.program.method

    @property
    def device(self) -> str:
        """Where the series are fitted and their answers computed, such as `"gpu 0 (NVIDIA H100)"`."""
        return "Dask's workers" if is_lazy(self._stack.arrays["y"]) else str(self._template.memory.placement)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the batch axes."""
        return tuple(self._stack.arrays["y"].shape[:-1])

    @property
    def params(self) -> dict[str, BatchArray]:
        """The estimates, as in `Fit.params`; NaN for a series that could not be fitted."""
        batch, record, params = (slice(None),) * len(self.shape), self._stack.record, Arrays()
        for unknown in self._template.structure.entries:
            if not unknown.keys:
                continue
            value = record[
                f"reported/{unknown.name}" if f"reported/{unknown.name}" in record else f"state/{unknown.name}"
            ]
            params |= {key: value[(*batch, k)] if unknown.by_component else value for k, key in enumerate(unknown.keys)}
        return self._stack.without_gaps(params)

    @property
    def terms(self) -> dict[str, list[str]]:
        """The names of the coefficients of each parameter that has some."""
        return {key: list(view.names) for key, view in self._blank.views.items() if view.names}

    @property
    def grids(self) -> dict[str, BatchArray]:
        """As in `Fit.grids`. Those that differ by series, as an index's and a `Symmetric`'s do, have the batch axes."""
        dataset = self._template.dataset
        return {key: view.decoded_grids(dataset) for key, view in self._stack.views.items() if view.grids}

    @property
    def bandwidths(self) -> dict[str, BatchArray]:
        """Each series' bandwidths, keyed by covariate."""
        labels = self._template.program.window_labels
        return {label: self._stack.record[f"bandwidth/{k}"] for k, label in enumerate(labels)}

    @property
    def edf(self) -> dict[str, BatchArray]:
        """Each series' effective degrees of freedom, as in `Fit.edf`."""
        place = self._template.structure.entries.index
        of_curves = edf_of_curves(self._template, lambda curve: self._likelihood["freedom"][..., place(curve)])
        return self._penalised_edf | of_curves

    @property
    def converged(self) -> BatchArray:
        """Whether each series was fitted and reached its fixed point."""
        return self._stack.record["converged"].astype(bool)

    @property
    def steps(self) -> BatchArray:
        """The steps that each series took."""
        return self._stack.record["steps"].astype(int)

    @property
    def status(self) -> BatchArray:
        """For each series `"ok"`, or the gravest doubt about it.

        In rising order those are `"bandwidth at edge"`, `"boundary"`, `"empty windows"`, `"doubtful"`,
        `"collapsed"` and `"not converged"`; then, with no estimates, `"invalid response"` and `"too few rows"`.
        """
        codes, names = self._stack.record["status"].astype(int), np.array(STATUSES)
        return codes.map_blocks(names.take, dtype=names.dtype) if is_lazy(codes) else names[codes]

    @property
    def log_likelihood(self) -> BatchArray:
        """Each series' log-likelihood, computed on first use."""
        return self._likelihood["log_likelihood"]

    @property
    def aic(self) -> LabelledArray:
        """Each series' Akaike criterion; lower is better."""
        return self._with_labels(2 * self._freedom - 2 * self.log_likelihood, "aic")

    @property
    def bic(self) -> LabelledArray:
        """Each series' Bayesian information criterion; lower is better."""
        return self._with_labels(np.log(self._likelihood["cases"]) * self._freedom - 2 * self.log_likelihood, "bic")

    def stderr(
        self, kind: str = "sandwich", *, cluster: Cluster = None, progress: bool | None = None
    ) -> dict[str, BatchArray]:
        """The standard errors of every series.

        Args:
            kind: As for `Fit.stderr`.
            cluster: As for `Fit.stderr`.
            progress: Whether to show a progress bar; by default, for long jobs in a terminal or notebook.

        Returns:
            A dict with the keys and shapes of `params`.
        """
        options = self._error_options(kind, cluster, for_limits=False)
        shapes = {f"of/{key}": value.shape[len(self.shape) :] for key, value in self.params.items()}
        work = Work(series.with_errors, series.Asked(None, options), shapes)
        found = self._stack.run(work, progress=progress) if shapes else {}
        errors = self._stack.without_gaps({name.removeprefix("of/"): values for name, values in found.items()})
        self._warn_if_unsupported([np.isinf(values) for values in errors.values()])
        return errors

    def estimate(
        self,
        function: ParamsFunction,
        level: float = 0.95,
        *,
        kind: str = "sandwich",
        cluster: Cluster = None,
        debias: bool | None = None,
    ) -> BatchColumns:
        """`Fit.estimate` for every series, with a `q_value`: Benjamini and Hochberg's adjustment across them.

        A series whose status is `"doubtful"` or graver, or whose estimate the data do not support, enters the
        adjustment with a p-value of 1, so it is never a discovery. So does one whose residuals are dependent in time,
        unless there are clusters. One with no p-value at all is left out.

        Args:
            function: It gets one series' `params`. If it gives several values, each is adjusted on its own.
            level: The confidence level.
            kind: As for `Fit.stderr`.
            cluster: As for `Fit.stderr`.
            debias: As for `Fit.curve`.

        Returns:
            A dict of `estimate`, `stderr`, `lower`, `upper`, `p_value` and `q_value`, or for xarray input a Dataset.
                Several values give a last axis.
        """
        confidence = Confidence.of(level)
        template, function = self._template, self._snapshot(function)
        quantity, params = quantities.UsersQuantity(UsersFunction(function), at_rows=False), curves.Recorder({})

        def evaluated(state: State) -> Array:
            params.update(template.program.user_params(state))
            quantity(template.program, state)  # which explains a function that JAX cannot trace
            return jax.numpy.asarray(function(params))

        shape = template.run(jax.eval_shape, evaluated, self._blank.state).shape
        shape = shape if len(shape) < 2 else (int(np.prod(shape)),)
        read = [template.structure.supplier(key) for key in params.read or params]
        is_smoothed = any(unknown and unknown.form.is_smoothed for unknown in read)
        shapes = dict.fromkeys((*TESTED, "unsupported"), shape)
        found = self._stack.run(self._work(OfParams(quantity, confidence), shapes, is_smoothed, kind, cluster, debias))
        return self._by_name(self._with_q_values(found, cluster), ("entry",) * len(shape), {})

    def curve(
        self,
        name: str | ParamsFunction,
        at: UserData = None,
        level: float = 0.95,
        *,
        term: str | None = None,
        **options: Any,
    ) -> BatchColumns:
        """`Fit.curve` for every series.

        Args:
            name: As for `Fit.curve`.
            at: As for `Fit.curve`.
            level: The confidence level.
            term: As for `Fit.curve`.
            **options: `kind`, `cluster` and `debias`, as for `Fit.curve`.

        Returns:
            A dict of the covariate, and of `estimate`, `stderr`, `lower` and `upper` with a last axis along it; or for
                xarray input a Dataset.
        """
        request = curves.curve_request(self._blank, self._snapshot(name) if callable(name) else name, at, term)
        return self._at(request, at, level, **options)

    def probability(self, value: float, at: UserData = None, level: float = 0.95, **options: Any) -> BatchColumns:
        """The probability of one value of the response along the covariate, for every series.

        Args:
            value: As for `Fit.probability`.
            at: As for `Fit.curve`.
            level: The confidence level.
            **options: `kind`, `cluster` and `debias`, as for `Fit.curve`.

        Returns:
            A dict or a Dataset like that of `curve`.
        """
        return self._at(curves.probability_request(self._blank, value, at), at, level, **options)

    def mean(self, data: UserData = None, level: float = 0.95, **options: Any) -> BatchColumns:
        """The mean response of each series and row, with its error and limits.

        Args:
            data: The covariates of new rows. By default, the fitted rows.
            level: The confidence level.
            **options: `kind`, `cluster` and `debias`, as for `Fit.curve`.

        Returns:
            A dict of `estimate`, `stderr`, `lower` and `upper` with a last axis of rows, or for xarray input a Dataset.
        """
        points, labels = self._rows(data, with_response=False)
        own = {key: values for key, values in points.own.items() if key.startswith(COLUMN)}
        found = self._measure(curves.mean_request(self._blank, points.shared), own, level, **options)
        if not labels.is_labelled:
            return found
        return optional_module("xarray", "xarray").Dataset({name: labels.by_row(v, name) for name, v in found.items()})

    def predict(self, data: UserData = None) -> LabelledArray:
        """The mean response of each series and row.

        Args:
            data: The covariates of new rows. By default, the fitted rows.

        Returns:
            An array with the batch axes and then the rows; a DataArray for xarray input.
        """
        return self._rowwise(rowwise.mean, data, "mean")

    def cdf(self, data: UserData = None, *, zeros: str = "whole") -> LabelledArray:
        """`Fit.cdf` for every series.

        Args:
            data: The covariates of new rows and every series' responses, under the name that was fitted. By default,
                the fitted rows.
            zeros: As for `Fit.cdf`.

        Returns:
            An array like that of `predict`.
        """
        return self._rowwise(rowwise.cumulative(zeros), data, "cdf")

    def quantile(self, q: ArrayLike, data: UserData = None) -> LabelledArray:
        """`Fit.quantile` for every series.

        Args:
            q: As for `Fit.quantile`.
            data: The covariates of new rows. By default, the fitted rows.

        Returns:
            An array like that of `predict`. Several levels give a last axis.
        """
        levels, (points, labels) = rowwise.levels_of(q), self._rows(data, with_response=False)
        found = [
            self._on_rows(Partial(rowwise.quantile, (float(level),)), points, data is not None) for level in levels
        ]
        values, axes = (np.stack(found, axis=-1), {"quantile": levels}) if np.ndim(q) else (found[0], {})
        return labels.by_row(values, "response", **axes) if labels.is_labelled else values

    def predict_proba(self, data: UserData = None, *, filtered: bool = False) -> LabelledArray:
        """Each row's posterior membership in every series.

        Args:
            data: As for `cdf`.
            filtered: As for `Fit.predict_proba`.

        Returns:
            An array like that of `predict`, with a last axis of components.
        """
        function = rowwise.filtered_membership if filtered else rowwise.membership
        return self._rowwise(function, data, "membership", component=list(self.model.names))

    def local_fdr(self, data: UserData = None) -> LabelledArray:
        """Beside a `Shifted` or a `Symmetric`, each row's posterior probability of being null, at the estimates.

        Args:
            data: As for `cdf`.

        Returns:
            An array like that of `predict`.

        Raises:
            ModelError: If the model lacks either a parametric null or a signal of unknown shape.
        """
        rowwise.require_null(self._template.structure)
        return self._rowwise(rowwise.null_chance, data, "local_fdr")

    def log_prob(self, data: UserData = None) -> LabelledArray:
        """The log density or mass of each series' responses.

        Args:
            data: As for `cdf`.

        Returns:
            An array like that of `predict`.
        """
        return self._rowwise(rowwise.log_density, data, "log_prob")

    @property
    def _template(self) -> Job:
        return self._stack.template

    @property
    def _penalised_edf(self) -> dict[str, BatchArray]:
        return edf_of_penalised(self._template.structure, recorded_state(self._stack.record))

    @property
    def _blank(self) -> Estimate:
        return self._stack.blank

    @cached_property
    def _likelihood(self) -> Arrays:
        shapes = {"log_likelihood": (), "cases": (), "freedom": (len(self._template.structure.entries),)}
        return self._stack.run(Work(series.likelihood, None, shapes))

    @cached_property
    def _shocks(self) -> "BatchArray | None":
        return self._stack.run(work)["excess"] if (work := shocks.work_for(self._template)) else None

    @cached_property
    def _freedom(self) -> BatchArray:
        """What the criteria charge for."""
        each = {u: self._likelihood["freedom"][..., k] for k, u in enumerate(self._template.structure.entries)}
        counted = total_freedom(self._template, each)
        if not self._template.has_unmodelled_clusters:
            return counted
        asked = series.Asked(None, self._error_options("sandwich", None, for_limits=True))
        work = Work(series.charged_for_clusters, asked, {"optimism": ()})
        return np.maximum(counted, self._stack.run(work)["optimism"])

    def _snapshot(self, function: ParamsFunction) -> ParamsFunction:
        """A lazy result runs later, when the variables that a function reads may have changed."""
        if not self._stack.is_pending:
            return function
        pickler = optional_module("cloudpickle", "dask")
        return pickler.loads(pickler.dumps(function))

    def _error_options(self, kind: str, cluster: Cluster, *, for_limits: bool) -> ErrorOptions:
        return ErrorOptions.for_batch(self._template, kind, cluster, for_limits=for_limits)

    def _work(
        self,
        question: Question,
        shapes: Shapes,
        is_smoothed: bool,
        kind: str,
        cluster: Cluster,
        debias: bool | None,
    ) -> Work:
        if debias:
            require_smoothing(self._template.program)
        check_kind(self._template, kind, is_adjusted=bool(debias))
        options = self._error_options(kind, cluster, for_limits=True)
        correction: Debias = self._blank.default_debias(kind) if debias is None and is_smoothed else bool(debias)
        return Work(series.with_errors, series.Asked(question, options, correction), shapes)

    def _measure(
        self,
        request: curves.Request,
        own: Arrays,
        level: float,
        kind: str = "sandwich",
        cluster: Cluster = None,
        debias: bool | None = None,
    ) -> Arrays:
        question, points = request.question(level), request.points.dataset
        is_smoothed = request.is_smoothed(self._template)
        shapes = dict.fromkeys(LIMITS, (len(points),)) | {"any unsupported": ()}
        work = self._work(question, shapes, is_smoothed, kind, cluster, debias)
        found = self._stack.run(work, BatchPoints(points, own))
        self._stack.warn_if_outside(request.views, BatchPoints(points, own))
        is_unsupported = found.pop("any unsupported") == 1
        self._warn_if_unsupported([is_unsupported] if request.is_judged else [])
        return found

    def _with_q_values(self, found: Arrays, cluster: Cluster) -> Arrays:
        """Results with p-values, in which the q-values take the place of the flag for a lack of support."""
        found, p_values = dict(found), found["p_value"]
        is_unsupported = found.pop("unsupported") == 1
        self._warn_if_unsupported([is_unsupported])
        is_unsound = self._stack.record["status"] >= FIRST_UNSOUND
        if self._template.clusters_for(cluster) is None and self._shocks is not None:
            is_unsound = is_unsound | shocks.are_dependent(self._shocks)
        is_unsound = is_unsound[(..., *(None,) * (p_values.ndim - len(self.shape)))]
        is_untrusted = (is_unsupported | is_unsound) & ~np.isnan(p_values)
        return found | {"q_value": series.across_series(np.where(is_untrusted, 1.0, p_values), len(self.shape))}

    def _warn_if_unsupported(self, masks: list[np.ndarray]) -> None:
        """Of estimates that lack support in series whose status does not explain that. A lazy result cannot tell."""
        if any(map(is_lazy, masks)) or not masks:
            return
        has_any = np.any([np.reshape(mask, (*self.shape, -1)).any(axis=-1) for mask in masks], axis=0)
        if has_any.any() and (unexplained := has_any & (np.asarray(self.status) == "ok")).any():
            first = ", ".join(map(str, np.argwhere(np.atleast_1d(unexplained))[0]))
            warn(
                f"In {unexplained.sum()} of {unexplained.size} series some estimates rest on no information, or on a "
                f"single row or cluster, or on very few, so their errors are infinite or cannot be checked. Ask "
                f"fits[{first}] the same, or for its summary, to learn the cause."
            )

    def _at(self, request: curves.Request, at: UserData, level: float, **options: Any) -> BatchColumns:
        """Along an index, or by default along a grid of each series' own, the points differ by series."""
        shown, own = dict(request.points.shown), {}
        grids = (grid for view in request.views for grid in view.grids if list(shown) == [grid.axis.label])
        if (grid := next(grids, None)) is not None and differs_by_series(self._template, grid):
            axis = grid.axis
            name = INDEX if axis.is_estimated else COLUMN + axis.label if axis.columns else "y"
            if at is None:
                grid = self._stack.as_recorded(grid)
                own, shown = {name: grid.points}, {axis.label: grid.decoded(self._template.dataset)}
            elif axis.is_estimated:
                own = {name: np.broadcast_to(shown[axis.label], (*self.shape, len(request.points.dataset)))}
        found = self._measure(request, own, level, **options)
        is_axis = len(shown) == 1 and np.ndim(next(iter(shown.values()))) == 1
        return self._by_name(found, (next(iter(shown)) if is_axis else "point",), shown)

    def _by_name(self, found: Arrays, axes: tuple[str, ...], shown: Arrays) -> BatchColumns:
        if not self._labels.is_labelled:
            return {name + "_" * (name in found): values for name, values in shown.items()} | found
        coords = [Output(name, values, axes, np.ndim(values) == 1) for name, values in shown.items()]
        return self._labels.label([Output(name, values, axes) for name, values in found.items()], coords, {})

    def _with_labels(self, values: BatchArray, name: str) -> LabelledArray:
        return self._labels.by_row(values, name) if self._labels.is_labelled else values

    def _rows(self, data: UserData, *, with_response: bool) -> tuple[BatchPoints, BatchAxes]:
        stack = self._stack
        if data is None:
            return BatchPoints(stack.template.dataset, stack.arrays), self._labels
        fitted = Batch(stack.template.dataset, {}, self.shape, self._labels)
        rows = read_new_rows(self.model, fitted, data, with_response=with_response)
        warn_of_new_rows(self._blank, self._blank.views.values(), rows.shared)
        points = BatchPoints(rows.shared, rows.arrays(stack.per_task))
        if points.own and not any(map(is_lazy, points.own.values())):
            flat = {name: values.reshape(-1, len(rows.shared)) for name, values in points.own.items()}
            labels_of(self.model)._check_rows(self.model.weights, rows.shared.with_arrays(flat))
        return points, rows.labels

    def _on_rows(self, function: rowwise.RowFunction, points: BatchPoints, are_new: bool, *tail: int) -> BatchArray:
        shapes = {"value": (len(points.shared), *tail)}
        found = self._stack.run(Work(series.by_row, function, shapes), points)
        if are_new:
            self._stack.warn_if_outside(self._blank.views.values(), points)
        return found["value"]

    def _rowwise(self, function: rowwise.RowFunction, data: UserData, name: str, **axes: list[str]) -> LabelledArray:
        points, labels = self._rows(data, with_response=rowwise.needs_response(function))
        values = self._on_rows(function, points, data is not None, *map(len, axes.values()))
        return labels.by_row(values, name, **axes) if labels.is_labelled else values
