"""Fits with a mixing density, and the choice of the kind of fit."""

from typing import Any

import numpy as np
import pandas as pd

from semimix_jax.ask import rowwise
from semimix_jax.data.columns import UserData
from semimix_jax.infer.estimate import Estimate
from semimix_jax.methods.hellinger.density import SymmetricDensity
from semimix_jax.methods.mixing.density import MixingDensity
from semimix_jax.methods.mixing.term import nodes_of
from semimix_jax.methods.testing.family import Shifts
from semimix_jax.methods.testing.fit import ShiftedFit, SymmetricFit
from semimix_jax.results.fit import Fit


class MixingFit(Fit):
    """A fit with a `Mixing` density.

    The examples of the methods continue from this one.

    Example:
        ```python
        rng = np.random.default_rng(0)
        spells = rng.poisson(rng.gamma(3.0, 1.5, size=400))
        fit = sm.fit(sm.Mixture({"illness": sm.Poisson(sm.Mixing(0, 20, grid=50))}), {"spells": spells})
        ```
    """

    @property
    def path(self) -> np.ndarray:
        """The log-likelihood at the first guess and after each step."""
        return self._details["path"]

    @property
    def certificate(self) -> float:
        """The largest directional derivative of the mean log-likelihood, which is 0 at the full maximum.

        No distribution on the grid has a log-likelihood more than `n_obs` times this above the fit's.
        """
        return float(self._details["certificate"])

    @property
    def atoms(self) -> pd.DataFrame:
        """The `location` and `mass` of each run of neighbouring grid points that hold mass; for `"npmle"`."""
        key, grid = self._estimate.job.structure.densities[0].name, nodes_of(self.model)
        masses = np.asarray(self._estimate.state[key])
        held = masses > 1e-6
        runs = np.cumsum(held & ~np.concatenate([[False], held[:-1]]))[held] - 1
        mass = np.bincount(runs, masses[held])
        return pd.DataFrame({"location": np.bincount(runs, (masses * grid)[held]) / mass, "mass": mass})

    def posterior_mean(self, data: UserData = None) -> np.ndarray:
        """Each row's posterior mean of the random parameter or intercept, supposing that it is not from a `Zero`.

        Args:
            data: A frame or mapping with the response and any covariates. By default, the fitted rows.

        Returns:
            An array with a mean for each row.

        Example:
            ```python
            fit.posterior_mean({"spells": [0, 5, 10]})
            ```
        """
        return rowwise.on_data(self._estimate, rowwise.posterior_mean, data)

    def _summary_facts(self) -> list[tuple[str, str]]:
        key, grid = self._estimate.job.structure.densities[0].name, nodes_of(self.model)
        masses = np.asarray(self._estimate.state[key])
        mean = masses @ grid
        return [
            (
                "mixing",
                f"{key} on [{grid[0]:g}, {grid[-1]:g}]: mean {mean:.4g}, sd {np.sqrt(masses @ (grid - mean) ** 2):.4g}",
            ),
            ("certificate", f"{self.certificate:.2g} (the largest directional derivative; 0 at the full maximum)"),
        ]

    def _summary_tables(self) -> list[pd.DataFrame]:
        return [self.atoms.rename(index="atom {}".format)] if self.method == "npmle" else []


def fit_of(estimate: Estimate, **facts: Any) -> Fit:
    """The kind of `Fit` that suits the model."""
    structure = estimate.job.structure
    kinds = {SymmetricDensity: SymmetricFit, Shifts: ShiftedFit, MixingDensity: MixingFit}
    return next((kind for density, kind in kinds.items() if structure.find(density)), Fit)(estimate, **facts)
