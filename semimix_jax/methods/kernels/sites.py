"""The unknowns at one grid point, in the free coordinates of the papers' formulas."""

from collections.abc import Sequence

import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.core.unknown import Unknown


class SiteCoordinates:
    """A linear map from free coordinates to changes of some unknowns at one grid point, in standard units.

    Attributes:
        bases: For each unknown, the change of its entries along each coordinate.
        is_local: Which coordinates belong to curves.
    """

    def __init__(self, unknowns: Sequence[Unknown], state: State) -> None:
        self.unknowns = unknowns
        self.shapes = {u.name: u.site_shape(state[u.name]) for u in unknowns}
        directions = {u.name: u.link.free_directions(u, self.shapes[u.name]) for u in unknowns}
        counts = {u.name: 1 if u.borrows_slopes else directions[u.name].shape[1] for u in unknowns}
        layout = Layout({name: (count,) for name, count in counts.items()})
        self.size = layout.size
        self.is_local = np.asarray(layout.filled({u.name: u.is_curve for u in unknowns}, False))
        own = layout.unflatten(np.eye(self.size))
        self.bases = {name: directions[name][:, :count] @ np.asarray(own[name]) for name, count in counts.items()}
        for unknown in (u for u in unknowns if u.borrows_slopes):
            self.bases[unknown.name][1:] = self.bases[str(unknown.tie)][1:]

    def moved(self, site: State, change: Float[Array, " coordinates"]) -> State:
        return {name: site[name] + (basis @ change).reshape(self.shapes[name]) for name, basis in self.bases.items()}

    def over_state(self, state: State) -> Float[np.ndarray, "entries coordinates"]:
        """For unknowns that are not curves, the change of the whole state along each coordinate."""
        layout = Layout.of_state(state)
        basis = np.zeros((layout.size, self.size))
        for name, own in self.bases.items():
            basis[layout.positions[name].ravel()] = own
        return basis
