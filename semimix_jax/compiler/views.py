"""The views of a job's terms and densities, by the keys of `Fit.params`."""

import numpy as np

from semimix_jax.compiler.analysis import index_columns
from semimix_jax.compiler.lowering import Job
from semimix_jax.core.evaluation import density_of
from semimix_jax.core.problem import INDEX, State
from semimix_jax.core.unknown import Unknown
from semimix_jax.data.dataset import COLUMN
from semimix_jax.terms.axis import Axis
from semimix_jax.terms.base import Term
from semimix_jax.terms.view import Grid, Placed, View


def views_of(job: Job, state: State) -> dict[str, View]:
    """Those of every entry, and of the parameters that are known columns."""
    known = {key: View(others=(form,)) for key, form in job.model.forms.items() if isinstance(form, str)}
    of_entries = {key: view_of(job, entry, key, state) for entry in job.structure.entries for key in entry.keys}
    in_order = [key for key in job.model.forms if key in known or key in of_entries]
    return dict.fromkeys(in_order, View()) | known | of_entries


def view_of(job: Job, entry: Unknown, key: str, state: State) -> View:
    """A grid that follows the fit is known only if `state` has the entries that it follows."""
    problem, units = job.program.problem, job.program.units
    if isinstance(form := job.model.forms.get(key), Term):
        return form._view(key, entry, Placed(job.dataset, problem, units, state))
    if key == INDEX:
        return View(names=index_columns(job.model))
    if entry not in job.structure.densities:
        return View()
    density = density_of(entry)
    axis = Axis(density.density_axis(key, job.dataset.response), ())
    if (points := density.fixed_grid(entry, problem)) is not None:
        return View(grids=(Grid(axis, points),))
    points = np.asarray(density.fitted_grids(entry, job.structure, problem, units, state)[key])
    return View(grids=(Grid(axis, points, recorded=(f"grid/{key}", ...)),))


def differs_by_series(template: Job, grid: Grid) -> bool:
    """Whether each series of a batch has its own points: where they follow its fit, or a column of its own."""
    follows_the_fit = grid.axis.is_estimated or not grid.axis.columns
    has_own_column = any(COLUMN + name in template.own for name in grid.axis.columns)
    return grid.recorded is not None and (follows_the_fit or has_own_column)
