"""Putting components that were declared alike, and the sign of an index, in a definite order."""

import jax.numpy as jnp
from jax import Array

from semimix_jax.estimators.parts import Fitted
from semimix_jax.estimators.problem import Problem, State
from semimix_jax.estimators.structure import INDEX, Structure


def average_means(structure: Structure, problem: Problem, state: State) -> Array:
    weights = problem.rows.weights
    return Fitted(structure, problem, state).means() @ weights / weights.sum()


def order_by_mean(structure: Structure, problem: Problem, state: State) -> Array:
    """For each position, the component that belongs there."""
    order = jnp.arange(len(structure.names))
    if structure.alike:
        means = average_means(structure, problem, state)
        for group in map(jnp.array, structure.alike):
            order = order.at[group].set(group[jnp.argsort(means[group])])
    return order


def permute(structure: Structure, state: State, order: Array) -> State:
    """Move component `order[c]` to position c."""
    if not structure.alike:
        return state
    state = dict(state)
    if weights := structure.with_role("weights"):
        moved = state[weights.name][order]
        state[weights.name] = moved if weights.design is None else moved - moved[0]
    for group in structure.alike:
        for parameter in structure.families[group[0]].domains:
            unknowns = [structure.supplier(structure.key(c, parameter)) for c in group]
            names = [unknown.name for unknown in unknowns if unknown is not None and len(unknown.keys) == 1]
            if names:
                values = jnp.stack([state[name] for name in names])
                sources = jnp.argmax(order[jnp.array(group)][:, None] == jnp.array(group), axis=1)
                state |= dict(zip(names, values[sources]))
    return state


def orient_index(structure: Structure, problem: Problem, state: State) -> State:
    """Make the direction's first non-zero entry positive, mirroring the curves if it has to turn."""
    index = structure.with_role("index")
    if index is None or index.smoother is None:
        return state
    direction = state[INDEX]
    turns = (direction[jnp.argmax(direction != 0)] < 0) & jnp.asarray(problem.smoothers[index.smoother].follows)
    mirrored = {u.name: state[u.name][..., ::-1] for u in structure.formulas if u.smoother == index.smoother}
    mirrored[INDEX] = -direction
    return state | {name: jnp.where(turns, value, state[name]) for name, value in mirrored.items()}


def match_labels(structure: Structure, state: State, target: State) -> Array:
    """The order that brings alike components nearest to those of `target`, pairing the closest first."""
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
    return order
