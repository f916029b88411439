"""The names and codes in a saved file. They are the format: code may be renamed or moved, and these stay.

The keys of a header are listed in docs/saving.md, and written out in `contents.py`.
"""

from typing import NamedTuple

from semimix_jax.data.codings import Dates, Groups, Levels, ModelDates, Numbers
from semimix_jax.families.continuous import Gamma, Gaussian, Laplace, LogNormal, StudentT
from semimix_jax.families.discrete import Binomial, Poisson, Zero
from semimix_jax.families.dispersed import BetaBinomial, NegativeBinomial, Positive
from semimix_jax.labels.grouped import Grouped
from semimix_jax.labels.markov import Markov
from semimix_jax.methods.hellinger.family import Symmetric
from semimix_jax.methods.mixing.term import Mixing
from semimix_jax.methods.testing.family import Shifted
from semimix_jax.terms.constant import Global
from semimix_jax.terms.index import Index
from semimix_jax.terms.lengths import CalendarDays, Days
from semimix_jax.terms.linear import Linear
from semimix_jax.terms.local import Local
from semimix_jax.terms.offset import Offset
from semimix_jax.terms.random import Random
from semimix_jax.terms.spline import Spline
from semimix_jax.terms.sum import Sum


class Listing(NamedTuple):
    """A class as a file names it, with the fields that rebuild it.

    Attributes:
        module: For a family, the `place` that files give. No reader looks at it for one of ours.
    """

    name: str
    fields: tuple[str, ...] = ()
    module: str = ""


PACKAGE = "semimix_jax"

VALUES: dict[type, Listing] = {
    Global: Listing("Global", ("tie",)),
    Linear: Listing("Linear", ("columns", "tie")),
    Index: Listing("Index", ("columns",)),
    Local: Listing("Local", ("covariate", "bandwidth", "kernel", "grid", "period", "slopes", "degree")),
    Mixing: Listing("Mixing", ("lower", "upper", "grid")),
    Offset: Listing("Offset", ("column",)),
    Spline: Listing("Spline", ("covariates", "size", "period", "by", "df")),
    Random: Listing("Random", ("group", "slopes", "correlated")),
    Sum: Listing("Sum", ("terms",)),
    Grouped: Listing("Grouped", ("group",)),
    Markov: Listing("Markov", ("order", "by", "initial", "weekdays")),
    Numbers: Listing("Numbers"),
    Dates: Listing("Dates", ("zone",)),
    ModelDates: Listing("ModelDates", ("calendar",)),
    Levels: Listing("Levels", ("levels",)),
    Groups: Listing("Groups", ("levels",)),
}
# The field that a constructor takes as its positional arguments.
LISTED_FIELD: dict[type, str] = {Linear: "columns", Index: "columns", Sum: "terms", Spline: "covariates"}
# Fields that version 4 added, with the value that earlier files mean. A file leaves that value out.
ADDED_FIELDS: dict[type, dict[str, object]] = {Markov: {"weekdays": "all"}, Random: {"correlated": False}}
SPANS: dict[type, str] = {Days: "Days", CalendarDays: "CalendarDays"}

FAMILIES: dict[type, Listing] = {
    Gaussian: Listing("Gaussian", ("mean", "sd"), "continuous"),
    StudentT: Listing("StudentT", ("df", "loc", "scale"), "continuous"),
    Gamma: Listing("Gamma", ("shape", "rate"), "continuous"),
    Laplace: Listing("Laplace", ("loc", "scale"), "continuous"),
    LogNormal: Listing("LogNormal", ("loc", "scale"), "continuous"),
    Zero: Listing("Zero", (), "discrete"),
    Binomial: Listing("Binomial", ("trials", "prob"), "discrete"),
    Poisson: Listing("Poisson", ("rate",), "discrete"),
    NegativeBinomial: Listing("NegativeBinomial", ("mean", "concentration"), "dispersed"),
    BetaBinomial: Listing("BetaBinomial", ("trials", "prob", "concentration"), "dispersed"),
    Positive: Listing("Positive", ("family",), "dispersed"),
    Symmetric: Listing("Symmetric", ("center", "tie"), "unknown"),
    Shifted: Listing("Shifted", ("base", "gap"), "unknown"),
}

OPTIONS = (
    *("method", "seed", "dtype", "restarts", "tolerance", "max_steps", "scale_floor", "folds", "repeats"),
    *("undersmooth", "bins", "stop", "density_bandwidth", "max_memory", "local_scoring"),
)

# Under "outcome": each key, with the attribute of a fit that holds it.
OUTCOME = {
    "log_likelihood": "log_likelihood",
    "degrees_of_freedom": "degrees_of_freedom",
    "converged": "converged",
    "steps": "steps",
    "warnings": "warnings",
    "optima": "optima",
    "params": "_params",
    "selection": "_selection",
    "details": "_details",
    "unidentified": "_unidentified",
}
OPTIMUM = ("objective", "starts", "collapsed", "params")

STATUS_CODES = {
    "ok": 0,
    "bandwidth at edge": 1,
    "boundary": 2,
    "empty windows": 3,
    "collapsed": 4,
    "not converged": 5,
    "invalid response": 6,
    "too few rows": 7,
}
# A status that has no code is saved as "ok", with a mask under its own name. So every reader of this version copes.
MASKED_STATUSES = ("doubtful",)
