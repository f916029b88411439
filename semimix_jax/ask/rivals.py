"""Other optima that fit nearly as well, which the limits of this one do not describe."""

from collections.abc import Iterator, Sequence

import numpy as np

from semimix_jax.ask.facts import Optimum
from semimix_jax.errors import listed
from semimix_jax.infer.estimate import Estimate

_CLOSE_RIVAL = np.log(100)  # of log-likelihood; a miss by a whole peak costs more than a miss by a tail


def close_rivals(estimate: Estimate, optima: Sequence[Optimum]) -> list[Optimum]:
    """The other optima that are within a factor of 100 in likelihood."""
    others = optima[1:] if estimate.program.estimator.is_likelihood else ()
    return [o for o in others if not o.collapsed and abs(o.objective - optima[0].objective) < _CLOSE_RIVAL]


def beyond_limits(parameters: dict[str, tuple[np.ndarray, float, float]]) -> Iterator[str]:
    """From each parameter's values at the close rivals, and its lower and upper limit."""
    beyond = [
        label
        for label, (values, lower, upper) in parameters.items()
        if np.any(np.maximum(lower - values, values - upper) > (upper - lower) / 2)
    ]
    if beyond:
        yield (
            f"Another optimum fits nearly as well, with {listed(beyond)} far outside the limits, which describe this "
            "optimum alone. Look at fit.optima, and use a simpler model or sm.bootstrap."
        )
