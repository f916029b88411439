"""What `curve` and `probability` ask for, and the frame of estimates with limits that answers them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from semimix_jax import domains
from semimix_jax.ask import points
from semimix_jax.ask.checks.support import boundaries_behind, doubts_about
from semimix_jax.ask.points import Points
from semimix_jax.ask.questions import AtPoints, Reading, Subject, range_of_means
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.core.problem import INDEX
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Unknown
from semimix_jax.data.dataset import Cluster, Dataset
from semimix_jax.data.table import as_numbers
from semimix_jax.errors import DataError, ModelError, is_number, suggest, warn
from semimix_jax.families.dispersed import Positive
from semimix_jax.infer import quantities
from semimix_jax.infer.debiasing import has_smoothing_bias
from semimix_jax.infer.estimate import Estimate
from semimix_jax.infer.gradients import Target, stacked
from semimix_jax.infer.intervals import Confidence, Range, band_multiplier
from semimix_jax.infer.pipeline import Measured
from semimix_jax.infer.support import Support
from semimix_jax.reading.tables import as_responses
from semimix_jax.runtime.executables import Partial, UsersFunction
from semimix_jax.terms.base import is_random, parts_of
from semimix_jax.terms.view import View

_MOST_POINTS = 1152  # in one call, which bounds the Jacobian that the host is given
_MOST_POINTS_IN_BAND = 400
_ANYWHERE = Range()
_NONNEGATIVE = Range(replace(domains.REAL, lower=0.0))


@dataclass(frozen=True)
class Request:
    """A quantity at some points.

    Attributes:
        views: Those of the terms that it depends on.
        keys: The parameters it depends on.
        reads_mixing: Whether it depends on the density of a `Mixing`.
        is_judged: Whether a lack of support is worth a warning. A density's tails always rest on a row or two.
    """

    quantity: quantities.Quantity
    points: Points
    within: Range = _ANYWHERE
    views: Sequence[View] = ()
    keys: tuple[str, ...] = ()
    reads_mixing: bool = False
    is_judged: bool = True

    def is_smoothed(self, job: Job) -> bool:
        """Whether smoothing biases it. One fit reads that off the gradient, which a batch and a bootstrap lack."""
        return bool(self.kernels or self.reads_mixing) and has_smoothing_bias(job.program)

    @property
    def domain(self) -> domains.Domain:
        return self.within.domain

    @property
    def range(self) -> Range:
        return self.within._replace(is_parameter=bool(self.keys))

    def programs(self, estimate: Estimate) -> Iterator[tuple[Program, int]]:
        """The points as programs of bounded size, each with its count of real rows."""
        dataset = self.points.dataset
        size = estimate.job.rows_at_once(dataset, _MOST_POINTS)
        for first in range(0, max(len(dataset), 1), size):
            rows = dataset.take(slice(first, first + size))
            yield estimate.job.on(rows), len(rows)

    @property
    def kernels(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(number for view in self.views for number in view.kernels))

    def question(self, level: float) -> AtPoints:
        return AtPoints(self.quantity, self.range, self.kernels, self.keys, Confidence.of(level))

    def blank(self, estimate: Estimate) -> np.ndarray:
        """The points with no result."""
        subject = Subject.of_fit(estimate)
        return np.concatenate([subject.is_blank(rows, self.kernels)[:count] for rows, count in self.programs(estimate)])

    def frame(self, estimate: Estimate, /, **columns: np.ndarray) -> pd.DataFrame:
        blank = self.blank(estimate)
        return self.points.frame({name: np.where(blank, np.nan, values) for name, values in columns.items()})


class Recorder(dict):
    """A parameter dict that notes which entries are read."""

    def __init__(self, params: dict[str, Any]) -> None:
        super().__init__(params)
        self.read: list[str] = []

    def __getitem__(self, key: str) -> Any:
        if key not in self:
            raise ModelError(f"The fit has no parameter {key!r}. {suggest(key, self)}")
        self.read.append(key)
        return super().__getitem__(key)

    def get(self, key: str, default: Any = None) -> Any:
        self.read.append(key)
        return super().get(key, default)


def curve_request(estimate: Estimate, name: str | Callable[..., Any], at: Any, term: str | None) -> Request:
    if callable(name):
        return _function_request(estimate, name, at)
    job, unknown = estimate.job, estimate.job.structure.supplier(name)
    if unknown is None or name == INDEX:
        curves = [key for u in job.structure.entries if u.name != INDEX for key in u.keys]
        raise ModelError(f"The fit has no curve {name!r}. {suggest(name, curves)}")
    if unknown in job.structure.densities:
        return _density_request(estimate, unknown, name, at)
    within, view, form = Range.of(job.structure, unknown), estimate.views[name], job.model.forms.get(name)
    if lines := unknown.form.lines(unknown):
        if term not in lines:
            raise ModelError(f"{name!r} has several numbers. Name one with term=, from {list(lines)}.")
        return request_along(estimate, Partial(quantities.coefficient, (name, lines[term])), [], at, within, (name,))
    if not unknown.is_formula:
        return request_along(estimate, Partial(quantities.coefficient, (name, ())), [], at, within, (name,))
    if term in parts_of(form):
        return curve_request(estimate, f"{name}[{term}]", at, None)
    if term is not None:
        if term not in view.coefficients:
            raise ModelError(f"{name!r} has no term {term!r}. {suggest(term, [*view.coefficients, *parts_of(form)])}")
        coefficient = Partial(quantities.coefficient, (name, (view.coefficients.index(term),)))
        return request_along(estimate, coefficient, [replace(view, others=())], at, keys=(name,))
    if is_random(form):
        raise ModelError(f"{name!r} is random from row to row. For its average effect use fit.mean, or name a term=.")
    try:
        quantity, views = quantities.value_of(job.structure, name), estimate.views_of([form])
        return request_along(estimate, quantity, views, at, within, (name,), on_their_own=not parts_of(form))
    except DataError as error:
        hint = " For one varying coefficient, name it with term=." * bool(view.grids and view.coefficients)
        if parts_of(form):
            hint = f" For one term on the link scale, name it with term=, from {list(parts_of(form))}."
        raise DataError(f"{error}{hint}") from None


def _function_request(estimate: Estimate, function: Callable[..., Any], at: Any) -> Request:
    """It is tried once, to learn which parameters it reads."""
    job = estimate.job
    single = job.on(points.typical_rows(job.dataset, 1, {}))
    params = Recorder(job.run(quantities.params_at_rows_compiled, single, estimate.state))
    with job.scope():
        function(params)
    views = [replace(estimate.views[key], others=()) for key in params.read or params if key in estimate.views]
    quantity = quantities.UsersQuantity(UsersFunction(function), at_rows=True)
    varying = [view for view in views if view.along]
    return request_along(estimate, quantity, varying, at, keys=tuple(params.read), on_their_own=True)


def _density_request(estimate: Estimate, density: Unknown, key: str, at: Any) -> Request:
    """Its points are held as the rows' responses."""
    (grid,) = estimate.views[key].grids
    values = grid.points if at is None else as_numbers(at if np.shape(at) else [at], "at")
    rows = replace(points.typical_rows(estimate.job.dataset, len(values), {}), y=values)
    where = Points(rows, {grid.axis.label: values})
    return Request(
        Partial(quantities.density, (key,)),
        where,
        _NONNEGATIVE,
        [estimate.views[key]],
        (key,),
        reads_mixing=density.form.is_random,
        is_judged=False,
    )


