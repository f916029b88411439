"""Fits of a signal of unknown shape, which beside a parametric null give false discovery rates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from semimix_jax.ask import rowwise
from semimix_jax.data.columns import UserData
from semimix_jax.errors import ModelError, is_number, warn
from semimix_jax.infer.estimate import Estimate
from semimix_jax.infer.profile import Profiler
from semimix_jax.methods.hellinger.density import SymmetricDensity
from semimix_jax.results.fit import Fit
from semimix_jax.results.profile import Profile


@dataclass(frozen=True, eq=False)
class Discoveries:
    """The rows whose local false discovery rate is at most `threshold`.

    Attributes:
        threshold: The greatest local rate that counts as a discovery.
        count: How many are, counting case weights.
        fdr: The estimated false discovery rate: the mean local rate among them.
        null_weight: The null weight that the rates assume; its average, if it varies.
        selected: Whether each row is a discovery.
    """

    threshold: float
    count: int
    fdr: float
    null_weight: float
    selected: np.ndarray

    def __repr__(self) -> str:
        return (
            f"<{self.count} discoveries at a local rate of at most {self.threshold:g}; "
            f"estimated FDR {self.fdr:.3f}, with a null weight of {self.null_weight:.3f}>"
        )


class _SignalFit(Fit):
    """A fit with a component of unknown shape. The parametric ones are called the null."""

    def local_fdr(self, data: UserData = None, *, null_weight: float | None = None) -> np.ndarray:
        """Each row's posterior probability of being null. It is 0 where a Hellinger fit sets rows aside as `outliers`.

        Args:
            data: A frame or mapping with the response and any covariates. By default, the fitted rows.
            null_weight: By default the null weight is its estimate, or if that is weakly identified the upper end of
                its profile interval. This sets another; the other parameters are re-estimated to suit.

        Returns:
            An array with a local false discovery rate for each row.

        Raises:
            ModelError: If no component is parametric, so that there is no null.

        Example:
            ```python
            fit.local_fdr({"z": [0.0, 2.0, 4.0]})
            ```
        """
        return rowwise.on_data(self._at_null_weight(null_weight)[0], rowwise.null_chance, data)

    def q_value(self, *, null_weight: float | None = None) -> np.ndarray:
        """For each fitted row, the estimated false discovery rate among the rows with a local rate as low.

        Args:
            null_weight: As for `local_fdr`.

        Returns:
            An array with a rate for each fitted row.

        Example:
            ```python
            selected = fit.q_value() <= 0.1
            ```
        """
        rates, weights = self.local_fdr(null_weight=null_weight), self._estimate.job.dataset.weights
        distinct, places = np.unique(np.nan_to_num(rates, nan=1.0), return_inverse=True)
        counts = np.bincount(places, weights + 1e-300)
        return np.where(np.isnan(rates), np.nan, (np.cumsum(counts * distinct) / np.cumsum(counts))[places])

    def discoveries(self, threshold: float = 0.2, *, null_weight: float | None = None) -> Discoveries:
        """The fitted rows with a `local_fdr` of at most `threshold`, and their estimated false discovery rate.

        Args:
            threshold: The greatest local rate that counts as a discovery, from 0 to 1.
            null_weight: As for `local_fdr`.

        Returns:
            Which rows are selected, how many, and the rate among them.

        Example:
            ```python
            found = fit.discoveries(0.1)
            found.count, found.fdr, np.flatnonzero(found.selected)
            ```
        """
        if not is_number(threshold) or not 0 <= threshold <= 1:
            raise ModelError(f"threshold must lie between 0 and 1; got {threshold!r}.")
        estimate, null_weight = self._at_null_weight(null_weight)
        rates = rowwise.on_data(estimate, rowwise.null_chance, None)
        selected, weights = rates <= threshold, estimate.job.dataset.weights
        count = weights[selected].sum()
        fdr = float(weights[selected] @ rates[selected] / count) if count else 0.0
        average = float(np.nansum(weights * rates) / weights.sum())
        return Discoveries(threshold, round(count), fdr, average if null_weight is None else null_weight, selected)

    @property
    def _null_key(self) -> str:
        return next(f"{name}.weight" for name, family in self.model.components.items() if not family.unknown_density)

    def _at_null_weight(self, null_weight: float | None) -> tuple[Estimate, float | None]:
        rowwise.require_null(self._estimate.job.structure)
        if "misread" in self._details:
            warn("The symmetric signal does not suit these data, so these rates are not to be trusted. Use Shifted.")
        if null_weight is None and "weak" not in self._details:
            own: Any = self.params.get(self._null_key, self.model.forms.get(self._null_key))
            is_plain = len(self.model.names) == 2 and own is not None and not np.ndim(own)
            return self._estimate, float(own) if is_plain else None
        if null_weight is None:
            null_weight = self._null_profile.upper
        if not is_number(null_weight) or not 0 < null_weight <= 1:
            raise ModelError(f"null_weight must lie between 0 and 1; got {null_weight!r}.")
        profiler, state = Profiler(self._estimate, self._null_key), None
        for weight in np.linspace(profiler.best, min(null_weight, 1 - 1e-4), 6)[1:]:  # stay on the profile's branch
            _, state = profiler.refit(weight, state)
        return replace(self._estimate, state=state or self._estimate.state, memberships=None), null_weight

    @cached_property
    def _null_profile(self) -> Profile:
        return self.profile(self._null_key)


class ShiftedFit(_SignalFit):
    """A fit of a null and a `Shifted` signal.

    `params["<signal>.effects"]` holds the probability of each effect in `grids`, in spreads of the null.

    The examples of the methods continue from this one.

    Example:
        ```python
        z = np.random.default_rng(0).normal(np.repeat([0.0, 4.0], [320, 80]))
        model = sm.Mixture({"null": sm.Gaussian(0.0, 1.0), "signal": sm.Shifted("null")})
        fit = sm.fit(model, {"z": z})
        ```
    """

    def posterior_mean(self, data: UserData = None) -> np.ndarray:
        """Each row's posterior mean effect, in the response's units. A null row's effect is 0.

        Args:
            data: A frame or mapping with the response and any covariates. By default, the fitted rows.

        Returns:
            An array with an effect for each row.

        Example:
            ```python
            fit.posterior_mean({"z": [0.0, 2.0, 4.0]})
            ```
        """
        return rowwise.on_data(self._estimate, rowwise.mean_effect, data)

    def local_fsr(self, data: UserData = None) -> np.ndarray:
        """The local false sign rate: the chance that a row's effect lacks its likelier sign, or is none.

        Args:
            data: A frame or mapping with the response and any covariates. By default, the fitted rows.

        Returns:
            An array with a probability for each row.

        Example:
            ```python
            fit.local_fsr({"z": [0.0, 2.0, 4.0]})
            ```
        """
        return rowwise.on_data(self._estimate, rowwise.wrong_sign, data)

    def _summary_facts(self) -> list[tuple[str, str]]:
        ((key, effects),), found = self.grids.items(), self.discoveries()
        masses = self.params[key]
        return [
            ("effects", f"at least {np.abs(effects).min():g} spreads; {masses @ (effects > 0):.0%} of them upwards"),
            ("discoveries", f"{found.count} at a local rate of at most 0.2, with an estimated FDR of {found.fdr:.3f}"),
        ]


class SymmetricFit(_SignalFit):
    """A fit with `Symmetric` components.

    A density is given at responses evenly spaced about its centre or, where that varies, at distances from it.

    The examples of the methods continue from this one.

    Example:
        ```python
        z = np.random.default_rng(0).normal(np.repeat([0.0, 5.0], [1600, 400]))
        model = sm.Mixture({"null": sm.Gaussian(0.0, 1.0), "signal": sm.Symmetric()})
        fit = sm.fit(model, {"z": z})
        ```
    """

    @property
    def bandwidths(self) -> dict[str, float]:
        """As in `Fit`, with that of the density estimate keyed by the response; of several, by their own keys."""
        program, densities = self._estimate.program, self._estimate.job.structure.densities
        own = {
            density.name if len(densities) > 1 else self.response: cast(SymmetricDensity, density.form).bandwidth(
                density, program.problem, self._estimate.state
            )
            for density in densities
        }
        return super().bandwidths | {key: float(bandwidth * program.units.scale) for key, bandwidth in own.items()}

    @property
    def weakly_identified(self) -> bool:
        """Whether a wide range of null weights fits about equally well."""
        return bool(self._details.get("weak", False))

    def _summary_facts(self) -> list[tuple[str, str]]:
        own = list(self.bandwidths.values())[len(self.model.windows) :]
        shown = ", ".join(f"{bandwidth:.4g}" for bandwidth in own)
        return [("bandwidth", f"{shown}, of the density estimate"), *super()._summary_facts()]

    def _profiled_limits(self, level: float) -> dict[str, tuple[float, float]]:
        if not self.weakly_identified:
            return {}
        if level not in self._limits:
            own = self._null_profile if level == 0.95 else self.profile(self._null_key, level)
            (other,) = {f"{name}.weight" for name in self.model.names} - {self._null_key}
            limits = {self._null_key: (own.lower, own.upper), other: (1 - own.upper, 1 - own.lower)}
            for unknown in (u for u in self._estimate.job.structure.formulas if u.uses):
                profile = self.profile(unknown.name, level)
                limits |= dict.fromkeys(unknown.keys, (profile.lower, profile.upper))
            self._limits[level] = limits
        return self._limits[level]

    @cached_property
    def _limits(self) -> dict[float, dict[str, tuple[float, float]]]:
        return {}
