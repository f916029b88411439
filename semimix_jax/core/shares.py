"""What an E-step hands to the M-step, where a row's share of a component is not also its draws of that label."""

from collections.abc import Iterable, Mapping

from semimix_jax.numerics.arrays import ByRow

DRAWS = "draws/"  # among a report's details, before the name of some weights: their draws for each row


class Shares(list[ByRow]):
    """For each component, how much of each row's weight it has.

    Attributes:
        draws: For each set of weights, by its origin: how often each row is expected to have drawn each label.
    """

    def __init__(self, shares: Iterable[ByRow], draws: Mapping[int | None, list[ByRow]]) -> None:
        super().__init__(shares)
        self.draws = draws
