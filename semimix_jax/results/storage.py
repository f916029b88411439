"""Saving and loading. The format is described in the manual, and the tests hold a file of each kind."""

import dataclasses
import os
from typing import Any

import numpy as np

from semimix_jax.compiler.lowering import Lowered, lower
from semimix_jax.compiler.options import Options
from semimix_jax.compiler.portable import export_state, import_state
from semimix_jax.data.dataset import Dataset
from semimix_jax.inference.estimate import Estimate
from semimix_jax.language.errors import ModelError
from semimix_jax.results import points
from semimix_jax.results.archive import damaged, read_archive, write_archive
from semimix_jax.results.assembly import with_smoothers
from semimix_jax.results.declarations import codings_from_plain, model_from_plain, model_to_plain, to_plain
from semimix_jax.results.densities import fit_of
from semimix_jax.results.fit import Fit
from semimix_jax.results.many import Fits, Labels
from semimix_jax.results.outcome import Optimum, Outcome, read_only


def save_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    estimate, outcome = fit._estimate, fit._outcome
    program, windows = estimate.program, fit.model.windows
    extras, units = program.problem.extras, program.units
    contents: dict[str, Any] = _problem_to_plain(estimate.lowered) | {
        "kind": "fit",
        "state": export_state(program, estimate.state),
        "smoothers": [
            {"bandwidth": float(smoother.bandwidth * span), "grid": points.grid_of(estimate, window), "empty": empty}
            for window, smoother, span, empty in zip(windows, program.problem.smoothers, units.spans, estimate.empty)
        ],
        "outcome": vars(outcome)
        | {"optima": [vars(o) for o in outcome.optima], "unidentified": sorted(outcome.unidentified)},
    }
    if "spacing" in extras:
        contents["lattice"] = {name: float(extras[name] * units.scale) for name in ("origin", "spacing", "bandwidth")}
        contents["lattice"]["origin"] += float(units.center)
    write_archive(path, contents)


def save_fits(fits: Fits, path: str | os.PathLike[str]) -> None:
    fits = fits.compute()
    batch = {"kind": "fits", "responses": fits._responses, "record": fits._record, "labels": vars(fits._labels)}
    write_archive(path, _problem_to_plain(fits._template) | batch)


def load(path: str | os.PathLike[str]) -> Any:
    """Read back the `Fit` or `Fits` that `save` wrote. No code in the file is run.

    A family of your own must be defined or imported first.

    Raises:
        DataError: If the file is damaged, is some other file, or has a newer format.
    """
    contents = read_archive(path)
    try:
        lowered = _problem_from_plain(contents)
        if contents["kind"] == "fits":
            return Fits(lowered, contents["responses"], contents["record"], Labels(**contents["labels"]))
        return _fit_from_plain(lowered, contents)
    except ModelError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path, error) from error


def _problem_to_plain(lowered: Lowered) -> dict[str, Any]:
    dataset, program = lowered.dataset, lowered.program
    plain: dict[str, Any] = {
        "model": model_to_plain(lowered.model),
        "options": dataclasses.asdict(lowered.options) | {"method": program.method},
        "data": {
            "response": dataset.response,
            "y": dataset.y,
            "case_weights": dataset.case_weights,
            "columns": dict(dataset.columns),
            "codings": {name: to_plain(coding) for name, coding in dataset.codings.items()},
        },
    }
    if "first_guess" in program.problem.extras:
        plain["first_guess"] = program.problem.extras["first_guess"]
    return plain


def _problem_from_plain(contents: dict[str, Any]) -> Lowered:
    dataset = Dataset(**contents["data"] | {"codings": codings_from_plain(contents["data"]["codings"])})
    lowered = lower(model_from_plain(contents["model"]), dataset, Options(**contents["options"]), check=False)
    return lowered.with_extras(first_guess=contents["first_guess"]) if "first_guess" in contents else lowered


def _fit_from_plain(lowered: Lowered, contents: dict[str, Any]) -> Fit:
    units, smoothers = lowered.program.units, contents["smoothers"]
    if lattice := contents.get("lattice"):
        lattice["origin"] -= units.center
        lowered = lowered.with_extras(**{name: np.float64(value / units.scale) for name, value in lattice.items()})
    state = import_state(lowered.program, {name: np.asarray(v) for name, v in contents["state"].items()})
    lowered = with_smoothers(lowered, state, [s["bandwidth"] for s in smoothers], [s["grid"] for s in smoothers])
    plain = contents["outcome"]
    outcome = Outcome(
        **plain
        | {
            "params": read_only(plain["params"]),
            "warnings": tuple(plain["warnings"]),
            "optima": tuple(Optimum(**o | {"params": read_only(o["params"])}) for o in plain["optima"]),
            "unidentified": frozenset(plain["unidentified"]),
        }
    )
    return fit_of(Estimate(lowered, state, tuple(s["empty"] for s in smoothers)), outcome)