def probability_request(estimate: Estimate, value: float, at: Any) -> Request:
    structure = estimate.job.structure
    if not is_number(value):
        raise DataError(f"probability takes one finite response; got {value!r}. For a response per row, use log_prob.")
    if not structure.is_discrete and not (structure.atom is not None and value == 0):
        raise ModelError(f"The response is continuous, so P(y = {value:g}) is 0. For its density, use log_prob.")
    forms, response = estimate.job.model.forms, as_responses(estimate.job.model, np.array([value], float))
    # Beside a density, the chance of zero is the point mass's weight and involves nothing else.
    involved = forms.values() if structure.is_discrete else [estimate.job.model.weights]
    within, keys = Range(domains.PROBABILITY), _weight_that_equals(structure, value)
    if keys and structure.weights:
        within = Range.of(structure, structure.weights)
    request = request_along(estimate, quantities.probability, estimate.views_of(involved), at, within, keys)
    rows = replace(request.points.dataset, y=np.full(len(request.points.dataset), response))
    return replace(request, points=Points(rows, request.points.shown), reads_mixing=any(map(is_random, involved)))


def _weight_that_equals(structure: Structure, value: float) -> tuple[str, ...]:
    """The key of the point mass's weight, if no other component can give that response."""
    others = [structure.families[c] for c in structure.spread_out]
    is_alone = not structure.is_discrete or all(isinstance(family, Positive) for family in others)
    if value == 0 and structure.atom is not None and structure.weights and is_alone:
        return (structure.key(structure.atom, "weight"),)
    return ()


