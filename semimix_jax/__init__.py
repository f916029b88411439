"""A modelling language for semiparametric mixtures, compiled to JAX.

Declare a `Mixture`, pass it to `fit`, and read the `Fit`. Importing changes no global setting.
"""

# First, since it counts the threads of the process, and other libraries start some.
from semimix_jax.compiler import forks as _forks  # noqa: F401

# isort: split
from semimix_jax import domains
from semimix_jax.ask.facts import Optimum
from semimix_jax.compiler.options import Options
from semimix_jax.compiler.program import Program
from semimix_jax.core.family import ClosedForm
from semimix_jax.core.problem import Solution
from semimix_jax.data.precipitation import weekly_rain_days
from semimix_jax.errors import DataError, FitWarning, ModelError
from semimix_jax.families.base import Family, parameter
from semimix_jax.families.continuous import Gamma, Gaussian, Laplace, LogNormal, StudentT
from semimix_jax.families.discrete import Binomial, Poisson, Zero
from semimix_jax.families.dispersed import BetaBinomial, NegativeBinomial, Positive
from semimix_jax.fitting.fitting import compile, fit
from semimix_jax.fitting.many import fit_many
from semimix_jax.fitting.resampling import bootstrap, compare
from semimix_jax.fitting.selection import Selection, select
from semimix_jax.fitting.simulation import simulate
from semimix_jax.labels.grouped import Grouped
from semimix_jax.labels.markov import Markov
from semimix_jax.language.mixture import Mixture
from semimix_jax.methods.hellinger.family import Symmetric
from semimix_jax.methods.kernels.theory import Information
from semimix_jax.methods.mixing.fit import MixingFit
from semimix_jax.methods.mixing.term import Mixing
from semimix_jax.methods.testing.family import Shifted
from semimix_jax.methods.testing.fit import Discoveries, ShiftedFit, SymmetricFit
from semimix_jax.results.check import Check
from semimix_jax.results.effect import Effect
from semimix_jax.results.fit import Fit
from semimix_jax.results.loading import load
from semimix_jax.results.many import Fits
from semimix_jax.results.profile import Profile
from semimix_jax.results.resampled import Bootstrap, Comparison
from semimix_jax.runtime.cache import enable_compilation_cache
from semimix_jax.terms import basis as _basis  # noqa: F401  # for subclasses; the digest must cover it
from semimix_jax.terms.base import Form
from semimix_jax.terms.constant import Global
from semimix_jax.terms.index import Index
from semimix_jax.terms.linear import Linear
from semimix_jax.terms.local import Local
from semimix_jax.terms.offset import Offset
from semimix_jax.terms.random import Random
from semimix_jax.terms.spline import Spline
from semimix_jax.terms.sum import Sum

__version__ = "0.2.0"
__all__ = [
    "BetaBinomial",
    "Binomial",
    "Bootstrap",
    "Check",
    "ClosedForm",
    "Comparison",
    "DataError",
    "Discoveries",
    "Effect",
    "Family",
    "Fit",
    "FitWarning",
    "Fits",
    "Form",
    "Gamma",
    "Gaussian",
    "Global",
    "Grouped",
    "Index",
    "Information",
    "Laplace",
    "Linear",
    "Local",
    "LogNormal",
    "Markov",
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
    "Random",
    "Selection",
    "Shifted",
    "ShiftedFit",
    "Solution",
    "Spline",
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
    "weekly_rain_days",
]
