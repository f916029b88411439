"""What a saved fit holds, as plain data in the user's units, and back."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from semimix_jax.ask.checks.table import STATUSES
from semimix_jax.ask.facts import Optimum, read_only
from semimix_jax.ask.numbers import FitNumbers
from semimix_jax.ask.records import Stack
from semimix_jax.ask.restoring import recorded_state
from semimix_jax.compiler.devices import AUTO, Placement
from semimix_jax.compiler.lowering import Job, lower, plan
from semimix_jax.compiler.options import Options
from semimix_jax.compiler.portable import export_state, import_state
from semimix_jax.core.problem import HellingerSetup, MixingSetup
from semimix_jax.data.chunks import Arrays
from semimix_jax.data.dataset import Dataset
from semimix_jax.data.labelled import BatchAxes
from semimix_jax.infer.estimate import Estimate
from semimix_jax.language.mixture import designs_of
from semimix_jax.methods.kernels.portable import has_vertices, smoothers_to_plain, with_smoothers
from semimix_jax.methods.penalised.migrations import needs_version_4, with_effects_integrated, with_strengths
from semimix_jax.numerics.arrays import AnyArray
from semimix_jax.results.io import schema
from semimix_jax.results.io.declarations import (
    codings_from_plain,
    model_from_plain,
    model_to_plain,
    newer_fields,
    to_plain,
)
from semimix_jax.results.io.values import Record


def fit_to_plain(fit: FitNumbers) -> Record:
    estimate = fit._estimate
    outcome = {key: getattr(fit, attribute) for key, attribute in schema.OUTCOME.items()}
    optima = [{key: getattr(optimum, key) for key in schema.OPTIMUM} for optimum in fit.optima]
    program = estimate.program
    setup, units = program.problem.setup, program.units
    contents: Record = job_to_plain(estimate.job) | {
        "kind": "fit",
        "state": export_state(program, estimate.state),
        "smoothers": smoothers_to_plain(estimate.job, estimate.state, estimate.empty),
        "outcome": outcome | {"optima": optima, "unidentified": sorted(fit._unidentified)},
    }
    if isinstance(setup, HellingerSetup):
        contents["lattice"] = {
            name: float(getattr(setup, name) * units.scale) for name in ("origin", "spacing", "bandwidth")
        }
        contents["lattice"]["origin"] += float(units.center)
        if np.isfinite(setup.reach).any():
            contents["reach"] = units.center + units.scale * setup.reach
    return contents


def from_version_1(contents: Record) -> Record:
    """Version 1 knew only the package of a family, only plain arrays as coordinates, and no local scoring."""
    contents["options"]["local_scoring"] = False
    for component in contents["model"]["components"]:
        component |= {"place": None, "probe": None}
    if contents["kind"] == "fits":
        dims, coords = contents["labels"]["dims"], contents["labels"]["coords"]
        contents["dims"], contents["labels"] = dims, BatchAxes(()).to_plain()
        for name, (along, values, attrs) in coords.items():
            contents["labels"]["coords"][name] = {"dims": along, "data": values, "attrs": attrs}
            contents["labels"]["indexes"] |= {name: None} if along == [name] else {}
    return contents


def each_replicate(
    convert: Callable[..., Mapping[str, AnyArray]], fit: FitNumbers, states: Mapping[str, AnyArray]
) -> Record:
    each = [convert(fit._estimate.program, dict(zip(states, values))) for values in zip(*states.values())]
    return {name: np.array([state[name] for state in each]) for name in states}


def job_to_plain(job: Job) -> Record:
    dataset, program = job.dataset, job.program
    bases = {
        number: list(program.units.transforms[number])
        for number, own in enumerate(designs_of(job.model))
        if own.is_saved
    }
    plain: Record = {
        "version": _earliest_version(job, has_bases=bool(bases)),
        "model": model_to_plain(job.model),
        "options": {name: getattr(job.options, name) for name in schema.OPTIONS}
        | {"method": program.method, "max_memory": job.memory.limit},
        "data": {
            "response": dataset.response,
            "y": dataset.y,
            "case_weights": dataset.case_weights,
            "clusters": dataset.clusters,
            "columns": dict(dataset.columns),
            "codings": {name: to_plain(coding) for name, coding in dataset.codings.items()},
        },
    }
    if isinstance(program.problem.setup, MixingSetup):
        plain["first_guess"] = program.problem.setup.first_guess
    if has_vertices(program):
        plain["vertices"] = True
    if program.problem.clusters is not None:
        plain["smoothed_for_clusters"] = True
    if bases:
        plain["bases"] = list(bases.values())
    return plain


def _earliest_version(job: Job, *, has_bases: bool) -> int:
    """The first format that can hold it, so that earlier releases open all that they can."""
    if newer_fields(job.model.labels) or needs_version_4(job):
        return 4
    return 3 if has_bases or job.model.labels else 2


def job_from_plain(contents: Record) -> Job:
    data = contents["data"]
    dataset = Dataset(
        response=data["response"],
        y=data["y"],
        case_weights=data["case_weights"],
        columns=data["columns"],
        codings=codings_from_plain(data["codings"]),
        clusters=data.get("clusters"),
    )
    options = Options(**contents["options"], exact_windows="vertices" not in contents)
    model = model_from_plain(contents["model"])
    kept = [(number, design) for number, design in enumerate(designs_of(model)) if design.is_saved]
    saved = {
        number: design.restored(parts) for (number, design), parts in zip(kept, contents.get("bases", ()), strict=True)
    }
    if contents["kind"] == "fits":
        placement = Placement(AUTO, math.prod(contents["responses"].shape[:-1]), len(dataset))
        job = plan(model, dataset, options, placement, own=tuple(contents.get("own", ())), saved=saved)
    else:
        job = lower(model, dataset, options, check=False, saved=saved)
    if "smoothed_for_clusters" not in contents:
        job = job.with_program(job.program.with_problem(job.program.problem._replace(clusters=None)))
    return job.with_setup(first_guess=contents["first_guess"]) if "first_guess" in contents else job


def fit_from_plain(job: Job, contents: Record) -> tuple[Estimate, Record]:
    """The estimate, and the other fields of the fit."""
    units, smoothers = job.program.units, contents["smoothers"]
    if lattice := contents.get("lattice"):
        lattice["origin"] -= units.center
        job = job.with_setup(**{name: np.float64(value / units.scale) for name, value in lattice.items()})
    if "reach" in contents:
        job = job.with_setup(reach=(contents["reach"] - units.center) / units.scale)
    state = import_state(job.program, with_strengths(job, contents["state"]))
    bandwidths, grids = ([smoother[what] for smoother in smoothers] for what in ("bandwidth", "grid"))
    job = job.with_program(with_smoothers(job.program, state, bandwidths, grids))
    outcome = {key: contents["outcome"][key] for key in schema.OUTCOME}
    outcome["warnings"] = tuple(outcome["warnings"])
    outcome["optima"] = tuple(Optimum(**o | {"params": read_only(o["params"])}) for o in outcome["optima"])
    outcome["params"] = read_only(outcome["params"])
    outcome["unidentified"] = frozenset(outcome["unidentified"])
    facts = {attribute: outcome[key] for key, attribute in schema.OUTCOME.items()}
    if contents["version"] < 4:
        facts |= with_effects_integrated(job, state, facts)
    return Estimate(job, state, tuple(smoother["empty"] for smoother in smoothers), None, outcome["details"]), facts


def stack_to_plain(stack: Stack) -> Record:
    """The series of a batch that is in memory, with their records."""
    codes = np.array([schema.STATUS_CODES["ok" if s in schema.MASKED_STATUSES else s] for s in STATUSES])
    masks = {status: stack.record["status"] == STATUSES.index(status) for status in schema.MASKED_STATUSES}
    return {
        "responses": stack.arrays["y"],
        "record": _recoded(stack.record, codes),
        "own": {name: stack.arrays[name] for name in stack.template.own},
    } | {status: mask for status, mask in masks.items() if mask.any()}


def stack_from_plain(job: Job, contents: Record) -> Stack:
    by_code = sorted(schema.STATUS_CODES, key=schema.STATUS_CODES.__getitem__)
    record, own = _recoded(contents["record"], np.array(list(map(STATUSES.index, by_code)))), contents.get("own", {})
    state = with_strengths(job, recorded_state(record), record["status"].shape)
    record |= {f"state/{name}": values for name, values in state.items()}
    for status in contents.keys() & schema.MASKED_STATUSES:
        record["status"][contents[status]] = STATUSES.index(status)
    return Stack(
        template=job,
        arrays={"y": contents["responses"]} | own,
        record=record,
        memory=None,
        per_task=job.memory.series_per_task(None),
    )


def _recoded(record: Arrays, table: np.ndarray) -> Arrays:
    status = record["status"]
    return record | {"status": np.asarray(table[status.astype(int)], status.dtype)}
