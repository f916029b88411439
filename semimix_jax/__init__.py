"""A modelling language for semiparametric mixtures, compiled to JAX.

Declare a `Mixture`, pass it to `fit`, and read the `Fit`. Importing changes no global setting.
"""

from semimix_jax.compiler.options import Options
from semimix_jax.compiler.program import Program
from semimix_jax.estimators.problem import Solution
from semimix_jax.language import domains
from semimix_jax.language.continuous import Gamma, Gaussian, StudentT, Symmetric
from semimix_jax.language.discrete import Binomial, Poisson, Zero
from semimix_jax.language.errors import DataError, FitWarning, ModelError
from semimix_jax.language.family import ClosedForm, Family, parameter
from semimix_jax.language.forms import Form, Global, Index, Linear, Local, Mixing
from semimix_jax.language.mixture import Mixture
from semimix_jax.results.densities import Discoveries, MixingFit, SymmetricFit
from semimix_jax.results.fit import Fit
from semimix_jax.results.outcome import Optimum
from semimix_jax.results.profiles import Profile
from semimix_jax.results.resampled import Bootstrap, Comparison
from semimix_jax.results.theory import Information
from semimix_jax.workflows.fitting import compile, fit
from semimix_jax.workflows.resampling import bootstrap, compare
from semimix_jax.workflows.selection import Selection, select
from semimix_jax.workflows.simulation import simulate

__version__ = "0.1.0"
