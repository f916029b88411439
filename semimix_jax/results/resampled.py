"""The results of resampling: bootstrap replicates and tests."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from semimix_jax.ask import curves
from semimix_jax.ask.facts import read_only
from semimix_jax.ask.numbers import Params, ParamsFunction
from semimix_jax.compiler.portable import export_state
from semimix_jax.core.problem import State
from semimix_jax.data.columns import UserData
from semimix_jax.infer import quantities
from semimix_jax.infer.gradients import Target
from semimix_jax.infer.intervals import normal_multiplier, percentile_limits
from semimix_jax.methods.penalised.checks import freedom_beside_effects
from semimix_jax.results.fit import Fit
from semimix_jax.results.io.archive import write_archive
from semimix_jax.results.io.contents import each_replicate, fit_to_plain


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """Refits to resampled data, with their labels aligned to the fit's.

    Attributes:
        fit: The original fit.
        kind: `"parametric"` or `"cases"`.
        replicates: How many were drawn.
        failures: How many of those did not converge or collapsed, and are left out.
    """

    fit: Fit
    kind: str
    replicates: int
    failures: int
    _states: State
    _undersmoothed: Callable[[], State] | State | None = (
        None  # the same replicates with less smoothing, made on first use
    )

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The estimates, shaped like `Fit.params` after a first axis of the successful replicates."""
        estimate = self.fit._estimate
        stacked = estimate.job.run(quantities.evaluate_each, quantities.all_params, estimate.program, self._states)
        split = {key: np.moveaxis(values, -1, 0) for key, values in self.fit._split(stacked.T).items()}
        return {key: np.where(np.isnan(self.fit.params[key]), np.nan, values) for key, values in split.items()}

    def stderr(self) -> Params:
        """The standard deviation of the replicates.

        Returns:
            A dict with the keys and shapes of `Fit.params`.
        """
        return read_only({key: values.std(axis=0, ddof=1) for key, values in self.params.items()})

    def curve(
        self,
        name: str | ParamsFunction,
        at: UserData = None,
        level: float = 0.95,
        *,
        term: str | None = None,
        simultaneous: bool = False,
        debias: bool | None = None,
    ) -> pd.DataFrame:
        """As `Fit.curve`, with errors and limits from the replicates.

        Args:
            name: As for `Fit.curve`.
            at: As for `Fit.curve`.
            level: The confidence level.
            term: As for `Fit.curve`.
            simultaneous: Whether to widen the band until it holds whole replicates.
            debias: By default the limits are for the true curve, which takes a second set of refits. With False they
                are plain percentiles. True removes the smoothing bias from the estimate too.

        Returns:
            A frame with the covariate, `estimate`, `stderr`, `lower` and `upper`.
        """
        request = curves.curve_request(self.fit._estimate, name, at, term)
        return self._answer(request, level, simultaneous, debias)

    def probability(
        self,
        value: float,
        at: UserData = None,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        debias: bool | None = None,
    ) -> pd.DataFrame:
        """As `Fit.probability`, with the limits of `curve`.

        Args:
            value: As for `Fit.probability`.
            at: As for `Fit.curve`.
            level: The confidence level.
            simultaneous: As for `curve`.
            debias: As for `curve`.

        Returns:
            A frame like that of `curve`.
        """
        return self._answer(curves.probability_request(self.fit._estimate, value, at), level, simultaneous, debias)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the replicates, with their fit, to a file that `load` reads.

        Args:
            path: The file to write.
        """
        facts = {name: getattr(self, name) for name in ("kind", "replicates", "failures")}
        sets = {"states": self._states, "sharper": self._undersmoothed_states}
        states = {name: stack and each_replicate(export_state, self.fit, stack) for name, stack in sets.items()}
        write_archive(path, fit_to_plain(self.fit) | {"kind": "bootstrap", "bootstrap": facts} | states)

    @cached_property
    def _undersmoothed_states(self) -> State | None:
        return self._undersmoothed() if callable(self._undersmoothed) else self._undersmoothed

    def _values(self, request: curves.Request, first: State, replicates: State) -> np.ndarray:
        estimate = self.fit._estimate
        states = {name: np.concatenate([np.asarray(first[name])[None], stack]) for name, stack in replicates.items()}
        blocks = [
            estimate.job.run(quantities.evaluate_each, request.quantity, program, states)[:, :count]
            for program, count in request.programs(estimate)
        ]
        return np.concatenate(blocks, axis=1)

    def _answer(self, request: curves.Request, level: float, simultaneous: bool, debias: bool | None) -> pd.DataFrame:
        normal_multiplier(level)
        estimate, domain = self.fit._estimate, request.domain
        values = self._values(request, estimate.state, self._states)
        value, draws, stderr = values[0], values[1:], values[1:].std(axis=0, ddof=1)
        is_smoothed = request.is_smoothed(estimate.job)
        if debias is not False and is_smoothed and (undersmoothed := self._undersmoothed_states) is not None:
            solved, extrapolation_factor, *_ = estimate.debiasing_fit()
            values = values + extrapolation_factor * (self._values(request, solved.state, undersmoothed) - values)
            draws = values[0] + values[1:] - values[1:].mean(axis=0)
            if debias:
                value, stderr = np.clip(values[0], domain.lower, domain.upper), draws.std(axis=0, ddof=1)
        is_recentred = debias is None and is_smoothed
        lower, upper = percentile_limits(
            value,
            draws,
            request.range,
            level,
            self._freedom(request),
            simultaneous=simultaneous,
            is_recentred=is_recentred,
        )
        return request.frame(estimate, estimate=value, stderr=stderr, lower=lower, upper=upper)

    def _freedom(self, request: curves.Request) -> np.ndarray | float:
        """Those of the fit's own limits beside random effects, and otherwise those of the resampled clusters."""
        estimate = self.fit._estimate
        targets = (Target(request.quantity, rows, count) for rows, count in request.programs(estimate))
        if (freedom := freedom_beside_effects(estimate, targets)) is not None:
            return freedom
        count = estimate.cluster_count(None) if self.kind == "cases" else 0
        return count - 1 if count else np.inf

    def __repr__(self) -> str:
        return f"<Bootstrap: {self.replicates} {self.kind} replicates, {self.failures} failed>"


@dataclass(frozen=True, eq=False)
class Comparison:
    """A likelihood-ratio test, calibrated by simulation from the null fit.

    Attributes:
        statistic: Twice the gain in log-likelihood over the null.
        p_value: The share of replicates, counting the data as one, with a statistic at least as large.
        replicates: How many data sets were simulated.
        failures: How many replicates gave no finite statistic or collapsed, and are left out.
        null_statistics: The statistic in each of the others.
    """

    statistic: float
    p_value: float
    replicates: int
    failures: int
    null_statistics: np.ndarray = field(repr=False)
