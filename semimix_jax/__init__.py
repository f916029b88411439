"""A modelling language for semiparametric mixtures, compiled to JAX.

Declare a `Mixture`, pass it to `fit`, and read the `Fit`. Importing changes no global setting.
"""

from semimix_jax.compiler import editions as _editions
from semimix_jax.compiler.options import Options
from semimix_jax.compiler.program import Program
from semimix_jax.estimators.model.problem import Solution
from semimix_jax.language import domains
from semimix_jax.language.continuous import Gamma, Gaussian, Laplace, LogNormal, StudentT
from semimix_jax.language.discrete import Binomial, Poisson, Zero
from semimix_jax.language.dispersed import BetaBinomial, NegativeBinomial, Positive
from semimix_jax.language.errors import DataError, FitWarning, ModelError
from semimix_jax.language.family import ClosedForm, Family, parameter
from semimix_jax.language.forms import Form, Global, Index, Linear, Local, Mixing, Offset, Sum
from semimix_jax.language.mixture import Mixture
from semimix_jax.language.unknown import Shifted, Symmetric
from semimix_jax.results.answers.facts import Optimum
from semimix_jax.results.answers.profiles import Profile
from semimix_jax.results.answers.theory import Information
from semimix_jax.results.fits.densities import MixingFit
from semimix_jax.results.fits.fit import Fit
from semimix_jax.results.fits.loading import load
from semimix_jax.results.fits.many import Fits
from semimix_jax.results.fits.resampled import Bootstrap, Comparison
from semimix_jax.results.fits.testing import Discoveries, ShiftedFit, SymmetricFit
from semimix_jax.running.cache import enable_compilation_cache
from semimix_jax.workflows.fitting import compile, fit
from semimix_jax.workflows.many import fit_many
from semimix_jax.workflows.resampling import bootstrap, compare
from semimix_jax.workflows.selection import Selection, select
from semimix_jax.workflows.simulation import simulate

__version__ = "0.1.0"
__all__ = [
    "BetaBinomial",
    "Binomial",
    "Bootstrap",
    "ClosedForm",
    "Comparison",
    "DataError",
    "Discoveries",
    "Family",
    "Fit",
    "FitWarning",
    "Fits",
    "Form",
    "Gamma",
    "Gaussian",
    "Global",
    "Index",
    "Information",
    "Laplace",
    "Linear",
    "Local",
    "LogNormal",
    "Mixing",
    "MixingFit",
    "Mixture",
    "ModelError",
    "NegativeBinomial",
    "Offset",
    "Optimum",
    "Options",
    "Poisson",
    "Positive",
    "Profile",
    "Program",
    "Selection",
    "Shifted",
    "ShiftedFit",
    "Solution",
    "StudentT",
    "Sum",
    "Symmetric",
    "SymmetricFit",
    "Zero",
    "bootstrap",
    "compare",
    "compile",
    "domains",
    "enable_compilation_cache",
    "fit",
    "fit_many",
    "load",
    "parameter",
    "select",
    "simulate",
]

_editions.record()
