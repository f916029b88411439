"""Doubts about labels that rows share."""

from collections.abc import Iterator

from semimix_jax.ask.checks.evidence import Evidence, Examined, Hits
from semimix_jax.labels.chain import FIRST_LABELS

_CHANCE_GAIN, _FOR_EACH_LABEL = 2.7, 1.35  # together, near half the 99.9% point of the gain's chi-squared


def unlikely_first_labels(evidence: Evidence) -> Hits:
    """Whether the chains begin otherwise than their long run would have them."""
    if FIRST_LABELS not in evidence.details:
        return {}
    return {None: evidence.details[FIRST_LABELS] > _CHANCE_GAIN + _FOR_EACH_LABEL * len(evidence.structure.names)}


def explain_unlikely_first_labels(examined: Examined, *_: object) -> Iterator[str]:
    yield (
        "The chains do not begin as stationary ones would: free first labels would gain at least "
        f"{float(examined.report.details[FIRST_LABELS]):.1f} of log-likelihood. The transitions are bent to explain "
        "that, and may hold returns that never happened. Use Markov(..., initial='free')."
    )
