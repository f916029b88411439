"""The traced part of a program: data, known values, bandwidths and tolerances, all in standard units.

Every array is NumPy's on the host and JAX's in compiled code. A field leaves its library open if it is built with NumPy
and then passed to functions that are typed for JAX alone.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from semimix_jax.core.cases import Cases
from semimix_jax.core.penalties import Penalty
from semimix_jax.numerics.arrays import AnyArray, ByRow, DesignMatrix, Scalar
from semimix_jax.numerics.safe import namespace
from semimix_jax.numerics.smoothing.density import LATTICE_POINTS
from semimix_jax.numerics.smoothing.smoother import Smoother

State: TypeAlias = dict[str, Array]

INDEX = "index"  # in a state, the direction of an `Index`
MOST_ROWS_TO_SEARCH = 4608  # enough to tell starts apart
PILOT = "pilot/"  # before the name of an unknown, for its copy in the pilot of a one-step fit


class Rows(NamedTuple):
    """Everything that has one entry per row, on the last axis, and the `links`. Padding rows are not `present`.

    Attributes:
        y: The response, NaN where missing.
        present: Whether the row has all its covariates.
        known: Known columns, keyed like `Fit.params`.
        designs: One matrix per set of predictors; its first row is the intercept.
        covariates: One per smoother: positions, or for an index the columns that make it up.
        pattern: Which combination of known values the row has, if the data are reduced.
        links: Which rows share a label, in the form that their kind of labels has; None if each stands alone.
        groups: For each design, what `Design.groups` gives.
    """

    y: Float[Array, " rows"]
    frequency: Float[Array, " rows"]
    present: Bool[Array, " rows"]
    known: dict[str, ByRow]
    designs: tuple[DesignMatrix, ...]
    covariates: tuple[Float[Array, "*columns rows"], ...]
    pattern: Int[Any, " rows"] | None
    links: Any = None
    groups: tuple[Int[Any, " rows"], ...] = ()

    @property
    def weights(self) -> ByRow:
        return namespace(self.y, self.frequency).where(self.present & (self.y == self.y), self.frequency, 0)

    @property
    def filled(self) -> ByRow:
        """The response, with zeros where it is missing."""
        return namespace(self.y).where(self.y == self.y, self.y, 0)

    @property
    def are_bare(self) -> bool:
        """Whether nothing but their responses tells them apart."""
        return not jax.tree.leaves([self.known, self.designs, self.covariates, self.links])

    def cut_to(self, count: int) -> "Rows":
        """With less padding. Rows that have links are left as they are."""
        return jax.tree.map(lambda column: column[..., :count], self) if self.links is None else self


class HellingerSetup(NamedTuple):
    """The lattice and bandwidth of the density estimate, and which rows it is made from.

    Attributes:
        chosen_for: The spread of the data that a rule chose the bandwidth for; 0 if it was given.
        held: The position among the unknowns of one that a profile holds, or −1.
        reach: The least and greatest response that each component could have given. Rows beyond all are set aside.
    """

    origin: Float[Array, ""]
    spacing: Float[Array, ""]
    bandwidth: Float[Array, ""]
    chosen_for: Float[Array, ""]
    held: Int[Array, ""]
    reach: Float[Any, "components 2"] = np.array([[-np.inf, np.inf]])

    def holds(self, y: AnyArray) -> Any:
        """Whether each response has a part in the density estimate."""
        end = self.origin + self.spacing * (LATTICE_POINTS - 1)
        return within_reach(y, self.reach) & (y >= self.origin) & (y <= end)


def within_reach(y: AnyArray, reach: Float[AnyArray, "components 2"]) -> Any:
    """Whether each response is within some component's reach."""
    return ((y >= reach[:, :1]) & (y <= reach[:, 1:])).any(axis=0)


def endless_reach(components: int) -> Float[np.ndarray, "components 2"]:
    """The reach that sets nothing aside."""
    return np.tile([-np.inf, np.inf], (components, 1))


