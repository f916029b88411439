"""The sandwich from kernel-weighted totals: a few passes for each curve, where `Passes` takes one for each point."""

from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from semimix_jax.core.cases import Cases
from semimix_jax.infer.influences import Solved
from semimix_jax.infer.jackknife import Jackknife
from semimix_jax.infer.sandwich import Derivatives, Sandwich
from semimix_jax.methods.kernels.totals import Linearised
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.runtime.executables import compiled_once


class Totals(Sandwich):
    """From the equations that `Linearised` holds. Under a trace one of those serves every step."""

    @cached_property
    def linearised(self) -> Linearised:
        return Linearised(*self.fits[0])

    @property
    def holds_scores(self) -> bool:
        return super().holds_scores or not self.options.cases.are_rows

    def prepare(self, jackknife: Jackknife | None) -> None:
        _from_totals.prepare(self.fits, self.options.cases, not self.holds_scores)
        if jackknife is not None:
            _changes_from_totals.prepare(self.fits[0], self.options.cases)

    def derivatives(self) -> Derivatives:
        if self.is_traced:
            whole = None if self.options.is_block_diagonal else self.linearised.system()
            return Derivatives(whole, self.linearised.by_case(self.options.cases), None, self.linearised.positions)
        systems, found, own = _from_totals(self.fits, self.options.cases, not self.holds_scores)
        system, size = np.zeros((len(systems) * len(own),) * 2), len(self.moves) // len(systems)
        for k, block in enumerate(systems):
            system[k * len(own) : (k + 1) * len(own), k * len(own) : (k + 1) * len(own)] = block
        positions = np.concatenate([np.where(own < 0, own, own + k * size) for k in range(len(systems))])
        return (
            Derivatives(system, found, None, positions)
            if self.holds_scores
            else Derivatives(system, None, found, positions)
        )

    def leave_out_changes(self, jackknife: Jackknife) -> Float[AnyArray, "cases unknowns"]:
        if self.is_traced:
            return self.linearised.leave_out_changes(self.options.cases)
        return _changes_from_totals(self.fits[0], self.options.cases)[jackknife.units]

    def scores_along(
        self, directions: Float[np.ndarray, "directions unknowns"]
    ) -> Float[np.ndarray, "rows directions"]:
        return _scores_from_totals(self.fits[0], directions)


@compiled_once
def _from_totals(fits: tuple[Solved, ...], cases: Cases, squared: bool) -> tuple[list[Array], Array, np.ndarray]:
    """Each fit's I − ∂M/∂θ; the scores of all, or with `squared` their sum of squares; and the entries' places."""
    each = [Linearised(*fit) for fit in fits]
    systems, size = [one.system() for one in each], sum(len(one.positions) for one in each)
    if not squared:
        return systems, jnp.hstack([one.by_case(cases) for one in each]), each[0].positions
    if each[0].shares_bins:
        upper = {(j, k): each[j].meat_with(each[k]) for k in range(len(each)) for j in range(k + 1)}
        blocks = [[upper[j, k] if j <= k else upper[k, j].T for k in range(len(each))] for j in range(len(each))]
        return systems, jnp.block(blocks), each[0].positions

    def add(meat: Array, rows: Array, weights: Array) -> Array:
        scores = jnp.hstack([one.scores(rows) for one in each]) * jnp.sqrt(weights)[:, None]
        return meat + scores.T @ scores

    return systems, each[0].in_blocks(add, jnp.zeros((size, size))), each[0].positions


@compiled_once
def _scores_from_totals(fit: Solved, directions: Array) -> Array:
    linearised = Linearised(*fit)
    found = jnp.zeros((len(linearised.weights), len(directions)))
    return linearised.in_blocks(
        lambda found, rows, _: found.at[rows].set(linearised.scores(rows) @ directions.T), found
    )


@compiled_once
def _changes_from_totals(fit: Solved, cases: Cases) -> Array:
    return Linearised(*fit).leave_out_changes(cases)
