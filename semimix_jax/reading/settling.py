"""What a declaration leaves to its data: how its labels begin and step, and how long its time spans are."""

from semimix_jax.data.dataset import Dataset
from semimix_jax.language.mixture import Mixture, labels_of
from semimix_jax.reading.spans import with_spans_in_units


def settled(model: Mixture, dataset: Dataset) -> Mixture:
    """The model with those choices made. A fit holds and saves this one, so that they stand on any other rows.

    They follow from the covariates alone, so every series of a batch gets those of its own fit.
    """
    if (labels := labels_of(model)._settled(model.weights, dataset)) != labels_of(model):
        model = Mixture(model.components, model.weights, labels)
    if dataset.source is None:  # as in a saved fit, whose spans mean what they did then
        return model
    return with_spans_in_units(model, dataset.source, dataset.codings)
