"""All that a fit holds or can compute. `Fit` adds the summary, the plot and saving, which are built on this."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, overload

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from semimix_jax import domains
from semimix_jax.ask import curves, rowwise
from semimix_jax.ask.checks.support import doubts_about
from semimix_jax.ask.facts import Optimum, read_only
from semimix_jax.ask.predictions import Predictions
from semimix_jax.ask.questions import OfParams, Subject, standard_errors
from semimix_jax.compiler.binding import bindable
from semimix_jax.compiler.program import Program
from semimix_jax.core.layout import Layout
from semimix_jax.data.columns import UserData
from semimix_jax.data.dataset import Cluster
from semimix_jax.errors import ModelError, suggest, warn
from semimix_jax.infer import quantities
from semimix_jax.infer.gradients import Jacobian, jacobian_from
from semimix_jax.infer.intervals import Confidence
from semimix_jax.infer.support import Support
from semimix_jax.language.mixture import Mixture
from semimix_jax.methods.kernels import theory
from semimix_jax.methods.kernels.facts import edf_of_curves
from semimix_jax.methods.kernels.portable import bandwidths_of
from semimix_jax.methods.penalised.errors import edf_of_penalised, freedom_of_effects
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.runtime.executables import UsersFunction

# Values by parameter. That of a global parameter is a NumPy scalar, which acts as an array with no axes.
Params: TypeAlias = dict[str, np.ndarray]
# A user's function of the parameters. It is traced, so it gets JAX's arrays.
ParamsFunction: TypeAlias = Callable[[dict[str, Array]], ArrayLike]


@dataclass(frozen=True, eq=False, repr=False)
class FitNumbers(Predictions):
    """The numbers of a fit.

    Attributes:
        log_likelihood: The log-likelihood, with curves interpolated to the rows and any random effects integrated out.
        degrees_of_freedom: The effective number of parameters. Random effects count only by their spreads.
        converged: Whether the iteration reached its fixed point or stopping rule.
        steps: The steps taken from the best start.
        warnings: The doubts that were raised as `FitWarning`s.
        optima: The distinct optima that the starts met: this fit's first, and collapsed ones last.
    """

    log_likelihood: float
    degrees_of_freedom: float
    converged: bool
    steps: int
    warnings: tuple[str, ...]
    optima: tuple[Optimum, ...]
    _params: Mapping[str, np.ndarray]
    _selection: Mapping[str, np.ndarray]  # for each bandwidth that was searched, its candidates and their scores
    _details: Mapping[str, np.ndarray]  # what only some estimators report
    _unidentified: frozenset[str]  # the parameters of components that hold no rows

    @property
    def model(self) -> Mixture:
        """The declaration."""
        return self._estimate.job.model

    @property
    def program(self) -> Program:
        """The compiled program, at the bandwidths that were used."""
        return bindable(self._estimate.job)

    @property
    def response(self) -> str:
        """The name of the response."""
        return self._estimate.job.dataset.response

    @property
    def params(self) -> Params:
        """The estimates, keyed `"<component>.<parameter>"`, `"<component>.weight"` and `"index"`.

        A global parameter is a scalar. A linear one has its intercept and then its slopes. A local one or a
        density has its values on `grids[name]`, with a last axis of coefficients if it has slopes.
        """
        return dict(self._params)

    @property
    def grids(self) -> dict[str, np.ndarray]:
        """The points at which each curve and density is given: dates along dates, and a pair for a surface."""
        dataset = self._estimate.job.dataset
        return {key: view.decoded_grids(dataset) for key, view in self._estimate.views.items() if view.grids}

    @property
    def terms(self) -> dict[str, list[str]]:
        """The names of the coefficients of each parameter that has some."""
        return {key: list(names) for key in self._params if (names := self._estimate.views[key].names)}

    @property
    def bandwidths(self) -> dict[str, float]:
        """Each bandwidth in its covariate's units (days for dates), keyed by covariate or `"index"`."""
        return bandwidths_of(self._estimate.job)

    @property
    def edf(self) -> dict[str, float]:
        """The effective degrees of freedom of each `Spline`, `Random` and `Local` term, keyed like `params`.

        An intercept is not counted, so a straight line has 1. Those of a `Local` follow from its bandwidth.
        """
        job, state = self._estimate.job, self._estimate.state
        found = edf_of_penalised(job.structure, state) | edf_of_curves(
            job, lambda curve: job.program.freedom(curve, state)
        )
        return {key: float(value) for key, value in found.items()}

    @property
    def method(self) -> str:
        """The estimator that was used."""
        return self._estimate.program.method

    @property
    def device(self) -> str:
        """Where the fit and its answers are computed, such as `"cpu 0"`."""
        return str(self._estimate.job.memory.placement)

    @property
    def n_obs(self) -> float:
        """The number of rows fitted, counting case weights."""
        return float(self._estimate.job.dataset.weights.sum())

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better. With `cluster=`, parameters count by how much the clusters move them."""
        return 2 * self._charged_freedom - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, likewise. With `Grouped` labels its cases are the groups."""
        return self._bic_for(self._case_count)

    @property
    def _case_count(self) -> float:
        return float(self._estimate.job.structure.labels._case_count(self._estimate.program.problem.rows))

    @property
    def _charged_freedom(self) -> float:
        return max(self.degrees_of_freedom, self._estimate.optimism)

    @property
    def _spent_freedom(self) -> float:
        """What the residuals have lost. They are taken at the fitted effects, so those count too."""
        return self.degrees_of_freedom + freedom_of_effects(self._estimate.job.structure, self._estimate.state)

    def _bic_for(self, cases: float) -> float:
        return math.log(cases) * self._charged_freedom - 2 * self.log_likelihood

    def stderr(self, kind: str = "sandwich", *, cluster: Cluster = None) -> Params:
        """The standard error of every estimate.

        Args:
            kind: `"sandwich"`; `"jackknife"`, which is nearer the truth where single rows matter; `"observed"`, the
                observed information that R reports, for a model with no curves; or `"asymptotic"` for the papers'
                large-sample formulas, which give none for an unknown density.
            cluster: A column's name, or a label for each row. Rows with one label may be dependent. By default the
                clusters of the fit, if it has any; False ignores those.

        Returns:
            A dict with the keys and shapes of `params`.

        Raises:
            ModelError: If that kind of error does not suit the model or the clusters.

        Example:
            ```python
            fit.stderr()["dry.weight"]
            fit.stderr(cluster="year")  # rows of one year may be dependent
            ```
        """
        self._warn_about_errors()
        stderr, support, doubts = self._errors(kind, cluster)
        for doubt in doubts:
            warn(doubt)
        self._warn_of_infinite_errors(support, cluster)
        return stderr

    def covariance(self, kind: str = "sandwich", *, cluster: Cluster = None) -> pd.DataFrame:
        """The joint covariance of every entry of `params`.

        Args:
            kind: As for `stderr`.
            cluster: As for `stderr`.

        Returns:
            A square frame, labelled like `"c0.mean[x]"` or `"c0.sd[17]"`.

        Example:
            ```python
            fit.covariance().loc["dry.weight", "wet.prob[0]"]
            ```
        """
        with self._estimate.inference(kind, cluster) as inference:
            inference.prepare(for_limits=False)
            stderr, support = inference.stderr(self._jacobian)
            self._estimate.job.memory.require_covariance(len(stderr))
            covariance = inference.covariance(self._jacobian)
        np.fill_diagonal(covariance, stderr**2)  # which is larger where the data give little support
        self._warn_of_infinite_errors(support, cluster)
        return pd.DataFrame(covariance, self._labels, self._labels)

    @overload
    def influence(self, name: str) -> np.ndarray: ...

    @overload
    def influence(self, name: None = None) -> Params: ...

    def influence(self, name: str | None = None) -> np.ndarray | Params:
        """The derivative of the estimates in each row's case weight.

        Args:
            name: A key of `params`. By default, all of them.

        Returns:
            An array for the parameter `name`, or a dict of them for all. Rows are on the first axis.

        Example:
            ```python
            most_influential_row = np.abs(fit.influence("dry.weight")).argmax()
            ```
        """
        positions = Layout.of(self._params).positions
        if name is not None and name not in positions:
            raise ModelError(f"The fit has no parameter {name!r}. {suggest(name, positions)}")
        job, found = self._estimate.job, {}
        spreads = positions.keys() - {key for unknown in job.structure.unknowns for key in unknown.keys}
        if name in spreads:
            raise ModelError(f"Influences take the spreads as known, so {name!r} has none. Refit without the rows.")
        for key in [key for key in positions if key not in spreads] if name is None else [name]:
            own, rows = positions[key], len(job.dataset)
            what = {f"{rows:,} rows by {own.size:,} numbers": 2 * rows * own.size}
            job.memory.require("These influences", what, "Name one parameter")
            with self._estimate.inference() as inference:
                jacobian = self._jacobian.take(own.ravel()).matrix
                found[key] = inference.sandwich().influence(jacobian)[:rows].reshape(-1, *own.shape)
        return found if name is None else found[name]

    def estimate(
        self,
        function: ParamsFunction,
        level: float = 0.95,
        *,
        kind: str = "sandwich",
        cluster: Cluster = None,
        debias: bool | None = None,
    ) -> pd.DataFrame:
        """Any function of `params`, with its delta-method error, its limits and a test.

        Args:
            function: It takes a dict like `params` and gives a number or an array. Write it with `jax.numpy`.
            level: The confidence level.
            kind: As for `stderr`.
            cluster: As for `stderr`.
            debias: As for `curve`.

        Returns:
            A frame with a row for each value, and the columns `estimate`, `stderr`, `lower`, `upper` and `p_value`. The
                test is two-sided, against zero.

        Example:
            ```python
            fit.estimate(lambda params: jnp.mean(params["wet.prob"]) - 0.5)
            ```
        """
        question = OfParams(quantities.UsersQuantity(UsersFunction(function), at_rows=False), Confidence.of(level))
        estimate = self._estimate
        found = estimate.measure(question.target(estimate.program), kind, cluster, debias)
        reading = question.read(self._subject, estimate.program, found)
        if reading.is_blank.any():
            warn("The function uses grid points with empty windows, so it is NaN. Leave those points out.")
        curves.warn_of_doubts(estimate, [found], np.asarray(reading.is_blank), cluster, domains.REAL)
        return pd.DataFrame(question.columns(reading))

    def curve(
        self,
        name: str | ParamsFunction,
        at: UserData = None,
        level: float = 0.95,
        *,
        term: str | None = None,
        kind: str = "sandwich",
        cluster: Cluster = None,
        simultaneous: bool = False,
        debias: bool | None = None,
    ) -> pd.DataFrame:
        """A parameter along its covariate, with its errors and limits.

        Args:
            name: A key of `params`, or a function of that dict in which curves are taken at the points.
            at: Values of the covariate, or a frame if several columns matter. By default, the grid.
            level: The confidence level.
            term: The coefficient to show, for a parameter with slopes; or the smooth term, for a sum.
            kind: As for `stderr`.
            cluster: As for `stderr`.
            simultaneous: Whether the limits hold at all points at once.
            debias: By default the limits allow for smoothing bias, and so are for the true curve. False gives limits
                for the smoothed curve. True removes the bias from the estimate too, whose error grows.

        Returns:
            A frame with a row for each point. It has the covariate, `estimate`, `stderr`, `lower` and `upper`.

        Raises:
            ModelError: If the fit has no such parameter or term.
            DataError: If `at` lacks a column that the parameter depends on.

        Example:
            ```python
            fit.curve("wet.prob")
            fit.curve("wet.prob", at=[0.25, 0.5, 0.75], level=0.9)
            ```
        """
        request = curves.curve_request(self._estimate, name, at, term)
        return self._answer(request, level, kind=kind, cluster=cluster, simultaneous=simultaneous, debias=debias)

    def probability(self, value: float, at: UserData = None, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """The probability of one value of the response, along the covariate.

        Args:
            value: A count; or 0, for a continuous response beside a `Zero`.
            at: As for `curve`.
            level: The confidence level.
            **options: `kind`, `cluster`, `simultaneous` and `debias`, as for `curve`.

        Returns:
            A frame like that of `curve`.

        Raises:
            ModelError: If the response is continuous at `value`.

        Example:
            ```python
            fit.probability(0, at=[0.25, 0.5, 0.75])
            ```
        """
        return self._answer(curves.probability_request(self._estimate, value, at), level, **options)

    def mean(self, data: UserData = None, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """The mean response of each row, with its error and limits.

        Args:
            data: A frame or mapping with the covariates. By default, the fitted rows.
            level: The confidence level.
            **options: `kind`, `cluster`, `simultaneous` and `debias`, as for `curve`.

        Returns:
            A frame with `estimate`, `stderr`, `lower` and `upper` for each row.

        Example:
            ```python
            fit.mean({"x": [0.25, 0.75]})
            ```
        """
        rows = rowwise.rows_of(self._estimate, data, False)
        return self._answer(curves.mean_request(self._estimate, rows), level, **options)

    def information(self) -> theory.Information:
        """The expected information per row, at each grid point if there is a smoother.

        Returns:
            The matrix, with the names of its rows and the grid.

        Example:
            ```python
            information = fit.information()
            information.names, information.matrix[0]
            ```
        """
        return theory.information(self._estimate)

    def bias(self) -> Params:
        """The leading asymptotic bias of smoothing.

        Returns:
            A dict with the keys and shapes of `params`. It is zero for global parameters.

        Raises:
            ModelError: If the model has no `Local`.

        Example:
            ```python
            fit.bias()["wet.prob"]
            ```
        """
        return theory.bias(self._estimate)

    def plugin_bandwidths(self) -> pd.DataFrame:
        """The asymptotically best bandwidths, in the covariate's units.

        Returns:
            A frame with the covariate, the best bandwidth at each grid point (`local`), and the best overall
                (`global`).

        Raises:
            ModelError: If the model has no `Local`.

        Example:
            ```python
            fit.plugin_bandwidths()["global"].iloc[0]
            ```
        """
        return theory.plugin_bandwidths(self._estimate)

    def __repr__(self) -> str:
        doubts = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        return (
            f"<Fit {self.response} ~ {self.model.formula}: {self.method}, {self.n_obs:g} rows, "
            f"log-likelihood {self.log_likelihood:.2f}{doubts}>"
        )

    def _errors(self, kind: str, cluster: Cluster) -> tuple[Params, Support, list[str]]:
        """The standard errors, the support of every entry of `params`, and the doubts about any that are NaN."""
        with self._estimate.inference(kind, cluster) as inference:
            inference.prepare(for_limits=False)
            stderr, support = inference.stderr(self._jacobian)
        found = self._split(stderr)
        errors, doubts = standard_errors(self._subject, found, kind), []
        for key, value in self._params.items():
            is_expected = key in self._unidentified or (kind == "asymptotic" and key not in self.model.forms)
            if not is_expected and np.isnan(found[key][~np.isnan(value)]).any():
                doubts.append(
                    f"The standard error of {key} is not finite: the fit is degenerate. Try a simpler model "
                    "or sm.bootstrap."
                )
        return read_only(errors), support, doubts

    def _doubts(self, among: np.ndarray, support: Support, is_fragile: np.ndarray, cluster: Cluster) -> list[str]:
        """The doubts about some entries of `params`."""

        def names_of(is_doubted: np.ndarray) -> list[str]:
            names = []
            for key, hits in self._split(is_doubted).items():
                if hits.ndim > (key in self.terms) and hits.any():
                    hits = hits.reshape(len(hits), -1).any(axis=1)
                    names.append(f"{key} at {hits.sum()} of {len(hits)} grid points")
                elif hits.any():
                    names += np.ravel(labels[key][hits]).tolist()
            return names

        labels, structure = self._split(np.array(self._labels)), self._estimate.job.structure
        estimated_keys = {key for unknown in structure.formulas for key in unknown.keys[unknown.has_baseline :]}
        checked_keys = estimated_keys - self._unidentified
        among = among & Layout.of(self._params).filled(dict.fromkeys(checked_keys, True), False)
        return doubts_about(self._estimate, self._jacobian, among, support, is_fragile, cluster, names_of)

    def _warn_of_infinite_errors(self, support: Support, cluster: Cluster) -> None:
        if (is_infinite := np.asarray(support.has_no_error)).any():
            for doubt in self._doubts(is_infinite, support, np.zeros_like(is_infinite), cluster):
                if doubt not in self.warnings:
                    warn(doubt)

    @property
    def _subject(self) -> Subject:
        return Subject.of_fit(self._estimate, self._unidentified)

    @cached_property
    def _labels(self) -> list[str]:
        """One for each entry of `params`."""
        labels = []
        for key, value in self._params.items():
            axes = [range(size) for size in np.shape(value)]
            names: list[Sequence[int | str]] = [*axes[:-1], self.terms[key]] if key in self.terms else list(axes)
            labels += [f"{key}[{', '.join(map(str, at))}]" if at else key for at in itertools.product(*names)]
        return labels

    def _summary_facts(self) -> list[tuple[str, str]]:
        return []

    def _profiled_limits(self, level: float) -> dict[str, tuple[float, float]]:
        """Limits that the summary takes from a profile, because the errors would mislead."""
        return {}

    def _summary_tables(self) -> list[pd.DataFrame]:
        return []

    @cached_property
    def _jacobian(self) -> Jacobian:
        """Of every entry of `params` in the state; NaN for those in empty windows."""
        self._estimate.require_errors()
        in_gaps = np.isnan(np.asarray(Layout.of(self._params).flatten(self._params)))
        jacobian = quantities.params_jacobian(self._estimate.program, self._estimate.state)
        return jacobian_from(jacobian).with_missing(in_gaps)

    def _split(self, stacked: AnyArray) -> dict[str, np.ndarray]:
        """An array whose first axis runs over the entries of `params`, as a dict shaped like it."""
        return {key: np.asarray(piece) for key, piece in Layout.of(self._params).unflatten(stacked).items()}

    def _answer(self, request: curves.Request, level: float, **options: Any) -> pd.DataFrame:
        if request.keys:
            self._warn_about_errors()
        return curves.answer(self._estimate, request, level, unidentified=self._unidentified, **options)

    def _warn_about_errors(self) -> None:
        for doubt in self._doubts_about_all_errors():
            warn(doubt)

    def _doubts_about_all_errors(self) -> Iterator[str]:
        if self._unidentified:
            yield f"No rows inform {', '.join(sorted(self._unidentified))}, so their standard errors are NaN."
        if self.method == "npmle":
            yield "These errors take the atoms' places as given, and say little of a full maximum. Use sm.bootstrap."
