"""What `curve` and `probability` ask for, and the frame of estimates with limits that answers them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from semimix_jax import domains
from semimix_jax.answers import points
from semimix_jax.answers.points import Points
from semimix_jax.answers.unsupported import boundaries_behind, doubts_about
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program
from semimix_jax.data.dataset import Dataset, as_responses
from semimix_jax.data.table import as_numbers
from semimix_jax.errors import DataError, ModelError, suggest, warn
from semimix_jax.inference import quantities
from semimix_jax.inference.estimate import Debias, Estimate
from semimix_jax.inference.intervals import (
    Errors,
    band_multiplier,
    holding,
    limits,
    normal_multiplier,
    shifted,
    spread_limits,
)
from semimix_jax.inference.support import Support
from semimix_jax.language.forms import Local, Sum, has_coefficients, has_mixing, is_number, predictors
from semimix_jax.runtime.executables import UsersFunction

_ROWS_AT_ONCE = 1152
_MOST_POINTS_IN_BAND = 400


@dataclass(frozen=True)
class Request:
    """A quantity at some points.

    Attributes:
        windows: The smoothers it depends on.
        keys: The parameters it depends on.
    """

    quantity: quantities.Quantity
    points: Points
    domain: domains.Domain = domains.REAL
    windows: tuple[Local, ...] = ()
    keys: tuple[str, ...] = ()
    is_weight: bool = False

    def programs(self, estimate: Estimate) -> Iterator[tuple[Program, int]]:
        """The points as programs of bounded size, each with its count of real rows."""
        dataset = self.points.dataset
        for first in range(0, max(len(dataset), 1), _ROWS_AT_ONCE):
            rows = dataset.take(slice(first, first + _ROWS_AT_ONCE))
            yield estimate.job.on(rows), len(rows)

    def blank(self, estimate: Estimate) -> np.ndarray:
        """The points with no result, because a covariate is missing or a window is empty."""
        dataset = self.points.dataset
        return ~dataset.has_covariates | points.in_empty_windows(estimate, self.windows, dataset)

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


def term_names(job: Job, key: str) -> list[str]:
    """The names of the entries on the last axis of a parameter with coefficients, or of the index."""
    unknown = job.structure.supplier(key)
    if unknown is not None and unknown.role == "index" and unknown.smoother is not None:
        return list(job.model.windows[unknown.smoother].columns)
    form = job.model.forms.get(key)
    return ["intercept", *job.dataset.terms(predictors(form))] if has_coefficients(form) else []


def curve_request(
    estimate: Estimate, grids: dict[str, Any], name: str | Callable[..., Any], at: Any, term: str | None
) -> Request:
    job, forms = estimate.job, estimate.job.model.forms
    if callable(name):
        single = points.typical_rows(job.dataset, 1, {})
        params = Recorder(job.run(quantities.params_at_rows_compiled, job.on(single), estimate.state))
        with job.options.precision():
            name(params)
        windows = [forms[key].window for key in params.read or forms if isinstance(forms.get(key), Local)]  # type: ignore[union-attr]
        return _request(
            estimate, quantities.Function(UsersFunction(name), at_rows=True), windows, at, keys=tuple(params.read)
        )

    unknown = job.structure.supplier(name)
    if unknown is None or unknown.role == "index":
        curves = [key for u in job.structure.unknowns if u.role != "index" for key in u.keys]
        raise ModelError(f"The fit has no curve {name!r}. {suggest(name, curves)}")
    if not unknown.is_formula:
        values = grids[name] if at is None else as_numbers(at if np.shape(at) else [at], "at")
        rows = replace(points.typical_rows(job.dataset, len(values), {}), y=values)
        label = job.dataset.response if unknown.role in ("density", "kernel") else name
        return Request(
            quantities.Density(name), Points(rows, {label: values}), replace(domains.REAL, lower=0.0), keys=(name,)
        )
    form = forms[name]
    if isinstance(form, Sum) and term in form.parts:
        return curve_request(estimate, grids, f"{name}[{term}]", at, None)
    if term is None and has_mixing(form):
        raise ModelError(f"{name!r} is random from row to row. For its average effect use fit.mean, or name a term=.")
    if term is None:
        hint = " For one varying coefficient, name it with term=." if isinstance(form, Local) and form.slopes else ""
        if isinstance(form, Sum) and form.curves:
            hint = f" For one term on the link scale, name it with term=, from {list(form.curves)}."
        try:
            return _request(
                estimate,
                quantities.value_of(job.structure, name),
                [form],
                at,
                unknown.domain,
                (name,),
                unknown.role == "weights",
            )
        except DataError as error:
            raise DataError(f"{error}{hint}") from None
    terms = term_names(job, name)
    if term not in terms:
        raise ModelError(f"{name!r} has no term {term!r}. {suggest(term, [*terms, *getattr(form, 'curves', ())])}")
    windows = [form.window] if isinstance(form, Local) else []
    return _request(estimate, quantities.Coefficient(name, terms.index(term)), windows, at, keys=(name,))


def probability_request(estimate: Estimate, value: float, at: Any) -> Request:
    structure = estimate.job.structure
    if not is_number(value):
        raise DataError(f"probability takes one finite response; got {value!r}. For a response per row, use log_prob.")
    if not structure.is_discrete and not (structure.atom is not None and value == 0):
        raise ModelError(f"The response is continuous, so P(y = {value:g}) is 0. For its density, use log_prob.")
    forms, response = estimate.job.model.forms, as_responses(estimate.job.model, np.array([value], float))
    # Beside a density, the chance of zero is the point mass's weight and involves nothing else.
    involved = forms.values() if structure.is_discrete else [estimate.job.model.weights]
    request = _request(estimate, quantities.probability, involved, at, domains.PROBABILITY)
    rows = replace(request.points.dataset, y=np.full(len(request.points.dataset), response))
    return replace(request, points=Points(rows, request.points.shown))


def _request(
    estimate: Estimate,
    quantity: quantities.Quantity,
    forms: Any,
    at: Any,
    domain: domains.Domain = domains.REAL,
    keys: tuple[str, ...] = (),
    is_weight: bool = False,
) -> Request:
    where, windows = points.resolve(estimate, forms, at), tuple(points.columns_of(forms, estimate.job.dataset)[0])
    points.warn_if_outside(estimate, windows, where.dataset)
    return Request(quantity, where, domain, windows, keys, is_weight)


class Measured(NamedTuple):
    """Estimates with their standard errors; and the centre, errors and Jacobian that their limits are made from.

    Attributes:
        gradients: The Jacobian in the fit's own state.
    """

    value: np.ndarray
    stderr: np.ndarray
    centre: np.ndarray
    errors: Errors
    jacobian: np.ndarray
    debias: Debias
    gradients: np.ndarray
    support: Support
    is_fragile: np.ndarray


def measure(
    estimate: Estimate,
    quantity: quantities.Quantity,
    rows: Program,
    count: int | None,
    kind: str,
    cluster: Any,
    debias: bool | None,
) -> Measured:
    """The first `count` values of a quantity."""
    whole_value, whole_jacobian = estimate.linearise(quantity, rows, debias=bool(debias))
    value, jacobian = whole_value[:count], whole_jacobian[:count]
    plain, support = estimate.errors(jacobian, kind, cluster, debias=bool(debias))
    checks = sum(np.split(jacobian, 1 + bool(debias), axis=1), np.zeros(())), support, plain.is_fragile(value)
    way = estimate.default_debias(kind) if debias is None and estimate.is_smoothed(jacobian).any() else False
    if not way:
        return Measured(value, plain.stderr, value, plain, jacobian, bool(debias), *checks)
    centre, joint = (part[:count] for part in estimate.extrapolated(quantity, rows, whole_value, whole_jacobian, way))
    errors, _ = estimate.errors(joint, kind, cluster, debias=way)
    errors = errors.tempered(plain) if estimate.job.structure.smoothers else errors
    return Measured(value, plain.stderr, centre, errors, joint, way, *checks)


def warn_of_doubts(
    estimate: Estimate, parts: list[Measured], is_blank: np.ndarray, cluster: Any, domain: domains.Domain
) -> None:
    """Warn of any lack of support for some results, leaving out those that are NaN anyway."""

    def names(is_doubted: np.ndarray) -> list[str]:
        return ["The estimate" + f" at {is_doubted.sum()} of {len(is_doubted)} points" * (len(is_doubted) > 1)]

    gradients = np.where(is_blank[:, None], np.nan, np.concatenate([part.gradients for part in parts]))
    support = Support(*map(np.concatenate, zip(*(part.support for part in parts))))
    is_fragile = np.concatenate([part.is_fragile for part in parts])
    boundaries = boundaries_behind(estimate, gradients) if domain.link == "identity" else []
    for doubt in (*doubts_about(estimate, gradients, support, is_fragile, cluster, names), *boundaries):
        warn(doubt)


def mean_request(estimate: Estimate, rows: Dataset) -> Request:
    structure = estimate.job.structure
    is_positive = all(family.support != "real" for family in structure.families)
    windows = estimate.job.model.windows
    domain = replace(domains.REAL, lower=0.0) if is_positive else domains.REAL
    return Request(quantities.mean, Points(replace(rows, case_weights=np.ones(len(rows))), {}), domain, windows)


def answer(
    estimate: Estimate,
    request: Request,
    level: float = 0.95,
    *,
    kind: str = "sandwich",
    cluster: Any = None,
    simultaneous: bool = False,
    debias: bool | None = None,
    unidentified: frozenset[str] = frozenset(),
    warns: bool = True,
) -> pd.DataFrame:
    """Estimates, delta-method errors and limits. By default only the limits are corrected for smoothing bias."""
    multiplier, dataset = normal_multiplier(level), request.points.dataset
    parts = [measure(estimate, request.quantity, *rows, kind, cluster, debias) for rows in request.programs(estimate)]
    value, stderr, centre = (np.concatenate([part[k] for part in parts]) for k in range(3))
    errors = Errors(*np.concatenate([part.errors for part in parts], axis=1))
    if simultaneous:
        way = max((part.debias for part in parts), key=bool)
        jacobian = np.concatenate([part.jacobian for part in parts if part.debias == way])
        jacobian = jacobian[:: 1 + len(dataset) // _MOST_POINTS_IN_BAND]
        covariance = estimate.covariance(kind, cluster, debias=way)
        multiplier = band_multiplier(np.nan_to_num(jacobian @ covariance @ jacobian.T), level)
    if unidentified & set(request.keys):
        errors = Errors.normal(stderr := np.full_like(value, np.nan))
    elif warns and not isinstance(request.quantity, quantities.Density):  # whose tails always rest on a row or two
        warn_of_doubts(estimate, parts, request.blank(estimate), cluster, request.domain)
    rows: Any = estimate.job.dataset.weights.sum()
    for window in request.windows[:1]:
        rows = points.on_grid(estimate, window, estimate.window_rows[estimate.job.model.windows.index(window)], dataset)
    value, lower, upper = bounded(request, value, centre, errors, rows, multiplier, bool(debias))
    return request.frame(estimate, estimate=value, stderr=stderr, lower=lower, upper=upper)


def bounded(
    request: Request, value: np.ndarray, centre: np.ndarray, errors: Errors, rows: Any, multiplier: float, debias: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The estimate and its limits, within the quantity's range. `rows` is the effective number behind each."""
    domain = request.domain
    if debias:  # extrapolation can leave the domain
        value = centre = np.clip(value, domain.lower, domain.upper)
    elif domain.link != "identity":  # so a shift is made on the link scale
        centre = shifted(value, centre - value, domain)
    # A probability of a rare response is small but not on a boundary.
    rows = rows if request.keys else np.where((value > 0) & (value < 1), np.inf, rows)
    ends = limits(np.clip(centre, domain.lower, None), errors, multiplier, domain, rows, is_weight=request.is_weight)
    if domain.is_spread:
        ends = spread_limits(value, centre, errors, multiplier, ends, domain)
    return value, *holding(value, *ends, domain)


def tested(value: np.ndarray, stderr: np.ndarray, centre: np.ndarray, errors: Errors, level: float) -> dict[str, Any]:
    """The columns of `estimate`."""
    below, above = errors.margins(normal_multiplier(level))
    lower, upper = holding(value, centre - below, centre + above, domains.REAL)
    return {"estimate": value, "stderr": stderr, "lower": lower, "upper": upper, "p_value": errors.p_values(centre)}
