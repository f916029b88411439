"""The questions that have errors, each defined once. A `Fit` asks one in NumPy, and a `Fits` maps it over its series.

`Inference` measures a question's quantity. The question then reads that, marking what the fit cannot answer, and makes
its columns of the reading.
"""

import functools
import operator
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from semimix_jax import domains
from semimix_jax.ask.checks.evidence import bounded_component_rows, without_rows
from semimix_jax.compiler.program import Program
from semimix_jax.core.evaluation import parameters_of
from semimix_jax.core.layout import Layout
from semimix_jax.core.problem import State
from semimix_jax.core.shares import DRAWS
from semimix_jax.infer import quantities
from semimix_jax.infer.averages import StackedAverages
from semimix_jax.infer.estimate import Estimate
from semimix_jax.infer.gradients import Linearisable, Target
from semimix_jax.infer.intervals import Confidence, Inferred, Range, with_limits, with_test
from semimix_jax.infer.options import ErrorOptions
from semimix_jax.infer.pipeline import Measured
from semimix_jax.infer.support import on_closed_ends
from semimix_jax.methods.kernels.asymptotics import effective_rows
from semimix_jax.methods.kernels.windows import at_rows
from semimix_jax.numerics.arrays import AnyArray, Flag, Scalar, ValueMask, Values
from semimix_jax.numerics.safe import anywhere, namespace

LIMITS = ("estimate", "stderr", "lower", "upper")
TESTED = (*LIMITS, "p_value")
_OF_DIFFERENCES = dict(zip(TESTED, ("difference", *(f"difference_{name}" for name in LIMITS[1:]), "p_value")))
EFFECTS = (*LIMITS, *_OF_DIFFERENCES.values())

Columns = dict[str, Any]


class Subject(NamedTuple):
    """The fit that a question is put to.

    Attributes:
        empty: For each smoother, which windows hold no rows.
        unidentified: For each key of `Fit.params`, whether it belongs only to components with no rows.
        details: Those of the labels.
        window_rows: For a smoother's number, the effective rows at each grid point.
    """

    program: Program
    state: State
    empty: tuple[AnyArray, ...]
    unidentified: Mapping[str, Flag]
    details: Mapping[str, AnyArray]
    window_rows: Callable[[int], AnyArray]

    @classmethod
    def of_fit(cls, estimate: Estimate, unidentified: Container[str] = ()) -> "Subject":
        lost = {key: key in unidentified for unknown in estimate.job.structure.entries for key in unknown.keys}
        solution = estimate.program, estimate.state, estimate.empty
        return cls(*solution, lost, estimate.details, lambda number: estimate.window_rows[number])

    @classmethod
    def of_series(cls, program: Program, state: State) -> "Subject":
        evaluation, structure = program.evaluate(state), program.estimator.structure
        lost = without_rows(structure, bounded_component_rows(evaluation))
        by_key = {key: lost[unknown.name] for unknown in structure.entries for key in unknown.keys}
        window_rows = functools.partial(effective_rows, program, state)
        return cls(program, state, program.empty_windows(state), by_key, evaluation._labelling.details, window_rows)

    def cases(self, keys: Sequence[str]) -> Scalar:
        """How many stand behind a parameter. A weight rests on the draws of a label, which rows may share."""
        return self.program.problem.rows.weights.sum() * self.draws_by_row(keys)

    def draws_by_row(self, keys: Sequence[str]) -> Scalar:
        unknown = self.program.estimator.structure.supplier(keys[0]) if len(keys) == 1 else None
        return 1.0 if unknown is None else self.details.get(DRAWS + unknown.name, 1.0)

    def reads_empty_windows(self, measured: Measured) -> ValueMask:
        """Which values depend on an entry of the state that holds a stand-in."""
        layout, formulas = Layout.of_state(self.state), self.program.estimator.structure.formulas
        in_gaps = layout.filled({unknown.name: unknown.in_empty_windows(self.empty) for unknown in formulas}, False)
        return measured.gradient.in_one_state(layout.size).depends_on(in_gaps)

    def is_blank(self, rows: Program, kernels: Sequence[int]) -> ValueMask:
        """The rows with no result, because a covariate is missing or a window is empty."""
        in_gaps = (at_rows(rows, self.state, number, self.empty[number]) > 1e-6 for number in kernels)
        return functools.reduce(operator.or_, in_gaps, ~rows.problem.rows.present)


