"""Solving a stack of series: a `vmap` of the single fit, with slow series set aside for later rounds."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np

from semimix_jax.answers.records import has_rules, series_as_a_fit
from semimix_jax.checks.data import offset_doubts
from semimix_jax.checks.evidence import Examined
from semimix_jax.checks.table import STATUSES, confirmed_gravity, suspected_gravities
from semimix_jax.compiler.lowering import PILOT_RATE, Job
from semimix_jax.compiler.portable import export_state, import_state
from semimix_jax.compiler.program import Program
from semimix_jax.data.chunks import Arrays
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.reading import possible_responses
from semimix_jax.data.resampling import in_canonical_slots
from semimix_jax.errors import warn
from semimix_jax.fitting.bandwidth import choose_bandwidths, splits_of
from semimix_jax.fitting.fitting import with_start
from semimix_jax.fitting.rounds import SUSPECTED, Series, Shared, solve_series, traced_rules
from semimix_jax.fitting.series_checks import without_confounded_series
from semimix_jax.inference.estimate import Estimate
from semimix_jax.language.mixture import labels_of
from semimix_jax.model.problem import State
from semimix_jax.runtime.bandwidths import HeldOut, Rules, candidate_bandwidths, rules_of
from semimix_jax.runtime.batches import Block, in_blocks
from semimix_jax.runtime.blocks import block_of, split
from semimix_jax.runtime.outliers import with_outliers_of_each_aside
from semimix_jax.runtime.progress import progress_bar
from semimix_jax.runtime.search import start_noise

_FIRST_ROUND = 60  # steps; each later round allows eight times as many, in blocks an eighth the size
_UNFINISHED, _NO_ROWS = STATUSES.index("not converged"), STATUSES.index("too few rows")


@dataclass(frozen=True)
class SeriesSolver:
    """Everything needed to solve a stack of series, in a form that can be sent to another machine.

    Attributes:
        given: The starting values, in the user's units.
    """

    template: Job
    given: State
    memory: float

    @classmethod
    def of(cls, template: Job, start: Mapping[str, Any] | None, memory: float) -> "SeriesSolver":
        template, given = with_start(template, start)
        return cls(template, export_state(template.program, given), memory)

    @property
    def _rules(self) -> Rules:
        return traced_rules(rules_of(self.template.model))

    @cached_property
    def _shared_search(self) -> dict[str, Any]:
        """The folds and candidates of series that differ only in the values of their responses."""
        program = self.template.program
        plain = [number for number, _ in self._rules if program.problem.smoothers[number].follows is None]
        candidates = {number: candidate_bandwidths(program, {}, number) for number in plain}
        return {"splits": _held_out(self.template), "candidates": candidates}

    def _block(self, dataset: Dataset, steps: int, previous: Arrays | None, *, is_whole: bool = False) -> Block:
        """`is_whole` says that no series of the block lacks a response."""
        template, options = self.template, self.template.options
        alike = in_canonical_slots(template.dataset, dataset) if is_whole and previous is None else None
        job = template.with_dataset(alike or dataset, to_search=previous is None)
        if previous is None:
            job = with_outliers_of_each_aside(job, template, self.given)
        program, search, splits = job.program, {}, None
        if alike is not None:
            search = self._shared_search
        elif previous is None and self._rules:
            program, splits = self._with_own_pilots(job), _held_out(job)
            if template.dataset.clusters is not None:
                search, splits = {"splits": splits}, None
        elif previous is None and rules_of(template.model):
            bandwidths = [self._plugin(dataset, member) for member in range(len(dataset.y))]
            program = program.with_smoother(0, bandwidth=np.array(bandwidths))
        shared, own = split(program, template.program)
        noise = start_noise(template.program, options.seed, template.restarts(self.given))
        settings = (rules_of(template.model), options.undersmooth, has_rules(template))
        return Block(
            Shared(shared, noise, self.given, np.int32(steps), *settings, **search),
            Series(own, splits, previous),
        )

    def _with_own_pilots(self, job: Job) -> Program:
        program, rows = job.program, np.maximum(job.dataset.weights.sum(axis=-1), 1)
        for number, _ in self._rules:
            if not np.ndim(bandwidth := program.problem.smoothers[number].bandwidth):
                factor = (rows / self.template.dataset.weights.sum()) ** PILOT_RATE
                program = program.with_smoother(number, bandwidth=bandwidth * factor)
        return program

    def _plugin(self, block: Dataset, member: int) -> float:
        series = block.with_arrays({name: array[member] for name, array in block.arrays.items() if array.ndim > 1})
        is_possible = possible_responses(self.template.model, series.y, series.columns) | ~series.complete
        if not is_possible.all() or np.count_nonzero(series.weights) <= self.template.program.parameter_count:
            return 1.0
        job = self.template.with_dataset(series)
        job, _, _ = choose_bandwidths(job, import_state(job.program, self.given))
        return job.program.problem.smoothers[0].bandwidth

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each entry of one series' record."""
        dataset = self.template.dataset
        block = dataset.with_arrays({name: dataset.arrays[name][None] for name in ("y", *self.template.own)})
        with self.template.scope():
            shared, series = self._block(block, 1, None)
            record = eqx.filter_eval_shape(solve_series, shared, jax.tree.map(lambda leaf: leaf[0], series))
        return {name: entry.shape for name, entry in record.items() if name != SUSPECTED}

    def solve(self, *stacks: np.ndarray, progress: bool | None = None) -> Arrays:
        """One record for each series, stacked, from their responses and then their own columns."""
        template, count = self.template, len(stacks[0])
        arrays, most = dict(zip(("y", *template.own), stacks)), template.options.max_steps
        labels_of(template.model)._check_rows(template.model, template.dataset.with_arrays(arrays))
        for doubt in offset_doubts(template, arrays):
            warn(doubt)
        arrays["y"] = without_confounded_series(template, arrays)
        copies = max(template.restarts(self.given), template.options.folds if self._rules else 1)
        own_kernel = bool(template.own or (rules_of(template.model) and not template.program.estimator.reduced))
        size = template.memory.block_size(count, self.memory, copies, own_kernel=own_kernel)
        record: Arrays = {}
        allowed, spent = _FIRST_ROUND if template.program.estimator.is_resumable else most, 0
        groups = self._first_groups(arrays["y"])

        def run(which: np.ndarray, is_whole: bool) -> None:
            def inputs(members: np.ndarray) -> Block:
                previous = {name: values[members] for name, values in record.items()} if spent else None
                return self._block(block_of(template, arrays, members), allowed, previous, is_whole=is_whole)

            # Series with gaps search with kernels of their own.
            own = size if is_whole or not self._rules else max(size // 8, jax.local_device_count())
            for members, found in in_blocks(solve_series, None, inputs, which, size if spent else own):
                for name, values in found.items():
                    if name not in record:
                        record[name] = _room_for(name, values, count)
                    record[name][members] = values
                bar.update(len(members) if spent + allowed == most else int(np.sum(found["status"] != _UNFINISHED)))

        with template.scope(), progress_bar(sum(map(len, groups.values())), "series", progress) as bar:
            while any(map(len, groups.values())) and spent < most:
                allowed = min(allowed, most - spent)
                for is_whole, which in groups.items():
                    run(which, is_whole)
                groups = {False: np.flatnonzero(record["status"] == _UNFINISHED)}
                size = size if spent else max(size // 8, jax.local_device_count())
                spent, allowed = spent + allowed, 8 * allowed
        self._confirm_statuses(arrays, record, progress)
        return record

    def _confirm_statuses(self, arrays: Arrays, record: Arrays, progress: bool | None) -> None:
        """Examine on the host, as its own fit would be, each series that a screen has not cleared."""
        if not record:
            return
        status, template = record["status"], self.template
        suspected = np.maximum(record.pop(SUSPECTED), suspected_gravities(template, arrays))
        suspects = np.flatnonzero(suspected > status)
        with progress_bar(len(suspects), "checks", progress if len(suspects) else False) as bar:
            for member in suspects:
                own = ({name: values[member] for name, values in each.items()} for each in (arrays, record))
                job, report = series_as_a_fit(template, *own)
                status[member] = confirmed_gravity(Examined(Estimate.of(job, report), report), status[member])
                bar.update()

    def _first_groups(self, responses: np.ndarray) -> dict[bool, np.ndarray]:
        """Series by whether they can share a search for bandwidths. A search passes over those with no rows."""
        if not self._rules:
            return {False: np.arange(len(responses))}
        missing = np.isnan(responses[:, self.template.dataset.used]).mean(axis=1)
        if (missing == 1).all():
            return {False: np.zeros(1, int)}  # which gives the record its shapes
        return {True: np.flatnonzero(missing == 0), False: np.flatnonzero((missing > 0) & (missing < 1))}


def _held_out(job: Job) -> dict[int, list[HeldOut]]:
    return {number: [HeldOut.of(shares) for shares in splits] for number, splits in splits_of(job).items()}


def _room_for(name: str, block: np.ndarray, count: int) -> np.ndarray:
    """An entry of the record, as a series with no rows has it."""
    blank = np.nan if block.dtype.kind == "f" else _NO_ROWS if name == "status" else 0
    return np.full((count, *block.shape[1:]), blank, block.dtype)
