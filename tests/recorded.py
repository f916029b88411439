"""What each model of the zoo answers, singly and in a batch. `python tests/recorded.py NAME...` records that anew.

The record guards a change that should alter no answer. Record again only for a corrected fault or a new model.
"""

import functools
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from zoo import ZOO, quietly

import semimix_jax as sm

RECORD = Path(__file__).with_name("recorded-answers.npz")
COLUMNS = ("estimate", "stderr", "lower", "upper")


def ends_of_each_parameter(params):
    return jnp.stack([jnp.ravel(params[key])[-1] for key in sorted(params) if "density" not in key])


def answers_of(result, curve):
    """Of a `Fit` or a `Fits`, as a flat dict of arrays. `curve` is the key of one to ask for, if there is any."""
    found = {"log_likelihood": result.log_likelihood, "bic": result.bic}
    found |= {f"params/{key}": value for key, value in result.params.items()}
    found |= {f"stderr/{key}": value for key, value in result.stderr().items()}
    if curve is None:
        frame, columns = result.estimate(ends_of_each_parameter), (*COLUMNS, "p_value")
    else:
        frame, columns = result.curve(curve), COLUMNS
    found |= {f"limits/{column}": frame[column] for column in columns}
    return {name: np.asarray(value, float) for name, value in found.items()}


def last_curve(result):
    """The key of the last parameter that is given on a grid and has no slopes."""
    return next((key for key in reversed(result.grids) if key not in result.terms), None)


def responses(case):
    """The case's own response, and the same with every ninth row missing."""
    y = np.asarray(case.draw()["y"], float)
    return np.stack([y, np.where(np.arange(len(y)) % 9 == 4, np.nan, y)])


def single_answers(case, series=0):
    fit = quietly(sm.fit, case.model, case.draw() | {"y": responses(case)[series]}, "y", **case.options)
    found = quietly(answers_of, fit, last_curve(fit))
    return fit, found | {"summary": quietly(fit.summary).table.to_numpy(float)}


def batch_answers(case):
    fits = quietly(sm.fit_many, case.model, case.draw(), responses(case), **case.options)
    return fits, quietly(answers_of, fits, last_curve(fits))


@functools.cache
def recorded(name, kind):
    with np.load(RECORD) as record:
        prefix = f"{name}|{kind}|"
        return {key.removeprefix(prefix): record[key] for key in record if key.startswith(prefix)}


if __name__ == "__main__":
    with np.load(RECORD) as record:
        kept = {key: record[key] for key in record if key.partition("|")[0] not in sys.argv[1:]}
    new = {
        f"{name}|{kind}|{key}": value
        for name in sys.argv[1:]
        for kind, answers in (("single", single_answers), ("batch", batch_answers))
        for key, value in answers(ZOO[name])[1].items()
    }
    np.savez_compressed(RECORD, **kept, **new)