class Reading(NamedTuple):
    """A measured quantity, with NaN where the fit has no answer.

    Attributes:
        cases: The effective number behind each value.
        is_blank: Where there is no value.
        is_unsupported: Where there is an error, but the data cannot check it.
        greatest: For a mean that is a share, the greatest response.
    """

    inferred: Inferred
    cases: Values
    is_blank: ValueMask
    is_unsupported: ValueMask
    greatest: Values | None = None

    def limits(self, within: Range, confidence: Confidence) -> Columns:
        if self.greatest is None:
            return with_limits(self.inferred, within, confidence, self.cases)
        unit = namespace(self.greatest).maximum(self.greatest, 1)
        shares = with_limits(self.inferred.over(unit), within, confidence, self.cases * unit)
        return {name: own * self.greatest for name, own in shares.items()}

    @classmethod
    def of(cls, measured: Measured, cases: Scalar, is_blank: ValueMask | Flag, has_no_error: Any = False) -> "Reading":
        value, stderr, centre, errors = measured.inferred
        xp = namespace(value)
        is_blank = xp.broadcast_to(is_blank, value.shape)
        value, centre = (xp.where(is_blank, np.nan, own) for own in (value, centre))
        stderr, errors = jax.tree.map(lambda own: xp.where(is_blank | has_no_error, np.nan, own), (stderr, errors))
        is_unsupported = measured.is_unsupported & ~(is_blank | has_no_error)
        return cls(Inferred(value, stderr, centre, errors), cases + xp.zeros(value.shape), is_blank, is_unsupported)


class AtPoints(NamedTuple):
    """A quantity at each row: a curve, a probability or a mean.

    Attributes:
        kernels: The smoothers that it depends on; and `keys`, the parameters.
    """

    quantity: quantities.Quantity
    within: Range
    kernels: tuple[int, ...]
    keys: tuple[str, ...]
    confidence: Confidence

    def target(self, rows: Program, options: ErrorOptions) -> Linearisable:
        may_mix_rows = isinstance(self.quantity, quantities.UsersQuantity)
        return Target(self.quantity, rows, is_banded=options.is_block_diagonal and not may_mix_rows)

    def read(self, subject: Subject, rows: Program, measured: Measured) -> Reading:
        count, cases = len(measured.inferred.value), subject.cases(self.keys)
        for number in self.kernels[:1]:
            cases = at_rows(rows, subject.state, number, subject.window_rows(number))[:count] * subject.draws_by_row(
                self.keys
            )
        has_no_error = anywhere(subject.unidentified[key] for key in self.keys)
        reading = Reading.of(measured, cases, subject.is_blank(rows, self.kernels)[:count], has_no_error)
        if not self.within.is_a_share:
            return reading
        return reading._replace(greatest=(greatest_response(rows) + np.zeros(len(rows.problem.rows.y)))[:count])

    def columns(self, reading: Reading) -> Columns:
        return reading.limits(self.within, self.confidence)


class OfParams(NamedTuple):
    """A user's function of the parameters, with a test of each value."""

    quantity: quantities.Quantity
    confidence: Confidence

    def target(self, rows: Program, options: ErrorOptions | None = None) -> Linearisable:
        return Target(self.quantity, rows)

    def read(self, subject: Subject, rows: Program, measured: Measured) -> Reading:
        return _of_whole_state(subject, measured, subject.reads_empty_windows(measured))

    def columns(self, reading: Reading) -> Columns:
        return with_test(reading.inferred, self.confidence)


class OfLines(NamedTuple):
    """Some single entries of `params`, each with its key and its range: the lines of a table."""

    quantity: quantities.Quantity
    keys: tuple[str, ...]
    ranges: tuple[Range, ...]
    confidence: Confidence

    def target(self, rows: Program, options: ErrorOptions) -> Linearisable:
        return Target(self.quantity, rows)

    def read(self, subject: Subject, rows: Program, measured: Measured) -> Reading:
        xp, (keys, owners) = namespace(measured.inferred.value), np.unique(self.keys, return_inverse=True)
        cases = xp.array([subject.cases([key]) for key in keys.tolist()], float)[owners]
        has_no_error = xp.array([subject.unidentified[key] for key in keys.tolist()], bool)[owners]
        return _of_whole_state(subject, measured, False, cases, has_no_error)

    def columns(self, reading: Reading) -> Columns:
        """Zero is no sensible null where it is an end of the range."""
        xp = namespace(reading.cases)
        found = {name: xp.full(len(self.keys), np.nan) for name in TESTED}
        for within in dict.fromkeys(self.ranges):
            own = (
                with_test(reading.inferred, self.confidence)
                if within.domain.lower == -np.inf
                else with_limits(reading.inferred, within, self.confidence, reading.cases)
            )
            applies = np.array([each == within for each in self.ranges])
            found |= {name: xp.where(applies, values, found[name]) for name, values in own.items()}
        return found


