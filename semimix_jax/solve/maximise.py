"""The M-step: closed forms where a family offers them, and a safeguarded Newton step elsewhere.

Unknowns are updated in stages, each given the rest. Local parameters of one component and one smoother are
updated together at each grid point, so a local variance is taken about the local mean.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from semimix_jax.core.evaluation import Evaluation, density_of, parameters_of
from semimix_jax.core.family import ClosedForm, Statistic
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Unknown
from semimix_jax.core.working import informing
from semimix_jax.numerics.arrays import Scalar
from semimix_jax.numerics.safe import ratio
from semimix_jax.solve.numerical import numerical_step
from semimix_jax.solve.scoring import score


class Block(NamedTuple):
    """Unknowns that one set of totals determines. `closed_form` is None for the weights, which are shares."""

    unknowns: tuple[Unknown, ...]
    closed_form: ClosedForm | None


class Stage(NamedTuple):
    """Updates that see the same values of all other unknowns. `smoother` weights their totals, if any."""

    smoother: int | None
    closed: tuple[Block, ...] = ()
    numerical: tuple[Unknown, ...] = ()
    scored: tuple[Unknown, ...] = ()
    shapes: tuple[Unknown, ...] = ()


def plan_stages(structure: Structure, free: Sequence[Unknown], pointwise: int | None = None) -> list[Stage]:
    """The order of an M-step. Spreads come after means, so that the jackknife's one step sees means shrink them."""
    sums: dict[str, list[Unknown]] = {}
    for unknown in (u for u in free if u.scored):
        sums.setdefault(unknown.base or unknown.name, []).append(unknown)
    scored = [Stage(None, scored=tuple(terms)) for terms in sums.values()]
    scored_spreads = [stage for stage in scored if structure.base_of(stage.scored[0]).domain.is_spread]
    stages = [stage for stage in scored if stage not in scored_spreads]

    maximised = [unknown for unknown in free if unknown.is_formula and not unknown.scored]
    with_spreads = {unknown.smoother for unknown in maximised if unknown.domain.is_spread}
    for smoother in sorted(dict.fromkeys(unknown.smoother for unknown in maximised), key=with_spreads.__contains__):
        own = [unknown for unknown in maximised if unknown.smoother == smoother]
        stages += _stages_of(structure, own, None if smoother == pointwise else smoother)

    shapes = tuple(unknown for unknown in free if unknown in structure.shapes)
    return stages + scored_spreads + ([Stage(None, shapes=shapes)] if shapes else [])


def has_closed_form(structure: Structure, free: Sequence[Unknown]) -> bool:
    """Whether one M-step reaches its maximum."""
    return not any(stage.numerical or stage.scored for stage in plan_stages(structure, free))


def _stages_of(structure: Structure, unknowns: list[Unknown], smoother: int | None) -> list[Stage]:
    """For unknowns whose totals `smoother` weights, or with None for those whose totals are plain."""
    groups: dict[int | str, list[Unknown]] = {}
    for unknown in unknowns:
        joins_its_component = smoother is not None and len(unknown.uses) == 1
        groups.setdefault(unknown.uses[0][0] if joins_its_component else unknown.name, []).append(unknown)
    blocks = {tuple(group): _closed_block(structure, tuple(group)) for group in groups.values()}
    closed = [block for block in blocks.values() if block is not None]
    numerical = [unknown for group, block in blocks.items() if block is None for unknown in group]

    # Blocks of different components are independent, so one product with the kernel serves them all.
    together = tuple(block for block in closed if smoother is not None and len(block.unknowns[0].uses) <= 1)
    stages = [Stage(smoother, together)] if together else []
    stages += [Stage(smoother, (block,)) for block in closed if block not in together]
    return stages + [Stage(smoother, numerical=group) for group in _coupled(numerical)]


def _closed_block(structure: Structure, unknowns: tuple[Unknown, ...]) -> Block | None:
    first = unknowns[0]
    if any(u.addends or u.tie or any(structure.density_of(c) for c, _ in u.uses) for u in unknowns):
        return None
    if first.by_component:
        return None if first.on_link_scale else Block(unknowns, None)
    sloped = tuple(unknown.uses[0][1] for unknown in unknowns if unknown.design is not None)
    if len({(type(structure.families[c]), name) for c, name in first.uses}) > 1 or len(sloped) > 1:
        return None
    form = structure.families[first.uses[0][0]].closed_form(tuple(u.uses[0][1] for u in unknowns), sloped)
    return None if form is None else Block(unknowns, form)


