"""Solving a stack of series: a `vmap` of the single fit, with slow series set aside for later rounds."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from semimix_jax.ask.checks.data import offset_doubts
from semimix_jax.ask.checks.resemblance import Witnesses
from semimix_jax.ask.checks.table import STATUSES
from semimix_jax.ask.restoring import to_restore
from semimix_jax.compiler.feasibility import ExpectedSigns
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.memory import Blocks
from semimix_jax.compiler.portable import export_state
from semimix_jax.core.problem import State, endless_reach
from semimix_jax.data.chunks import Arrays
from semimix_jax.errors import warn
from semimix_jax.fitting.fitting import with_start
from semimix_jax.fitting.rounds import IS_UNLIKE, SUSPECTED, Round, Settings, is_lonely, reach_of, solve_series
from semimix_jax.fitting.series_checks import blank, confirm_statuses
from semimix_jax.language.mixture import labels_of
from semimix_jax.methods.kernels.bandwidths import require_plugin, splits_of
from semimix_jax.methods.kernels.cross_validation import HeldOut
from semimix_jax.methods.kernels.portable import has_rules
from semimix_jax.methods.kernels.series import Folds, shared_folds
from semimix_jax.methods.kernels.setup import rules_of
from semimix_jax.numerics.padding import padded_size
from semimix_jax.runtime.batches import Inputs
from semimix_jax.runtime.pages import Page, Pages, of_series, page_size
from semimix_jax.runtime.progress import progress_bar
from semimix_jax.runtime.residence import taken
from semimix_jax.runtime.search import start_noise

_FIRST_ROUND = 60  # steps; each later round allows eight times as many
_UNFINISHED = STATUSES.index("not converged")


@dataclass(frozen=True)
class SeriesSolver:
    """Everything needed to solve a stack of series, in a form that can be sent to another machine.

    Attributes:
        given: The starting values, in the user's units.
    """

    template: Job
    given: State
    memory: float | None

    @classmethod
    def of(cls, template: Job, start: Mapping[str, Any] | None, memory: float | None) -> "SeriesSolver":
        require_plugin(template)
        template, given = with_start(template, start)
        return cls(template, export_state(template.program, given), memory)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each entry of one series' record."""
        return {name: entry.shape for name, entry in self._kinds().items() if name not in (SUSPECTED, IS_UNLIKE)}

    def solve(self, *stacks: np.ndarray, pages: Pages | None = None, progress: bool | None = None) -> Arrays:
        """One record for each series, stacked, from their responses and then their own columns."""
        template, count, record = self.template, len(stacks[0]), Arrays()
        arrays, memory = dict(zip(("y", *template.own), stacks)), template.memory.placement.memory(self.memory)
        if template.own:
            labels_of(template.model)._check_rows(template.model.weights, template.dataset.with_arrays(arrays))
        for doubt in (doubts := offset_doubts(template, arrays)):
            warn(doubt)

        def make_room(kinds: Mapping[str, Any]) -> None:
            record.update({name: np.empty((count, *kind.shape), kind.dtype) for name, kind in kinds.items()})

        is_solved = np.zeros(count, bool)
        with template.scope(), progress_bar(count, "series", progress) as bar:
            for page in (pages or Pages()).of(template, arrays, memory):
                is_solved[page.at] = page.responses > 0
                bar.update(int(np.sum(page.responses == 0)))
                sized = functools.partial(self._blocks, min(count, page_size(template, memory)), memory)
                for members, found, finished in self._rounds(page, sized, record):
                    if not record:
                        make_room({name: values[0] for name, values in found.items()})
                    for name, values in found.items():
                        record[name][page.at][members] = values
                    bar.update(finished)
        if not record:
            make_room(self._kinds())
        blank(record, ~is_solved)
        confirm_statuses(template, arrays, record, progress, has_offset_doubts=bool(doubts))
        return record

    def _rounds(
        self, page: Page, sized: Callable[..., Blocks], record: Arrays
    ) -> Iterator[tuple[np.ndarray, Arrays, int]]:
        """Some members with their records, which the caller enters, and how many of them need no other round."""
        most, fitted = self.template.options.max_steps, np.flatnonzero(page.responses)
        steps = min(_FIRST_ROUND, most) if self.template.program.estimator.is_resumable else most

        def run(this: Round, known: Arrays, which: np.ndarray, blocks: Blocks, is_last: bool) -> Iterator[Any]:
            def given(members: np.ndarray) -> Inputs:
                return Inputs(this, taken(known, members))

            orders = self.template.options.repeats if this.folds.dealt else None
            for members, found in page.run(solve_series, which, blocks, given, orders):
                yield members, found, len(members) if is_last else int(np.sum(found["status"] != _UNFINISHED))

        reach = self._reach(page, fitted, sized)
        for folds, which in self._by_folds(page, fitted):
            blocks = sized(has_own_kernel=folds.candidates is None and bool(self._settings.rules))
            yield from run(self._first_round(steps, folds), reach, which, blocks, steps == most)
        spent, narrow = steps, None
        while spent < most and len(fitted) and len(fitted := fitted[record["status"][page.at][fitted] == _UNFINISHED]):
            narrow = narrow or sized().for_a_few(len(fitted))  # the later rounds share its program
            steps, own = min(8 * steps, most - spent), {name: values[page.at] for name, values in record.items()}
            known = to_restore(own) | {"steps": own["steps"]}
            yield from run(Round(self._settings, np.int32(steps)), known, fitted, narrow, spent + steps == most)
            spent += steps

    def _blocks(self, count: int, memory: float, *, has_own_kernel: bool = False) -> Blocks:
        template, footprint, rules = self.template, self.template.memory, self._settings.rules
        estimator = template.program.estimator
        has_own_kernel |= bool(template.own or (rules and not estimator.reduced) or not estimator.is_likelihood)
        copies = max(template.restarts(self.given), template.options.folds if rules else 1)
        width = footprint.side_by_side(count, memory, copies, has_own_kernel * footprint.kernels)
        if template.restarts(self.given) > 1 and (policy := footprint.placement.policy).takes_turns:
            # A block waits for its slowest start, so only short series gain by sharing one.
            width = min(width, 1 << max((policy.rows // footprint.rows).bit_length() - 1, 0))
        return footprint.blocks(count, width)

    @cached_property
    def _settings(self) -> Settings:
        template, options = self.template, self.template.options
        rules = rules_of(template.model), options.undersmooth, has_rules(template)
        checks = ExpectedSigns.of(template.model), Witnesses.of(template)
        return Settings(self.given, options.density_bandwidth and float(options.density_bandwidth), *rules, *checks)

    def _first_round(self, steps: int, folds: Folds) -> Round:
        template = self.template
        noise = start_noise(template.program, template.options.seed, template.restarts(self.given))
        return Round(self._settings, np.int32(steps), noise, float(template.dataset.weights.sum()), folds)

    def _reach(self, page: Page, which: np.ndarray, sized: Callable[..., Blocks]) -> Arrays:
        """For an exact Hellinger fit, that of each series' components. Only series with lonely rows need pilots."""
        if self.template.program.method != "mphd":
            return {}
        reach = np.tile(endless_reach(len(self.template.structure.names)), (len(page), 1, 1))
        lonely = which[page.survey(is_lonely)[which]]
        for members, found in page.run(
            reach_of, lonely, sized().for_a_few(len(lonely)), lambda _: Inputs(self._settings, None)
        ):
            reach[members] = found
        return {"reach": reach}

    def _by_folds(self, page: Page, which: np.ndarray) -> list[tuple[Folds, np.ndarray]]:
        """Series that differ only in the values of their responses share their folds, and so their kernels."""
        template, rules = self.template, self._settings.rules
        if not rules:
            return [(Folds(), which)]
        own = Folds({})
        if any(rule.startswith("cv") for _, rule in rules):
            most_held = min(
                padded_size(4 * math.ceil(page.plan.dealer.room / template.options.folds)) // 4, template.memory.rows
            )
            own = Folds(dealt=template.options.folds, most_held=most_held)
            own = own if template.dataset.clusters is None else Folds(self._splits)
        if self._shared_folds is None:
            return [(own, which)]
        is_whole = page.responses[which] == np.count_nonzero(template.dataset.weights)
        return [(self._shared_folds, which[is_whole]), (own, which[~is_whole])]

    @cached_property
    def _splits(self) -> dict[int, list[HeldOut]]:
        return {number: list(map(HeldOut.of, splits)) for number, splits in splits_of(self.template).items()}

    @cached_property
    def _shared_folds(self) -> Folds | None:
        return shared_folds(self.template, self._splits)

    def _kinds(self) -> PyTree:
        """The shape and type of each entry of a record, without solving anything."""
        template = self.template
        with template.scope():
            page = Page(
                template, {name: template.dataset.arrays[name][None] for name in ("y", *template.own)}, slice(1)
            )
            series = page.series.on_host._replace(y=template.program.problem.rows.y[None])
            folds = Folds(self._splits) if self._settings.rules else Folds()
            shared, one = (solve_series, page.plan, self._first_round(1, folds)), jax.tree.map(lambda a: a[0], series)
            kinds = eqx.filter_eval_shape(of_series, shared, (one, {}))
        return {
            name: np.zeros(kind.shape, float if kind.dtype.kind == "f" else kind.dtype) for name, kind in kinds.items()
        }
