"""The points at which an unknown distribution may change how EM runs."""

from __future__ import annotations

from typing import ClassVar

from jax import Array

from semimix_jax.core.evaluation import Evaluation
from semimix_jax.core.problem import Problem
from semimix_jax.core.structure import Structure
from semimix_jax.core.unknown import Guess
from semimix_jax.numerics.arrays import ByRow


class EMRules:
    """Plain EM, for a maximum of the likelihood. An unknown density that needs other rules inherits from this.

    Attributes:
        starts_from_groups: Whether a start sorts the rows into groups, or is the guess itself.
        steps_as_one: How many steps the acceleration takes as one.
        steps_with_jumps: After how many steps the acceleration stops; 0 for never.
        widest_cell: In standard units, the coarsest cells of binned responses that do not mislead.
        polishes: Whether a fit to binned responses goes on to the rows themselves.
        may_find_nothing: Whether a component with no rows is a finding, and no fault.
    """

    starts_from_groups: ClassVar[bool] = True
    steps_as_one: ClassVar[int] = 1
    steps_with_jumps: ClassVar[int] = 0
    widest_cell: ClassVar[float] = 0.05
    polishes: ClassVar[bool] = True
    may_find_nothing: ClassVar[bool] = False

    def restarts(self, structure: Structure) -> int | None:
        """How many starts to try, if not the estimator's usual count."""
        return None

    def guess(self, structure: Structure, problem: Problem, plain: Guess, number: Array | int) -> Guess:
        """What start `number` is made from."""
        return plain

    def shares(self, evaluation: Evaluation) -> list[ByRow]:
        """Those that the M-step is given."""
        return evaluation.shares

    def merit(self, evaluation: Evaluation) -> Array | None:
        """What a jump of the acceleration must not lower; None if nothing can judge it."""
        return evaluation._labelling.merit

    def penalty(self, evaluation: Evaluation) -> Array | None:
        """What a start forfeits, if not the usual penalties for collapsed and thin components."""
        return None


def em_rules_of(structure: Structure) -> EMRules:
    return next((unknown.form for unknown in structure.unknowns if isinstance(unknown.form, EMRules)), EMRules())
