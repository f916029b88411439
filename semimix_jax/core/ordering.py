"""Putting components that were declared alike, and the sign of an index, in a definite order."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from semimix_jax.core.evaluation import Evaluation, oriented
from semimix_jax.core.problem import PILOT, Problem, State
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Unknown
from semimix_jax.numerics.arrays import AnyArray


def ordered(structure: Structure, problem: Problem, state: State) -> State:
    """The same fit with alike components in order of their average mean, and an index pointing forwards."""
    if structure.alike:
        evaluation = Evaluation.of_rows(structure, problem).at(state)
        means, places = evaluation.means() @ evaluation.frequency, np.arange(len(structure.names))
        group = np.array([next((g[0] for g in structure.alike if c in g), c) for c in places])
        is_peer, is_earlier = group[:, None] == group, places[:, None] > places
        # Ranks by comparison, which unlike a sort fuse into one kernel. Ties and NaN keep their order.
        is_below = is_peer & jnp.where(is_earlier, ~(means > means[:, None]), means < means[:, None])
        declared_rank, rank = (is_peer & is_earlier).sum(axis=1), is_below.sum(axis=1)
        state = permute(structure, state, is_peer & (declared_rank[:, None] == rank))
    return oriented(structure, problem, state)


def permute(structure: Structure, state: State, moves: Bool[AnyArray, "components components"]) -> State:
    """Move component j to position c wherever `moves[c, j]` is set. A one-step fit's pilot moves too."""

    def pick(c: int, options: dict[int, Array]) -> Array:
        picked = options[c]
        for j, option in options.items():
            picked = picked if j == c else jnp.where(moves[c, j], option, picked)
        return picked

    moved = dict(state)
    prefixes = [prefix for prefix in ("", PILOT) if any(name.startswith(prefix) for name in state)]
    for prefix in prefixes if structure.alike else ():
        for weights in (unknown for unknown in structure.unknowns if unknown.by_component):
            each = dict(enumerate(state[prefix + weights.name]))
            stacked = jnp.stack([pick(c, each) for c in each])
            moved[prefix + weights.name] = stacked - stacked[0] if weights.has_baseline else stacked
        for group in structure.alike:
            for unknowns in zip(*(_own(structure, c) for c in group)):
                each = {c: moved[prefix + unknown.name] for c, unknown in zip(group, unknowns)}
                moved |= {prefix + unknown.name: pick(c, each) for c, unknown in zip(group, unknowns)}
    return moved


def _own(structure: Structure, component: int) -> list[Unknown]:
    """A component's own parameters, the weights that follow it in a chain, and a density of its own with its bandwidth.

    A term brings its spreads.
    """
    density = structure.density_of(component)
    is_own = density is not None and len(density.uses) == 1
    entries = [u for u in structure.shapes if density and is_own and f"{u.name}/".startswith(f"{density.name}/")]
    terms = [*structure.owned_by(component), *structure.following(component)]
    return [*structure.with_priors(terms), *entries]


def matched(structure: Structure, state: State, target: State) -> State:
    """The state with alike components nearest to those of `target`, pairing the closest first."""
    order = jnp.arange(len(structure.names))
    for group in structure.alike:
        own = [[unknown.name for unknown in structure.owned_by(c)] for c in group]
        if not own[0]:
            continue
        found, wanted = (
            jnp.stack([jnp.concatenate([s[n].ravel() for n in names]) for names in own]) for s in (state, target)
        )
        distances = jnp.nan_to_num(jnp.sum((wanted[:, None] - found) ** 2, axis=-1))
        members = jnp.array(group)
        for _ in group:
            place, source = jnp.unravel_index(jnp.argmin(distances), distances.shape)
            order = order.at[members[place]].set(members[source])
            distances = distances.at[place].set(jnp.inf).at[:, source].set(jnp.inf)
    return permute(structure, state, order[:, None] == jnp.arange(len(order)))
