"""Every answer of a fit must work, or be refused with a cause and a remedy.

The declarations are those of `sweep.py`, with one fit each. Every fourth keeps its design, labels and precision, and
takes a model with an unknown density or an index. A fault is an error or a warning from outside the package, a refusal
of a single sentence, a NaN that no warning explains, or a saved fit that answers otherwise.
"""

import argparse
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sweep import Declaration

import semimix_jax as sm

REPLICATES = 8  # of a bootstrap

# The components; and the family, mixture, term, level and shape of the responses.
OTHER_MODELS = {
    "Poisson Mixing": ([sm.Poisson(sm.Mixing(0, 12, 40))], ("Poisson", "alone", "global", 3.0, None)),
    "Symmetric line": ([sm.Symmetric(sm.Linear("x"))], ("StudentT", "alone", "line", 0.0, 1.0)),
    "Mixing and zeros": (
        [sm.Poisson(sm.Mixing(-1, 3, 40) + sm.Linear("x")), sm.Zero()],
        ("Poisson", "with zeros", "line", 3.0, None),
    ),
    "Symmetric shifts": ([sm.Symmetric(tie="errors")] * 2, ("Gaussian", "two", "global", 0.0, 1.0)),
    "Gaussian Mixing": (
        [sm.Gaussian(sm.Mixing(-4, 10, 40) + sm.Linear("g"), 1.0)],
        ("Gaussian", "two", "levels", 0.0, 1.0),
    ),
    "Shifted": ([sm.Gaussian(), sm.Shifted("c0")], ("Gaussian", "two", "global", 0.0, 1.0)),
    "Binomial Mixing": ([sm.Binomial(7, sm.Mixing(0, 1, 40))], ("Binomial", "alone", "global", 0.4, 7)),
    "Symmetric signal": ([sm.Gaussian(0.0), sm.Symmetric()], ("Gaussian", "two", "global", 0.0, 1.0)),
    "Index": (
        [sm.Gaussian(sm.Local(sm.Index("x", "z"), 0.2, grid=20))],
        ("Gaussian", "alone", "two curves", 0.0, 1.0),
    ),
}


def declared(number):
    """A name, the declaration that gives the data, and a function that gives the model, which may refuse."""
    declaration = Declaration.number(number)
    if number % 4 < 3:
        return "", declaration, lambda: declaration.model
    name = list(OTHER_MODELS)[number // 4 % len(OTHER_MODELS)]
    components, settings = OTHER_MODELS[name]
    own = dict(zip(("family", "mixture", "term", "level", "shape"), settings))
    declaration = declaration._replace(**own, others_vary=False, splines=False, extra="none")
    return name, declaration, lambda: sm.Mixture(components, labels=declaration.shared_labels)


def drawn(figure):
    figure.canvas.draw()
    plt.close(figure)


def shown(report):
    """The numbers of a summary or a check, once it has been printed both ways."""
    str(report), report._repr_html_()
    return report


def reloaded(result):
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder) / "saved")
        return sm.load(path)


def saved_and_loaded(fit):
    loaded = reloaded(fit)
    pd.testing.assert_frame_equal(loaded.table(), fit.table(), rtol=1e-3)
    np.testing.assert_allclose(loaded.predict(), fit.predict(), rtol=1e-4)
    return loaded.params


def bootstrapped(fit):
    replicates = sm.bootstrap(fit, REPLICATES)
    errors = replicates.stderr()
    for key, again in reloaded(replicates).stderr().items():
        np.testing.assert_allclose(again, errors[key], rtol=1e-3, atol=1e-6 * np.abs(fit.params[key]).max())
    return errors


def effect_of(fit, column):
    effect = fit.effect(column)
    drawn(effect.plot())
    return effect.drop(columns="p_value").assign(p_value=effect["p_value"].iloc[-1])  # the first value has no test


