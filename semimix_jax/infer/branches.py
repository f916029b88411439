"""Costly steps that few fits need, written once for the host and for a batch."""

from collections.abc import Callable

import numpy as np

from semimix_jax.numerics.arrays import Flag
from semimix_jax.numerics.safe import is_traced


class Branches:
    """Decides whether such a step is taken.

    On the host a condition is known. Under a trace it is not, so a batch makes two passes. The quick one takes no
    step, and notes which series needed one. The careful one, on those series, takes all and masks their results.

    Attributes:
        needs_care: Whether any traced condition has held so far.
    """

    def __init__(self, *, is_careful: bool = True) -> None:
        self.is_careful = is_careful
        self.needs_care: Flag = np.False_

    def taken(self, condition: Flag) -> bool:
        """Whether to take a step that matters only if `condition` holds."""
        if not is_traced(condition):
            return bool(condition)
        self.needs_care = self.needs_care | condition
        return self.is_careful

    def taken_unless_cleared(self, may_matter: Callable[[], Flag]) -> bool:
        """The same for a step that is always right, and that only a quick pass leaves out."""
        return self.is_careful or self.taken(may_matter())