def _coupled(unknowns: list[Unknown]) -> list[tuple[Unknown, ...]]:
    """Split unknowns into groups that share no component and no slopes, to keep each Hessian small."""

    def shares(one: Unknown, other: Unknown) -> bool:
        return bool(one.tie and one.tie == other.tie) or any(c == k for c, _ in one.uses for k, _ in other.uses)

    groups: list[tuple[Unknown, ...]] = []
    for unknown in unknowns:
        linked = [group for group in groups if any(shares(u, unknown) for u in group)]
        groups = [group for group in groups if group not in linked] + [(*sum(linked, ()), unknown)]
    return [tuple(sorted(group, key=unknowns.index)) for group in groups]


def maximise(evaluation: Evaluation, shares: Sequence[Array], free: Sequence[Unknown]) -> State:
    """Raise Σ shares[c] · log(weight_c · density_c) over the unknowns in `free`."""
    for stage in plan_stages(evaluation.structure, free, evaluation.pointwise):
        update = _scored if stage.scored else _shapes if stage.shapes else _numerical if stage.numerical else _closed
        evaluation = evaluation.at(evaluation.state | update(evaluation, shares, stage))
    return evaluation.state


def _scored(evaluation: Evaluation, shares: Sequence[Array], stage: Stage) -> State:
    return score(evaluation, shares, stage.scored)


def _shapes(evaluation: Evaluation, shares: Sequence[Array], stage: Stage) -> State:
    return {
        name: value
        for unknown in stage.shapes
        for name, value in density_of(unknown).reestimated(unknown, evaluation, shares).items()
    }


def _closed(evaluation: Evaluation, shares: Sequence[Array], stage: Stage) -> State:
    requests = [block_statistics(evaluation, shares, block) for block in stage.closed]
    totals, new = iter(_totals(evaluation, stage.smoother, [request for own in requests for request in own])), State()
    for block, own in zip(stage.closed, requests):
        new |= solve_block(block, [next(totals) for _ in own], evaluation.problem.floor)
    return new


def block_statistics(evaluation: Evaluation, shares: Sequence[Array], block: Block) -> list[tuple[Array, Statistic]]:
    """What to total for a block: each statistic, with the shares that weight it."""
    structure, (unknowns, form), requests = evaluation.structure, block, []
    if form is None:
        return [(share, jnp.ones(())) for share in informing(unknowns[0], shares)]
    design = next((evaluation.designs[u.design] for u in unknowns if u.design is not None), None)
    updated = {unknown.uses[0][1] for unknown in unknowns}
    for c, _ in unknowns[0].uses:
        others = [u for u in structure.formulas if any(k == c and p not in updated for k, p in u.uses)]
        held = {p: v for p, v in parameters_of(structure, c, evaluation.values_of(others)).items() if p not in updated}
        requests += [(shares[c], s) for s in form.statistics(evaluation.responses[c], design, **held)]
    return requests


def solve_block(block: Block, sums: Sequence[Array], floor: Array) -> State:
    unknowns, form = block
    if form is None:
        return {unknowns[0].name: jnp.stack([ratio(part, sum(sums[1:], sums[0]), 1 / len(sums)) for part in sums])}
    count = len(sums) // len(unknowns[0].uses)
    solved = form.solve(*(sum(sums[k::count]) for k in range(count)))  # a tie pools its components' totals
    return {unknown.name: _within(solved[unknown.uses[0][1]], *unknown.bounds(floor)) for unknown in unknowns}


def weighted(share: Array, statistic: Statistic) -> Array:
    """A statistic at each row, times the row's share."""
    return (share * statistic[0])[:, None] * statistic[1] if isinstance(statistic, tuple) else share * statistic


def _within(value: Array, lower: Scalar, upper: float) -> Array:
    return jnp.where(value < lower, lower, jnp.where(value > upper, upper, value))


def _totals(evaluation: Evaluation, smoother: int | None, requests: list[tuple[Array, Statistic]]) -> list[Array]:
    if smoother is None:
        return [_plain_total(share, statistic) for share, statistic in requests]
    products = {str(number): weighted(*request) for number, request in enumerate(requests)}
    layout = Layout.of(products, further_axes=1)
    return list(layout.unflatten(evaluation.windows[smoother].total(layout.flatten(products))).values())


def _plain_total(share: Array, statistic: Statistic) -> Array:
    if isinstance(statistic, tuple):
        return jnp.einsum("jn...,kn...->jk...", share * statistic[0], statistic[1])
    return jnp.sum(share * statistic, axis=0)


def _numerical(evaluation: Evaluation, shares: Sequence[Array], stage: Stage) -> State:
    return numerical_step(evaluation, shares, stage.numerical, stage.smoother)
