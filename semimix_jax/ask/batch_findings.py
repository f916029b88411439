"""A batch's tables of coefficients, and the effects of its columns."""

from dataclasses import dataclass

import jax
import numpy as np

from semimix_jax.ask import effects, table
from semimix_jax.ask.batch import BatchColumns
from semimix_jax.ask.batch_labels import BatchLabels
from semimix_jax.ask.passes import BatchPoints
from semimix_jax.ask.questions import EFFECTS, TESTED
from semimix_jax.core.layout import Layout
from semimix_jax.data.chunks import Arrays, is_lazy
from semimix_jax.data.columns import UserColumn, UserData
from semimix_jax.data.dataset import COLUMN, Cluster, Dataset
from semimix_jax.errors import DataError
from semimix_jax.infer.intervals import normal_multiplier
from semimix_jax.reading.series import Batch, read_new_rows


@dataclass(frozen=True, eq=False, repr=False)
class BatchFindings(BatchLabels):
    """The numbers of a batch, with those that go into a report."""

    def table(self, level: float = 0.95, *, kind: str = "sandwich", cluster: Cluster = None) -> BatchColumns:
        """`Fit.table` for every series, with a `q_value` as `estimate` has it.

        The limits never come from a profile. For a series whose weight is weakly identified, ask `fits[i]`.

        Args:
            level: The confidence level.
            kind: As for `Fit.stderr`.
            cluster: As for `Fit.stderr`.

        Returns:
            A dict of that frame's columns, with its rows on a last axis; or for xarray input a Dataset, in which that
                axis is `entry`, with the labels of the summary.
        """
        normal_multiplier(level)
        template = self._template
        params = template.run(jax.eval_shape, template.program.user_params, self._blank.state)
        keys = (key for unknown in template.structure.entries for key in unknown.keys)
        layout = Layout.of({key: np.empty(params[key].shape) for key in keys})
        lines = [line for line in table.lines_of(self._blank, layout) if line.is_single]
        found: Arrays = {name: np.zeros((*self.shape, 0)) for name in (*TESTED, "q_value")}
        if lines:
            shapes = dict.fromkeys((*TESTED, "unsupported"), (len(lines),))
            work = self._work(table.question_of(lines, level), shapes, False, kind, cluster, False)
            found = self._with_q_values(self._stack.run(work), cluster)
        labels = {"entry": np.array([line.label for line in lines], str)} if self._labels.is_labelled else {}
        return self._by_name(found, ("entry",), labels | table.names_of(lines))

    def effect(
        self,
        column: str,
        values: UserColumn = None,
        data: UserData = None,
        level: float = 0.95,
        *,
        kind: str = "sandwich",
        cluster: Cluster = None,
        debias: bool | None = None,
    ) -> BatchColumns:
        """`Fit.effect` for every series, with a `q_value` for each difference, as `estimate` has it.

        Args:
            column: A column that the model reads.
            values: The values to give it in every series. By default its levels, or its quartiles over all series.
            data: The rows to average over. By default, each series' fitted rows with their case weights.
            level: The confidence level.
            kind: As for `Fit.stderr`.
            cluster: As for `Fit.stderr`.
            debias: As for `Fit.curve`.

        Returns:
            A dict of that frame's columns, with a last axis along the values; or for xarray input a Dataset.

        Raises:
            ModelError: If no parameter or weight reads the column.
            DataError: If a value is missing or impossible, or the column is lazy and no values are given.
        """
        normal_multiplier(level)
        template, name = self._template, effects.column_read(self._template, column)
        edits = effects.edits_of(template, name, values, self._pooled(name) if values is None else None)
        points = self._rows_to_average(edits, data)
        effects.warn_of_new_rows(self._blank, edits, points.shared)
        is_smoothed = any(unknown.form.is_smoothed for unknown in template.structure.entries)
        question = effects.question_of(template, level)
        shapes = dict.fromkeys((*EFFECTS, "unsupported"), (len(edits),))
        found = self._stack.run(self._work(question, shapes, is_smoothed, kind, cluster, debias), points)
        for edit in edits:
            edited = {COLUMN + name: np.array([value]) for name, value in edit.values.items()}
            self._stack.warn_if_outside(self._blank.views.values(), points._replace(own=points.own | edited))
        return self._by_name(self._with_q_values(found, cluster), (name,), effects.shown(template, edits))

    def _pooled(self, name: str) -> Dataset:
        """The rows of all series. Where their responses are lazy, every row counts."""
        in_memory = {key: values for key, values in self._stack.arrays.items() if not is_lazy(values)}
        if COLUMN + name in self._stack.arrays.keys() - in_memory.keys() and not self._template.dataset.levels_of(name):
            raise DataError(f"Each series has its own {name!r}, which is not in memory. Give its values as values=.")
        pooled = self._template.dataset.with_arrays(in_memory)
        return pooled if pooled.weights.any() else self._template.dataset

    def _rows_to_average(self, edits: tuple[effects.Edit, ...], data: UserData) -> BatchPoints:
        stack, template = self._stack, self._template
        if data is None:
            return BatchPoints(template.dataset, stack.arrays, edits)
        fitted = Batch(template.dataset, {}, self.shape, self._labels)
        rows = read_new_rows(self.model, fitted, data, with_response=False, given=effects.stand_in(template, edits))
        return BatchPoints(effects.ready_to_average(rows.shared), rows.arrays(stack.per_task), edits)
