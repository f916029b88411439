"""The one table of checks. `Fit.warnings` holds its messages, and `Fits.status` the gravest of their statuses."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from semimix_jax.ask.checks import data, densities, ends, labels, solver
from semimix_jax.ask.checks.evidence import Evidence, Examined, Hits
from semimix_jax.compiler.lowering import Job
from semimix_jax.data.dataset import Dataset
from semimix_jax.methods.kernels import checks as windows
from semimix_jax.methods.penalised import checks as penalties
from semimix_jax.numerics.safe import anywhere

# In rising order of gravity.
STATUSES = (
    *("ok", "bandwidth at edge", "boundary", "empty windows"),
    *("doubtful", "collapsed", "not converged"),
    *("invalid response", "too few rows"),
)
FIRST_UNSOUND = STATUSES.index("doubtful")  # from here on, no estimate of a series is a discovery
FIRST_FAILURE = STATUSES.index("invalid response")  # and from here on, it has none


class Doubt(NamedTuple):
    """One doubt.

    Attributes:
        predicate: Where it applies, on the host or under a trace. None if it concerns the data alone.
        message: The sentences for one subject of the predicate, each with a cause and a remedy. None if a single fit
            refuses such data before it starts, or has another row's message.
        is_screen: Whether the predicate can only rule the doubt out. It then stands if the message has a sentence.
        of_data: For a doubt about the covariates, whether the rows of one series of a batch raise it.
    """

    status: str
    predicate: Callable[[Evidence], Hits] | None
    message: Callable[[Examined, Any, np.ndarray], Iterator[str]] | None
    is_screen: bool = False
    of_data: Callable[[Job, Dataset], bool] | None = None

    @property
    def gravity(self) -> int:
        return STATUSES.index(self.status)


# In the order of a fit's warnings.
CHECKS = (
    Doubt("ok", None, data.explain_dropped_rows),  # in a batch, NaN is how a series leaves a row out
    Doubt("doubtful", None, data.explain_notes, is_screen=True, of_data=data.has_doubtful_designs),
    Doubt("doubtful", data.has_notes, None),  # those of the notes that concern the responses
    Doubt("not converged", solver.not_converged, solver.explain_not_converged),
    Doubt("boundary", solver.impossible_rows, solver.explain_impossible_rows),
    Doubt("empty windows", windows.empty_windows, windows.explain_empty_windows),
    Doubt("empty windows", windows.too_thin_for_slopes, windows.explain_too_thin_for_slopes),
    Doubt("doubtful", windows.beyond_the_grid, windows.explain_beyond_the_grid),
    Doubt("bandwidth at edge", windows.bandwidth_at_edge, windows.explain_bandwidth_at_edge),
    Doubt("boundary", ends.saturated, ends.explain_separation, is_screen=True),
    Doubt("doubtful", None, data.explain_concurvity, of_data=data.has_concurvity),
    Doubt("empty windows", None, penalties.explain_gaps, of_data=penalties.has_gaps),
    Doubt("doubtful", penalties.too_few_functions, penalties.explain_too_few_functions, is_screen=True),
    Doubt("doubtful", penalties.small_groups, penalties.explain_small_groups),
    Doubt("boundary", penalties.no_spread, penalties.explain_no_spread),
    Doubt("boundary", penalties.singular, penalties.explain_singular),
    Doubt("collapsed", ends.where_informed(ends.at_the_floor), ends.explain_end),
    Doubt("boundary", ends.where_informed(ends.at_the_ceiling), ends.explain_end),
    Doubt("boundary", ends.where_informed(ends.nearly_zero), ends.explain_end, is_screen=True),
    Doubt("boundary", ends.where_informed(ends.on_a_boundary), ends.explain_end),
    Doubt("boundary", solver.no_rows, solver.explain_no_rows),
    Doubt("collapsed", solver.collapsed, solver.explain_collapsed),
    Doubt("doubtful", solver.few_rows, solver.explain_few_rows),
    Doubt("doubtful", solver.spare_component, solver.explain_spare_component),
    Doubt("doubtful", labels.unlikely_first_labels, labels.explain_unlikely_first_labels),
    Doubt("boundary", densities.piled_at_an_end, densities.explain_piled_at_an_end),
    Doubt("doubtful", densities.coarse_grid, densities.explain_coarse_grid),
    Doubt("doubtful", densities.unlikely_signal, densities.explain_unlikely_signal),
    Doubt("doubtful", densities.misread_signal, densities.explain_misread_signal),
    Doubt("invalid response", solver.invalid_response, None),
    Doubt("too few rows", solver.too_few_rows, None),
)


class Finding(NamedTuple):
    """A doubt that applies to a fit."""

    status: str
    message: str


def findings(examined: Examined, checks: Iterable[Doubt] = CHECKS) -> list[Finding]:
    """The view of one fit, on the host."""
    found = []
    for check in checks:
        if check.message is None:
            continue
        hits = {None: True} if check.predicate is None else check.predicate(examined.evidence)
        for subject, where in hits.items():
            if np.any(where):
                found += [Finding(check.status, text) for text in check.message(examined, subject, np.asarray(where))]
    return found


def gravest(found: Iterable[Finding]) -> int:
    return max((STATUSES.index(finding.status) for finding in found), default=0)


def traced_gravities(evidence: Evidence) -> tuple[Array, Array]:
    """The view of one series of a batch: the gravest status that holds, and the gravest that a screen leaves open."""
    gravities = {False: jnp.zeros((), int), True: jnp.zeros((), int)}
    for check in CHECKS:
        if check.predicate is not None:
            applies = anywhere(check.predicate(evidence).values())
            gravities[check.is_screen] = jnp.maximum(gravities[check.is_screen], check.gravity * applies)
    return gravities[False], gravities[True]


def gravity_of_data(template: Job, series: Dataset) -> int:
    """The gravest status that the covariates raise, on the rows that a series of a batch has."""
    return max((check.gravity for check in CHECKS if check.of_data and check.of_data(template, series)), default=0)


def confirmed_gravity(examined: Examined, known: int) -> int:
    """That of a series on which a screen left open something graver than its `known` status."""
    return max(known, gravest(findings(examined, [c for c in CHECKS if c.is_screen and c.gravity > known])))