class MixingSetup(NamedTuple):
    """The grid of a mixing density, and what its stopping rule or recursion needs.

    Attributes:
        log_scale: The logarithm of the response's unit.
        folds: The share of each row that is held out in each fold.
        steps: The steps to take, if that is given.
        visits: The rows in each order of a recursion, which visits a row once for each of its `copies`.
        anchor: Beside a random intercept, the fixed one in standard units is anchor · (1, slopes).
        others: The state of the other unknowns, while the density is found for them.
    """

    nodes: Float[Any, " nodes"]
    first_guess: Float[Any, " nodes"]
    log_scale: Float[Any, ""]
    folds: Float[Any, "folds rows"] | None = None
    steps: Int[AnyArray, ""] | np.integer | None = None
    visits: Int[Any, "visits orders"] | None = None
    copies: Float[Any, " rows"] | None = None
    anchor: Float[Any, " coefficients"] = None
    others: State | None = None


class Problem(NamedTuple):
    """Rows and settings.

    Attributes:
        constants: Known numbers, keyed like `Fit.params`.
        patterns: The known columns' values in each pattern of a reduction.
        spread: That of the densest quarter of the responses.
        scale_floor: The least value of a scale parameter, as a multiple of `spread`.
        rival: The log-likelihood of rival starts. An iteration with no prospect of reaching it gives up.
        sample: Rows that starts are sought on, in an order that ignores the input's; all of them unless many.
        sample_share: How many rows each sampled row stands for.
        setup: What only one kind of estimator needs.
        totals: What the rows reduce to, where that is already known.
        penalties: Those of each penalised term, by its name.
        sample_links: The `Rows.links` of the sample.
        clusters: Those that the smoothness of splines must allow for, if there are any.
    """

    rows: Rows
    constants: dict[str, Float[Any, ""]]
    patterns: dict[str, Float[Any, " patterns"]]
    smoothers: tuple[Smoother, ...]
    spread: Float[Any, ""]
    scale_floor: Float[Any, ""]
    tolerance: Scalar
    max_steps: Int[Any, ""]
    rival: Scalar
    sample: Int[AnyArray, " sampled"]
    sample_share: Float[AnyArray, " sampled"]
    setup: HellingerSetup | MixingSetup | None
    totals: Array | None = None
    penalties: Mapping[str, Penalty] = {}
    sample_links: Any = None
    clusters: Cases | None = None

    @property
    def floor(self) -> Float[Array, ""]:
        return self.scale_floor * self.spread

    @property
    def lattice(self) -> HellingerSetup:
        assert isinstance(self.setup, HellingerSetup)
        return self.setup

    @property
    def mixing(self) -> MixingSetup:
        assert isinstance(self.setup, MixingSetup)
        return self.setup

    def roughly(self, tolerance: float, steps: int) -> "Problem":
        """The problem with an earlier stop."""
        xp = namespace(self.tolerance, self.max_steps)
        return self._replace(
            tolerance=xp.maximum(self.tolerance, tolerance), max_steps=xp.minimum(self.max_steps, steps)
        )

    def with_setup(self, **changes: Any) -> "Problem":
        assert self.setup is not None
        return self._replace(setup=self.setup._replace(**changes))

    def with_rows(self, **changes: Any) -> "Problem":
        return self._replace(rows=self.rows._replace(**changes))

    def at_floor(self, scale: Array) -> Array:
        """Where a scale parameter has collapsed."""
        return scale <= 1.001 * self.floor

    def on_rows(self, which: Int[AnyArray, " chosen"], share: Float[AnyArray, " chosen"] | float) -> "Problem":
        """The problem on some of its rows, each standing alone, with their weights multiplied by `share`."""
        xp = namespace(which, self.rows.y)
        rows = jax.tree.map(lambda column: xp.take(column, which, axis=-1, mode="clip"), self.rows._replace(links=None))
        clusters = self.clusters and self.clusters.among(which)
        return self._replace(rows=rows._replace(frequency=rows.frequency * share), clusters=clusters)

    def sampled(self) -> "Problem":
        """The problem on the sampled rows alone."""
        xp = namespace(self.sample, self.rows.y)
        count = len(self.sample)
        sampled = self.on_rows(self.sample, self.sample_share).with_rows(links=self.sample_links)
        if self.sample_links is not None:  # a spare place repeats a row, which must not join a group or a chain
            sampled = sampled.with_rows(present=sampled.rows.present & (self.sample_share > 0))
        return sampled._replace(sample=xp.arange(count, dtype=np.int32), sample_share=xp.ones(count))


class Solution(NamedTuple):
    """Where an iteration ended.

    Attributes:
        state: The last state, in standard units. `Program.params` turns it into the user's.
        converged: Whether that is a fixed point.
        steps: How many steps it took.
    """

    state: State
    converged: Array
    steps: Array