def questions(fit, frame):
    """Each answer by name, as a function that gives its numbers."""
    new, columns = frame.iloc[::7], fit._estimate.job.dataset.columns
    asked = {
        "summary": lambda: [(summary := shown(fit.summary())).table, summary.curves, summary.terms],
        "table": lambda: fit.table().drop(columns="p_value"),  # a spread or a weight has no test
        "criteria": lambda: [fit.log_likelihood, fit.aic, fit.bic, fit.edf],
        "stderr": fit.stderr,
        "plot": lambda: drawn(fit.plot()),
        "check": lambda: shown(fit.check(along="g")).tests,
        "check.plot": lambda: drawn(fit.check().plot()),
        **{f"effect({name})": lambda name=name: effect_of(fit, name) for name in ("x", "g", "site") if name in columns},
        "predict": lambda: [fit.predict(), fit.predict(new.drop(columns="y"))],
        "mean": lambda: fit.mean(new),
        "quantile": lambda: fit.quantile([0.1, 0.9]),
        "cdf": fit.cdf,
        "log_prob": fit.log_prob,
        "predict_proba": fit.predict_proba,
        "labels": lambda: pd.Series(fit.labels()).map(fit.model.names.index, na_action="ignore").astype(float),
        "residuals": fit.residuals,
        "sample": fit.sample,
        "save": lambda: saved_and_loaded(fit),
        "bootstrap": lambda: bootstrapped(fit),
    }
    if isinstance(fit.model.labels, sm.Markov):
        ahead = frame.drop_duplicates(fit.model.labels.by) if fit.model.labels.by else frame[:1]
        asked["transitions"] = lambda: fit.transitions(new)
        asked["forecast"] = lambda: fit.forecast(1, future=ahead.drop(columns=["y", "step"]))
    return asked


def has_nan(numbers):
    if isinstance(numbers, dict | list):
        return any(map(has_nan, numbers.values() if isinstance(numbers, dict) else numbers))
    if isinstance(numbers, pd.DataFrame):
        numbers = numbers.select_dtypes("number")
    return numbers is not None and bool(np.isnan(np.asarray(numbers, float)).any())


class Verdict(NamedTuple):
    outcome: str  # "answered", "refused" or "faulty"
    reason: str = ""


def verdict_on(question, has_warned=False):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            numbers = question()
        except (sm.DataError, sm.ModelError) as error:
            return Verdict("refused" if ". " in str(error) else "faulty", str(error))
        except Exception as error:
            ours = [at for at in traceback.extract_tb(error.__traceback__) if "site-packages" not in at.filename][-1]
            said = " ".join(str(error).split())[:200]
            return Verdict("faulty", f"{type(error).__name__} at {Path(ours.filename).name}:{ours.lineno}: {said}")
    if foreign := [w for w in caught if w.category is not sm.FitWarning]:
        where = f"{Path(foreign[0].filename).name}:{foreign[0].lineno}"
        return Verdict("faulty", f"a foreign warning at {where}: {foreign[0].message}")
    if has_nan(numbers) and not (caught or has_warned):
        return Verdict("faulty", "a NaN with no warning")
    return Verdict("answered")


def examine(declaration, model, seed=0):
    """The verdict on the fit, and on each of its answers."""
    random, fits = np.random.default_rng([1, seed]), []
    frame = declaration.covariates(random)
    frame["y"] = declaration.responses(frame, random, declaration.random_effects(frame, random))
    verdicts = {"fit": verdict_on(lambda: fits.append(declaration.fit(frame, model())))}
    for fit in fits:
        verdicts |= {name: verdict_on(own, bool(fit.warnings)) for name, own in questions(fit, frame).items()}
    return verdicts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--declarations", type=int, default=100)
    parser.add_argument("--first", type=int, default=0)
    options, totals = parser.parse_args(), Counter()
    plt.switch_backend("agg")
    print("| Number | Declaration | Answered | Refused or faulty |\n| --- | --- | --- | --- |")
    for number in range(options.first, options.first + options.declarations):
        name, declaration, model = declared(number)
        verdicts = examine(declaration, model, number)
        counts = Counter(verdict.outcome for verdict in verdicts.values())
        totals.update(counts, declarations=1)
        described = ", ".join(str(part) for part in (name, *declaration) if part not in ("", "none", None))
        others = (f"`{asked}` is {own.outcome}: {own.reason}" for asked, own in verdicts.items() if own.reason)
        print(f"| {number} | {described} | {counts['answered']} | {' '.join(others)} |", flush=True)
    print("\nTotals:", ", ".join(f"{count} {name}" for name, count in totals.items()) + ".")


if __name__ == "__main__":
    main()
