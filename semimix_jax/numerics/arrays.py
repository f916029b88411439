"""The types of arrays, with the names of their axes. docs/internals.md has the notation."""

from typing import TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

# NumPy's on the host and JAX's under a trace. Code that takes either gets its functions from `namespace`.
AnyArray: TypeAlias = np.ndarray | Array
Scalar: TypeAlias = Float[AnyArray, ""] | float
Flag: TypeAlias = Bool[AnyArray, ""] | np.bool_ | bool

# A further axis of grid points follows the rows where each grid point is fitted on its own.
ByRow: TypeAlias = Float[Array, " rows *points"]
DesignMatrix: TypeAlias = Float[Array, "coefficients rows *points"]
# An unknown on the link scale, with an axis of length one for any that it lacks.
Coefficients: TypeAlias = Float[Array, "components coefficients points"]

# Over the entries of a state, in the order of its `Layout`.
StateVector: TypeAlias = Float[AnyArray, " entries"]
StateMask: TypeAlias = Bool[AnyArray, " entries"]
StateChanges: TypeAlias = Float[AnyArray, "changes entries"]
StateMatrix: TypeAlias = Float[AnyArray, "entries entries"]

# Over the values of a quantity that is being estimated.
Values: TypeAlias = Float[AnyArray, " values"]
ValueMask: TypeAlias = Bool[AnyArray, " values"]
JacobianMatrix: TypeAlias = Float[AnyArray, "values entries"]
