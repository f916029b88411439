"""The papers' large-sample biases and bandwidths, from information matrices. Arrays are on the host, in standard units.

| Result | Source |
|---|---|
| Bias of curves | Cao & Yao, Theorems 3.2 and 3.4; Huang, Li & Wang, Theorem 2; Huang & Yao, Theorem 3 |
| Optimal bandwidths | Cao & Yao, formulas 10 and 11 |
"""

from functools import cached_property

import numpy as np
from jaxtyping import Float

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.inference.information import Moments, inverse, moments, require_one_smoother
from semimix_jax.model.coordinates import SiteCoordinates
from semimix_jax.model.problem import State
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.numerics.safe import is_traced, ratio
from semimix_jax.smoothing.kernels import kernel_constants

_CELLS_AT_ONCE = 2**18  # of a kernel matrix, so that they stay in the cache


def window_sums(program: Program, state: State, number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each grid point of a smoother: Σ w K, Σ w K², and the weight of the rows nearest to it."""
    smoother, rows = program.problem.smoothers[number], program.problem.rows
    at, copies = np.unique(program.problem.positions(number, state), return_inverse=True)
    weights, grid, sums = np.bincount(copies, rows.weights), smoother.grid, np.zeros((2, len(smoother.grid)))
    for block in np.array_split(np.arange(len(at)), 1 + len(at) * len(grid) // _CELLS_AT_ONCE):
        kernel = smoother.weights(at[block], grid)
        sums += weights[block] @ kernel, weights[block] @ kernel**2
    knots = grid if smoother.period is None else np.append(grid, grid[0] + smoother.period)
    at = at if smoother.period is None else grid[0] + (at - grid[0]) % smoother.period
    left, fraction = np.divmod(np.interp(at, knots, np.arange(len(knots))), 1)
    shares = [
        np.bincount((left.astype(int) + k) % len(grid), weights * part, len(grid))
        for k, part in enumerate((1 - fraction, fraction))
    ]
    return sums[0], sums[1], shares[0] + shares[1]


def effective_rows(program: Program, state: State, number: int) -> Float[AnyArray, " points"]:
    """The effective number of rows in each window of a smoother, on the host or under a trace."""
    if is_traced(*state.values()):
        evaluation = program.evaluate(state)
        windows = evaluation.windows[number]
        return ratio(windows.total(evaluation.frequency) ** 2, windows.squared_total(evaluation.frequency))
    mass, squares, _ = window_sums(program, state, number)
    return mass**2 / np.maximum(squares, 1e-300)


class Asymptotics:
    """Large-sample biases and bandwidths of a likelihood fit with at most one smoother."""

    def __init__(self, job: Job, state: State, what: str) -> None:
        require_one_smoother(job.structure, what)
        self.job, self.state = job, state
        self.coordinates = SiteCoordinates(job.structure.formulas, state)
        self.local, self.size = self.coordinates.is_local, job.dataset.weights.sum()
        self.mass = self.nearest = np.array([self.size])
        if self.local.any():
            self.smoother = job.program.problem.smoothers[0]
            self.mass, _, self.nearest = window_sums(job.program, state, 0)

    @cached_property
    def information(self) -> np.ndarray:
        """Per row: sites by coordinates by coordinates."""
        return np.asarray(moments(self.job, self.state).information)

    def _blocks(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.information[:, rows][:, :, columns]

    def _gaps(self) -> np.ndarray:
        grid, period = np.asarray(self.smoother.grid), self.smoother.period
        what = {f"the pairs of {len(grid):,} grid points": 20 * len(grid) ** 2}
        self.job.memory.require("The asymptotic formulas", what, "Use a smaller grid")
        gaps = grid - grid[:, None]
        return gaps if period is None else gaps - period * np.round(gaps / period)

    @cached_property
    def bias_rate(self) -> np.ndarray:
        """The bias of the local coordinates divided by the squared bandwidth: sites by coordinates."""
        gaps, grid = self._gaps(), np.asarray(self.smoother.grid)
        # Derivatives come from local cubics through the curves, at the slower rate that a second derivative needs.
        width = max(0.18 * np.ptp(grid) * self.size ** (-1 / 7), 1.5 * np.diff(grid).max(initial=1e-3))
        roots = np.exp(-0.25 * (gaps / width) ** 2)
        fits = np.linalg.pinv(roots[..., None] * (gaps / width)[..., None] ** np.arange(4)) * roots[:, None]
        level, first, second = fits[:, 0], fits[:, 1] / width, 2 * fits[:, 2] / width**2

        def derivative(operator: np.ndarray) -> State:
            state, unknowns = self.state, self.coordinates.unknowns
            return {u.name: state[u.name] @ operator.T if u.is_curve else 0 * state[u.name] for u in unknowns}

        found: Moments = moments(self.job, self.state, (derivative(first), derivative(second)))
        cells = np.gradient(grid) if len(grid) > 1 else np.ones(1)
        cells[[0, -1]] /= 2 if self.smoother.period is None else 1
        density = self.nearest / cells
        tilt = (first @ density) / np.maximum(level @ density, 0.05 * density.mean())
        pull = (found.drift * tilt[:, None] + found.bend / 2)[:, self.local]
        variance = inverse(self._blocks(self.local, self.local))
        return np.einsum("gjk,gk->gj", variance, pull) * kernel_constants(self.smoother.kernel).sd ** 2

    def bias(self) -> State:
        """The leading bias of each entry of the state."""
        rate = self.bias_rate * self.smoother.bandwidth**2
        bias = {name: np.zeros_like(value) for name, value in self.state.items()}
        for unknown in self.coordinates.unknowns:
            if unknown.is_curve:
                change = self.coordinates.bases[unknown.name][:, self.local] @ rate.T
                bias[unknown.name] = change.reshape(bias[unknown.name].shape)
        return bias  # type: ignore[return-value]

    def optimal_bandwidths(self) -> tuple[np.ndarray, float]:
        """Formula 10 at each grid point and formula 11, weighting errors by the information and the design."""
        grid, kernel = np.asarray(self.smoother.grid), kernel_constants(self.smoother.kernel)
        squared = np.einsum("gj,gjk,gk->g", self.bias_rate, self._blocks(self.local, self.local), self.bias_rate)
        noise, extent = kernel.roughness * self.local.sum() / 4, np.ptp(grid) or 1.0
        density = self.mass / self.mass.mean() / extent
        pointwise = (noise / np.maximum(squared * density * self.size, 1e-300)) ** 0.2
        # The expansion holds neither at the ends of the range nor on the boundary of a parameter's domain.
        usable = np.isfinite(squared) & (
            (self.smoother.period is not None) | (np.abs(grid - grid.mean()) <= 0.4 * extent)
        )
        for unknown in self.coordinates.unknowns:
            if unknown.is_curve and not unknown.on_link_scale and unknown.domain.link == "logit":
                values = np.asarray(self.state[unknown.name]).reshape(-1, len(grid))
                usable &= np.all((values > 1e-3) & (values < 1 - 1e-3), axis=0)
        share = self.nearest * usable
        mean_square = share @ np.where(usable, squared, 0) / max(share.sum(), 1e-300)
        return pointwise, float((noise * extent / max(mean_square * self.size, 1e-300)) ** 0.2)
