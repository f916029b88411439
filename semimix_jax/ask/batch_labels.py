"""What a batch says of its labels: the likeliest ones, and for chains their transitions and forecasts."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from semimix_jax.ask import chains, rowwise
from semimix_jax.ask.batch import BatchColumns, BatchNumbers, LabelledArray
from semimix_jax.ask.passes import BatchPoints
from semimix_jax.data.chunks import is_lazy
from semimix_jax.data.columns import UserData
from semimix_jax.data.dataset import COLUMN
from semimix_jax.data.labelled import Output
from semimix_jax.errors import DataError


@dataclass(frozen=True, eq=False, repr=False)
class BatchLabels(BatchNumbers):
    """The numbers of a batch, with those about its labels."""

    def labels(self, data: UserData = None) -> LabelledArray:
        """`Fit.labels` for every series.

        Args:
            data: As for `cdf`.

        Returns:
            An array like that of `predict`, with names in it.
        """
        points, labels = self._rows(data, with_response=True)
        found: Any = self._on_rows(rowwise.label, points, data is not None)
        name = functools.partial(rowwise.named_labels, names=self.model.names)
        named = found.map_blocks(name, dtype=object) if is_lazy(found) else name(found)
        return labels.by_row(named, "label") if labels.is_labelled else named

    def transitions(self, at: UserData = None) -> LabelledArray:
        """`Fit.transitions` for every series.

        Args:
            at: As for `Fit.curve`.

        Returns:
            An array with the batch axes, any points, and then the two axes of the matrix; a DataArray for xarray input.
        """
        (request, is_single), names = chains.points_of_transitions(self._blank, at), list(self.model.names)
        if at is None and any(COLUMN + name in self._template.own for name in request.points.shown):
            raise DataError(f"Each series has its own range of {list(request.points.shown)}. Give the points as at=.")
        found = self._on_rows(
            rowwise.transitions, BatchPoints(request.points.dataset, {}), False, len(names), len(names)
        )
        found, shown = (found[..., 0, :, :], {}) if is_single else (found, request.points.shown)
        if not self._labels.is_labelled:
            return found
        along = () if is_single else (next(iter(shown)) if len(shown) == 1 else "point",)
        coords = [Output(name, values, along, shared=True) for name, values in shown.items()]
        coords += [Output(axis, np.array(names), (axis,), shared=True) for axis in ("from", "to")]
        (matrices,) = self._labels.label(
            [Output("transition", found, (*along, "from", "to"))], coords, {}
        ).data_vars.values()
        return matrices

    def forecast(
        self, steps: int, data: UserData = None, level: float = 0.95, *, future: UserData = None
    ) -> BatchColumns:
        """`Fit.forecast` for every series.

        Args:
            steps: How many steps to look ahead.
            data: As for `cdf`.
            level: The chance that a response lies within its limits.
            future: As for `Fit.forecast`; the same for every series. If it differs, forecast each `fits[i]`.

        Returns:
            A dict of that frame's columns, with the steps of each chain in turn on a last axis; or for xarray input a
                Dataset.
        """
        question = chains.forecast_of(self._template, steps, level)
        past, _ = self._rows(data, with_response=True)
        whole, shown, own = chains.continued(self._blank, past.shared, steps, future, past.own)
        found = self._on_rows(question, BatchPoints(whole, own), False, len(self.model.names) + 3)
        return self._by_name(
            chains.forecast_columns(found[..., len(past.shared) :, :], self.model.names), ("ahead",), shown
        )
