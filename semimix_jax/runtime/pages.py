"""A batch goes through the device a page at a time: as many series as it has room for beside its work."""

import functools
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, PyTree

from semimix_jax.compiler.dealing import drawn_shuffles
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.memory import Blocks
from semimix_jax.compiler.preparation import changes_of_units
from semimix_jax.compiler.series import Pivot, Plan, Prepared, Series, plan_for, prepare
from semimix_jax.data.chunks import Arrays
from semimix_jax.numerics.padding import pad_rows, padded_size
from semimix_jax.numerics.safe import namespace
from semimix_jax.numerics.settings import is_double, present_settings
from semimix_jax.runtime.batches import Inputs, in_blocks
from semimix_jax.runtime.residence import Resident
from semimix_jax.runtime.threads import map_ahead

_KEPT_SHARE = 0.5  # of the memory, for the pages that stay on the device

# Under a trace: a function of a prepared series, of what all series are given, and of what it is given itself.
OfSeries = Callable[[Prepared, Any, Any], PyTree]


class Page:
    """Some series with their plan. Make it within the template's scope.

    Attributes:
        at: Which of a stack of series they are.
        arrays: Their responses and any columns of their own, on the host.
        states: Their records, once an answer has brought those to the device.
    """

    def __init__(self, template: Job, arrays: Arrays, at: slice) -> None:
        self.template, self.at, self.arrays = template, at, {name: values[at] for name, values in arrays.items()}
        self.plan, own = plan_for(template, self.arrays)
        y, pivot = self.arrays["y"], None
        if not is_double() and changes_of_units(template.structure)[0]:
            pivot = Pivot.of(y, eqx.combine(self.plan, own).program)
            y = y - np.expand_dims(pivot.value, 1)
        self.series = Resident(Series(y, pivot, own), template.memory.placement)
        self.states: Resident | None = None

    def __len__(self) -> int:
        return len(self.arrays["y"])

    @cached_property
    def responses(self) -> Int[np.ndarray, " series"]:
        """How many each series has, among the rows that the template uses."""
        y, is_used = self.series.nearest.y, self.template.dataset.weights > 0
        return np.asarray(namespace(y).sum((y == y) & is_used, axis=1, dtype=np.int32))

    @cached_property
    def copies(self) -> Int[np.ndarray, " series"]:
        """How many copies of rows each series deals."""
        are_single = not self.template.own and self.template.dataset.weights.max() <= 1
        return self.responses if are_single else self.survey(_copies)

    def survey(self, function: OfSeries) -> np.ndarray:
        """One number for each series, which takes little work."""
        footprint = self.template.memory
        blocks = footprint.blocks(len(self), footprint.side_by_side(len(self), footprint.placement.memory()))
        return np.concatenate([found for _, found in self.run(function, np.arange(len(self)), blocks, orders=0)])

    def run(
        self,
        function: OfSeries,
        which: np.ndarray,
        blocks: Blocks,
        given: Callable[[np.ndarray], Inputs] = lambda _: Inputs(None, None),
        orders: int | None = None,
    ) -> Iterator[tuple[np.ndarray, PyTree]]:
        """As `in_blocks`. Each series gets so many `orders` of shuffles, by default those that its estimator deals."""
        orders = self.plan.dealer.orders if orders is None else orders
        copies = self.copies if orders and len(which) else None

        def inputs(members: np.ndarray) -> Inputs:
            series, (shared, each) = self.series.take(members), given(members)
            shuffles = None if copies is None else self._shuffles(copies[members], orders)
            series = series._replace(y=_padded(series.y), shuffles=shuffles)
            return Inputs((function, self.plan, shared), (series, each))

        return in_blocks(of_series, inputs, which, blocks)

    def _shuffles(self, copies: np.ndarray, orders: int) -> np.ndarray:
        """They depend on the series only through its count."""
        counts, places = np.unique(copies, return_inverse=True)
        seed, room = self.template.options.seed, self.plan.dealer.room
        return np.stack([drawn_shuffles(count, orders, seed, room) for count in counts])[places]


def of_series(shared: tuple[OfSeries, Plan, Any], own: tuple[Series, Any]) -> PyTree:
    function, plan, given = shared
    return function(prepare(plan, own[0]), given, own[1])


def _copies(prepared: Prepared, *_: None) -> Array:
    return prepared.plan.dealer.copy_counts(prepared.program.problem).sum()


def _padded(y: Any) -> Any:
    if isinstance(y, np.ndarray):
        return pad_rows(y, 0.0, float if is_double() else np.float32)
    return _padded_on_device(y, padded_size(y.shape[-1]))


@functools.partial(jax.jit, static_argnums=1)
def _padded_on_device(y: Array, size: int) -> Array:
    return jnp.pad(y.astype(float), ((0, 0), (0, size - y.shape[-1])))


class Pages:
    """Cuts a stack of series into pages, and keeps on the device those that fit. A copy of it keeps none."""

    def __init__(self) -> None:
        self._kept: dict[tuple[int, int], Page] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Pages, ()

    def of(self, template: Job, arrays: Arrays, memory: float) -> Iterator[Page]:
        """Each page in turn. The next is planned and copied meanwhile."""
        size, settings = page_size(template, memory), present_settings()

        def page(first: int) -> Page:
            with settings():
                return self._kept.get((first, size)) or Page(template, arrays, slice(first, first + size))

        for found in map_ahead(page, range(0, len(arrays["y"]), size)):
            held = sum(kept.series.device_bytes for kept in self._kept.values())
            if 0 < found.series.device_bytes <= _KEPT_SHARE * memory - held:
                self._kept[found.at.start, size] = found
            yield found


def page_size(template: Job, memory: float) -> int:
    """The orders of a predictive recursion take as much room as columns would."""
    deals = template.program.method == "predictive-recursion"
    return template.memory.series_per_page(memory, has_own_columns=bool(template.own) or deals)