def request_along(
    estimate: Estimate,
    quantity: quantities.Quantity,
    views: Sequence[View],
    at: Any,
    within: Range = _ANYWHERE,
    keys: tuple[str, ...] = (),
    *,
    on_their_own: bool = False,
) -> Request:
    where = points.resolve(estimate, views, at, on_their_own=on_their_own)
    if at is not None and where is not at:
        points.warn_of_new_rows(estimate, views, where.dataset)
    suppliers = filter(None, map(estimate.job.structure.supplier, keys))
    return Request(quantity, where, within, views, keys, any(unknown.form.is_random for unknown in suppliers))


def warn_of_doubts(
    estimate: Estimate, parts: list[Measured], is_blank: np.ndarray, cluster: Cluster, domain: domains.Domain
) -> None:
    """Warn of any lack of support for some results, leaving out those that are NaN anyway."""

    def names(is_doubted: np.ndarray) -> list[str]:
        return ["The estimate" + f" at {is_doubted.sum()} of {len(is_doubted)} points" * (len(is_doubted) > 1)]

    gradients = stacked([part.gradient.in_one_state(estimate.layout.size) for part in parts])
    support = Support(*map(np.concatenate, zip(*(part.support for part in parts))))
    is_fragile = np.concatenate([part.is_fragile for part in parts])
    boundaries = boundaries_behind(estimate, gradients, ~is_blank) if domain.link == "identity" else []
    for doubt in (*doubts_about(estimate, gradients, ~is_blank, support, is_fragile, cluster, names), *boundaries):
        warn(doubt)
    if any(part.is_unsettled for part in parts):
        warn(
            "The second fit, which corrects for smoothing bias, did not converge, so the limits may be far off. Use "
            "debias=False, a larger bandwidth, or a Spline in place of the Local."
        )


def mean_request(estimate: Estimate, rows: Dataset) -> Request:
    where, forms = Points(replace(rows, case_weights=np.ones(len(rows))), {}), estimate.job.model.forms.values()
    within, views = range_of_means(estimate.program), list(estimate.views.values())
    return Request(quantities.mean, where, within, views, reads_mixing=any(map(is_random, forms)))


def answer(
    estimate: Estimate,
    request: Request,
    level: float = 0.95,
    *,
    kind: str = "sandwich",
    cluster: Cluster = None,
    simultaneous: bool = False,
    debias: bool | None = None,
    unidentified: frozenset[str] = frozenset(),
    warns: bool = True,
) -> pd.DataFrame:
    """Estimates, delta-method errors and limits. By default only the limits are corrected for smoothing bias."""
    question, subject, parts, readings = (
        request.question(level),
        Subject.of_fit(estimate, unidentified),
        [],
        [],
    )
    for rows, count in request.programs(estimate):
        parts.append(estimate.measure(Target(request.quantity, rows, count), kind, cluster, debias))
        readings.append(question.read(subject, rows, parts[-1]))
    reading: Reading = jax.tree.map(lambda *each: np.concatenate(each), *readings)
    if simultaneous:
        multiplier = band_multiplier(_band_covariance(estimate, parts, kind, cluster), level)
        question = question._replace(confidence=Confidence.of(level, multiplier))
    if warns and request.is_judged and not unidentified & set(request.keys):
        warn_of_doubts(estimate, parts, np.asarray(reading.is_blank), cluster, request.domain)
    return request.points.frame(question.columns(reading))


def _band_covariance(estimate: Estimate, parts: list[Measured], kind: str, cluster: Cluster) -> np.ndarray:
    """That of the limits' centres, at an even selection of the points."""
    debias = max((part.debias for part in parts), key=bool)
    jacobian = stacked([part.gradient for part in parts if part.debias == debias])
    stride = 1 + sum(len(part.is_fragile) for part in parts) // _MOST_POINTS_IN_BAND
    with estimate.inference(kind, cluster) as inference:
        return np.nan_to_num(inference.covariance(jacobian.take(slice(None, None, stride)), debias))
