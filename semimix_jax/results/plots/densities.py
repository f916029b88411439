"""The panels of unknown densities, for the kinds that have one."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from semimix_jax.ask.numbers import FitNumbers
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Unknown
from semimix_jax.methods.hellinger.density import KernelDensity
from semimix_jax.methods.mixing.density import MixingDensity
from semimix_jax.methods.testing.family import Shifts
from semimix_jax.results.plots.slices import draw_band

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def density_panels(fit: FitNumbers, level: float) -> list[Callable[[Axes], None]]:
    drawings: dict[type, Callable[[FitNumbers, Unknown, float, Axes], None]] = {MixingDensity: _mixing_density}
    if fit._estimate.job.dataset.columns:  # without any, the histogram shows it
        drawings[KernelDensity] = _error_density
    return [
        functools.partial(drawings[type(density.form)], fit, density, level)
        for density in fit._estimate.job.structure.densities
        if type(density.form) in drawings
    ]


def tested_signal(structure: Structure) -> int | None:
    """The component whose discoveries a histogram of the responses shows, if there is one."""
    effects = structure.find(Shifts)
    return None if effects is None else effects.uses[0][0]


def _mixing_density(fit: FitNumbers, unknown: Unknown, level: float, axes: Axes) -> None:
    key = unknown.name
    colour, grid = f"C{fit.model.names.index(key.rpartition('.')[0])}", fit.grids[key]
    if fit.method == "npmle":
        atoms = fit.atoms  # type: ignore[attr-defined]
        axes.vlines(atoms["location"], 0, atoms["mass"], color=colour, linewidth=2)
        axes.set(xlim=(grid[0] - 0.02 * np.ptp(grid), grid[-1] + 0.02 * np.ptp(grid)), ylabel="mass")
    else:
        draw_band(axes, grid, fit.curve(key, level=level), colour)
        axes.set(ylabel="density")
    axes.set(xlabel=key, title="Mixing distribution", ylim=(0, None))


def _error_density(fit: FitNumbers, unknown: Unknown, level: float, axes: Axes) -> None:
    grid, heights = fit.grids[unknown.name], fit.params[unknown.name]
    shown = np.flatnonzero(heights > 3e-3 * heights.max())
    part = slice(shown[0], shown[-1] + 1)
    axes.plot(
        (grid - grid.mean())[part], heights[part], color="0.25" if len(unknown.uses) > 1 else f"C{unknown.uses[0][0]}"
    )
    axes.set(xlabel="distance from the centre", ylabel="density", title=", ".join(unknown.keys), ylim=(0, None))
