"""The papers' large-sample biases and bandwidths, from information matrices.

Arrays are in standard units, on the host or under a trace.

| Result | Source |
|---|---|
| Bias of curves | Cao & Yao, Theorems 3.2 and 3.4; Huang, Li & Wang, Theorem 2; Huang & Yao, Theorem 3 |
| Optimal bandwidths | Cao & Yao, formulas 10 and 11 |
"""

import functools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import State
from semimix_jax.methods.kernels.expected import Moments, inverse, moments, require_one_smoother
from semimix_jax.methods.kernels.sites import SiteCoordinates
from semimix_jax.numerics.arrays import AnyArray, Scalar
from semimix_jax.numerics.policy import CPU
from semimix_jax.numerics.safe import is_traced, namespace, ratio, tiny
from semimix_jax.numerics.smoothing.kernels import kernel_constants
from semimix_jax.terms.local import positions_along


def window_sums(program: Program, state: State, number: int) -> tuple[Any, Any, Any]:
    """For each grid point of a smoother: Σ w K, Σ w K², and the weight of the rows nearest to it."""
    smoother, rows = program.problem.smoothers[number], program.problem.rows
    if is_traced(*state.values()):
        windows = program.evaluate(state).windows[number]
        (nearest,) = jax.vjp(windows.interpolate, windows.grid)[1](rows.weights)
        return windows.total(rows.weights), windows.squared_total(rows.weights), nearest
    at, copies = np.unique(positions_along(program.problem, number, state), return_inverse=True)
    weights, grid, sums = np.bincount(copies, rows.weights), smoother.grid, np.zeros((2, len(smoother.grid)))
    for block in np.array_split(np.arange(len(at)), 1 + len(at) * len(grid) // CPU.cells):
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
    mass, squares, _ = window_sums(program, state, number)
    return ratio(mass**2, squares) if is_traced(mass) else mass**2 / np.maximum(squares, 1e-300)


def require_room_for_bias(job: Job) -> None:
    points = len(job.program.problem.smoothers[0].grid)
    what = {f"the pairs of {points:,} grid points": 20 * points**2}
    job.memory.require("The asymptotic formulas", what, "Use a smaller grid")


class Asymptotics:
    """Large-sample biases and bandwidths of a likelihood fit with at most one smoother."""

    def __init__(self, program: Program, state: State, moments_at: Callable[..., Moments]) -> None:
        """`moments_at` takes any derivatives of the state along the covariate."""
        self.state, self._moments_at = state, moments_at
        self.coordinates = SiteCoordinates(program.estimator.structure.formulas, state)
        self.local, self.size = self.coordinates.is_local, program.problem.rows.weights.sum()
        self.mass = self.nearest = self.size[None]
        if self.local.any():
            self.smoother = program.problem.smoothers[0]
            self.mass, _, self.nearest = window_sums(program, state, 0)

    @classmethod
    def of(cls, job: Job, state: State, what: str) -> "Asymptotics":
        require_one_smoother(job.structure, what)

        return cls(job.program, state, functools.partial(moments, job, state))

    @cached_property
    def information(self) -> Any:
        """Per row: sites by coordinates by coordinates."""
        return self._moments_at().information

    def _blocks(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.information[:, rows][:, :, columns]

    @cached_property
    def bias_rate(self) -> Any:
        """The bias of the local coordinates divided by the squared bandwidth: sites by coordinates."""
        xp, grid, period = namespace(self.mass), self.smoother.grid, self.smoother.period
        gaps = grid - grid[:, None]
        gaps = gaps if period is None else gaps - period * xp.round(gaps / period)
        # Derivatives come from local cubics through the curves, at the slower rate that a second derivative needs.
        width = xp.maximum(0.18 * xp.ptp(grid) * self.size ** (-1 / 7), 1.5 * xp.diff(grid).max(initial=1e-3))
        powers = (gaps / width)[:, None] ** np.arange(4)[:, None]
        weighted = powers * xp.exp(-0.5 * (gaps / width) ** 2)[:, None]
        fits = inverse(weighted @ powers.mT) @ weighted
        level, first, second = fits[:, 0], fits[:, 1] / width, 2 * fits[:, 2] / width**2

        def derivative(operator: AnyArray) -> State:
            state, unknowns = self.state, self.coordinates.unknowns
            return {u.name: state[u.name] @ operator.T if u.is_curve else 0 * state[u.name] for u in unknowns}

        found = self._moments_at((derivative(first), derivative(second)))
        is_halved = np.isin(np.arange(len(grid)), (0, len(grid) - 1)) & (period is None)
        density = self.nearest * (1 + is_halved) / (xp.gradient(grid) if len(grid) > 1 else 1)
        tilt = (first @ density) / xp.maximum(level @ density, 0.05 * density.mean())
        pull = (found.drift * tilt[:, None] + found.bend / 2)[:, self.local]
        variance = inverse(self._blocks(self.local, self.local))
        return xp.einsum("gjk,gk->gj", variance, pull) * kernel_constants(self.smoother.kernel).sd ** 2

    def bias(self) -> State:
        """The leading bias of each entry of the state."""
        rate = self.bias_rate * self.smoother.bandwidth**2
        bias = {name: np.zeros_like(value) for name, value in self.state.items()}
        for unknown in self.coordinates.unknowns:
            if unknown.is_curve:
                change = self.coordinates.bases[unknown.name][:, self.local] @ rate.T
                bias[unknown.name] = change.reshape(bias[unknown.name].shape)
        return bias  # type: ignore[return-value]

    def optimal_bandwidths(self) -> tuple[Any, Scalar]:
        """Formula 10 at each grid point and formula 11, weighting errors by the information and the design."""
        xp, grid, kernel = namespace(self.mass), self.smoother.grid, kernel_constants(self.smoother.kernel)
        squared = xp.einsum("gj,gjk,gk->g", self.bias_rate, self._blocks(self.local, self.local), self.bias_rate)
        noise, extent = kernel.roughness * self.local.sum() / 4, xp.where(xp.ptp(grid) > 0, xp.ptp(grid), 1.0)
        density, least = self.mass / self.mass.mean() / extent, tiny(squared)
        pointwise = (noise / xp.maximum(squared * density * self.size, least)) ** 0.2
        # The expansion holds neither at the ends of the range nor on the boundary of a parameter's domain.
        is_inner = (self.smoother.period is not None) | (xp.abs(grid - grid.mean()) <= (0.4 + 1e-6) * extent)
        usable = xp.isfinite(squared) & is_inner
        for unknown in self.coordinates.unknowns:
            if unknown.is_curve and not unknown.on_link_scale and unknown.domain.link == "logit":
                values = self.state[unknown.name].reshape(-1, len(grid))
                usable &= xp.all((values > 1e-3) & (values < 1 - 1e-3), axis=0)
        share = self.nearest * usable
        mean_square = share @ xp.where(usable, squared, 0) / xp.maximum(share.sum(), least)
        return pointwise, (noise * extent / xp.maximum(mean_square * self.size, least)) ** 0.2
