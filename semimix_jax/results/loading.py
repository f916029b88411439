"""Reading saved results. The format is described in the manual, and the tests hold a file of each kind."""

import os

from semimix_jax.compiler.portable import import_state
from semimix_jax.data.labelled import BatchAxes
from semimix_jax.errors import ModelError
from semimix_jax.methods.mixing.fit import fit_of
from semimix_jax.results.fit import Fit
from semimix_jax.results.io.archive import damaged, read_archive
from semimix_jax.results.io.contents import (
    each_replicate,
    fit_from_plain,
    from_version_1,
    job_from_plain,
    stack_from_plain,
)
from semimix_jax.results.many import Fits
from semimix_jax.results.resampled import Bootstrap


def load(path: str | os.PathLike[str]) -> Fit | Fits | Bootstrap:
    """Read back the `Fit`, `Fits` or `Bootstrap` that `save` wrote. No code in the file is run.

    A family of your own must be defined or imported first.

    Args:
        path: The file to read.

    Returns:
        The result that was saved, as the same class.

    Raises:
        DataError: If the file is damaged, is some other file, or has a newer format.
        ModelError: If a family that the file names is not defined, or cannot be told from another.

    Example:
        ```python
        y = np.random.default_rng(0).normal(np.repeat([0.0, 5.0], 100))
        sm.fit(sm.Mixture([sm.Gaussian()] * 2), y).save("two_groups.semimix")
        fit = sm.load("two_groups.semimix")
        ```
    """
    contents = read_archive(path)
    try:
        contents = from_version_1(contents) if contents["version"] == 1 else contents
        job = job_from_plain(contents)
        if contents["kind"] == "fits":
            rows = contents.get("rows")
            labels = BatchAxes(
                tuple(contents["dims"]), contents["labels"], rows=rows and BatchAxes((rows["dim"],), rows["labels"])
            )
            return Fits(stack_from_plain(job, contents), labels)
        estimate, facts = fit_from_plain(job, contents)
        fit = fit_of(estimate, **facts)
        if contents["kind"] == "bootstrap":
            states, undersmoothed = (
                each_replicate(import_state, fit, contents.get(name) or {}) for name in ("states", "sharper")
            )
            return Bootstrap(fit, **contents["bootstrap"], _states=states, _undersmoothed=undersmoothed or None)
        return fit
    except ModelError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path, error) from error