class OfEdits(NamedTuple):
    """The mean response averaged over some rows under each edit of them, and then the differences from the first."""

    within: Range
    confidence: Confidence

    def target(self, rows: Program, options: ErrorOptions) -> Linearisable:
        return StackedAverages(quantities.mean, rows)

    def read(self, subject: Subject, rows: Program, measured: Measured) -> Reading:
        is_blank = subject.reads_empty_windows(measured) | overflows(subject, measured)
        reading = _of_whole_state(subject, measured, is_blank, subject.cases(()))
        if not self.within.is_a_share:
            return reading
        return reading._replace(greatest=greatest_response(subject.program) + np.zeros(len(reading.cases)))

    def columns(self, reading: Reading) -> Columns:
        count = len(reading.cases) // 2
        halves = slice(count), slice(count, None)
        averages, differences = (jax.tree.map(operator.itemgetter(half), reading) for half in halves)
        tested = {_OF_DIFFERENCES[name]: own for name, own in with_test(differences.inferred, self.confidence).items()}
        return averages.limits(self.within, self.confidence) | tested


# Each gives a `target` to linearise, then `read`s what the pipeline has measured, and makes its `columns`.
Question: TypeAlias = AtPoints | OfParams | OfLines | OfEdits


def greatest_response(program: Program) -> Any:
    """A number, or a value for each row; None if there is no greatest."""
    structure, known = program.estimator.structure, program.problem.constants | program.problem.rows.known
    each = [family.largest(**parameters_of(structure, c, known)) for c, family in enumerate(structure.families)]
    return None if any(own is None for own in each) else functools.reduce(namespace(*each).maximum, each)


def range_of_means(program: Program, *, is_averaged: bool = False) -> Range:
    """Limits are made on the scale that a parameter with that range would have, so that the two agree."""
    structure, greatest = program.estimator.structure, greatest_response(program)
    if any(family.support == "real" for family in structure.families):
        return Range()
    if not structure.is_discrete:
        return Range(domains.POSITIVE)
    if greatest is None or (is_averaged and np.ndim(greatest)):
        return Range(domains.NONNEGATIVE)
    return Range(domains.PROBABILITY, is_a_share=True)


def overflows(subject: Subject, measured: Measured) -> ValueMask:
    """Where a value or its gradient is not finite."""
    size, value = Layout.of_state(subject.state).size, measured.inferred.value
    return ~namespace(value).isfinite(value + measured.gradient.in_one_state(size)(np.zeros((1, size)))[0])


def _of_whole_state(
    subject: Subject, measured: Measured, is_blank: Any, cases: Any = np.inf, has_no_error: Any = False
) -> Reading:
    """A test takes a parameter on a boundary as fixed, so it cannot be trusted."""
    reading, size = Reading.of(measured, cases, is_blank, has_no_error), Layout.of_state(subject.state).size
    is_held = on_closed_ends(subject.program.estimator.structure, subject.state)
    rests_on_an_end = measured.gradient.in_one_state(size).depends_on(is_held) & ~reading.is_blank
    return reading._replace(is_unsupported=reading.is_unsupported | rests_on_an_end)


def standard_errors(subject: Subject, stderr: Mapping[str, AnyArray], kind: str) -> dict[str, Any]:
    """The errors of `params`, with NaN where there is none: no row informs it, or the papers give no formula."""
    found = {}
    for unknown in subject.program.estimator.structure.entries:
        has_no_formula = kind == "asymptotic" and not unknown.is_formula
        for key in unknown.keys:
            found[key] = namespace(stderr[key]).where(subject.unidentified[key] | has_no_formula, np.nan, stderr[key])
    return found
