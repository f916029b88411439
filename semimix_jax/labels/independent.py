"""Each row draws its own component."""

from dataclasses import dataclass

from semimix_jax.labels.base import Labels


@dataclass(frozen=True)
class Independent(Labels):
    """The labels of an ordinary mixture, which `labels=None` stands for."""

    _is_rowwise = True
