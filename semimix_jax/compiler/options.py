"""The settings of a fit, checked once."""

import contextlib
from dataclasses import dataclass, fields
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from semimix_jax.compiler.devices import AUTO, DeviceChoice, Placement, device_names
from semimix_jax.compiler.forks import refuse_if_forked
from semimix_jax.errors import ModelError, check_choice, check_count, is_number, suggest
from semimix_jax.numerics.settings import own_settings

METHODS = (
    *("auto", "local", "em", "one-step", "backfit"),
    *("mphd", "mphd-alternating", "near-mle", "npmle", "predictive-recursion"),
)


@dataclass(frozen=True)
class Options:
    """Keyword options of `fit`, `fit_many`, `select` and `compile`.

    Attributes:
        method: The estimator; `"auto"` chooses from the declaration.
        seed: Seeds the starts, folds and shuffles.
        dtype: `"float64"` or `"float32"`; by default float64, except on a TPU.
        restarts: How many starts to try; by default 10 where labels are in doubt (6 for Hellinger fits).
        tolerance: The distance to the fixed point at which to stop, in standard units. float32 stops at 2e-5.
        max_steps: The most steps of one iteration.
        scale_floor: The least scale of a component, relative to the spread of the data's densest quarter.
        folds: The number of folds in cross-validation.
        repeats: How many splits cross-validation averages over. All but the first are random.
        undersmooth: Whether to multiply each bandwidth chosen by a rule by n^(−2/15).
        bins: The number of bins that stand in for the rows in kernel totals; 0 for none. By default 4096
            or more, above 16,384 rows.
        stop: For `"near-mle"`: `"held-out"`, `"likelihood-gap"`, or a count of steps.
        density_bandwidth: The bandwidth of a `Symmetric`'s or a Hellinger fit's density, in the response's units.
        local_scoring: Whether `"em"` finds `slopes` with no closed form by local scoring, or by the far slower local
            likelihood. Sums and local lines are always scored.
        exact_windows: Whether a curve with no closed M-step evaluates every row at every grid point. By default each
            row is evaluated at 20 of them, and the others follow from those.
        max_memory: A job is refused if it would need more bytes of working memory than this. By default 4 GB on a CPU,
            and nine tenths of what an accelerator has free.
        device: Where a job runs: a platform such as `"cpu"` or `"gpu"`, a JAX device, or a list of them. `"auto"`
            follows `jax.default_device` if that is set. Otherwise large jobs use the accelerators, and small ones the
            CPU.
    """

    method: str = "auto"
    seed: int = 0
    dtype: str | None = None
    restarts: int | None = None
    tolerance: float = 1e-8
    max_steps: int = 3000
    scale_floor: float = 1e-3
    folds: int = 5
    repeats: int = 1
    undersmooth: bool = False
    bins: int | None = None
    stop: str | int = "held-out"
    density_bandwidth: float | None = None
    max_memory: float | None = None
    local_scoring: bool = True
    exact_windows: bool = False
    device: DeviceChoice = AUTO

    @classmethod
    def of(cls, **given: Any) -> "Options":
        """Options from a user's keywords, with a suggestion for any that is unknown.

        Args:
            **given: Attributes of `Options`. NumPy scalars become Python's.

        Returns:
            The checked options.

        Raises:
            ModelError: If a name is unknown, or a value is not allowed.
        """
        names = [field.name for field in fields(cls)]
        for name in given:
            if name not in names:
                local = name in ("bandwidth", "kernel", "grid", "period")
                raise ModelError(
                    f"Unknown option {name!r}. {f'Set it in Local(..., {name}=).' if local else suggest(name, names)}"
                )
        return cls(**{name: v.item() if isinstance(v, np.generic) else v for name, v in given.items()})

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        object.__setattr__(self, "dtype", _dtype_name(self.dtype))
        object.__setattr__(self, "device", device_names(self.device))
        counts = {"seed": (0, 2**32 - 1), "max_steps": (1, 10**9), "folds": (2, 1000), "repeats": (1, 1000)}
        counts |= {
            name: ends
            for name, ends in {"restarts": (1, 1000), "bins": (0, 10**6)}.items()
            if getattr(self, name) is not None
        }
        for name, ends in counts.items():
            check_count(name, getattr(self, name), *ends)
        if self.bins == 1:
            raise ModelError("bins must be at least 2, or 0 for no binning.")
        if isinstance(self.stop, str):
            check_choice("stopping rule", self.stop, ("held-out", "likelihood-gap"))
        else:
            check_count("stop", self.stop, 0, 10**6)
        for name in ("tolerance", "scale_floor", "density_bandwidth", "max_memory"):
            value = getattr(self, name)
            if not (is_number(value) and value > 0) and (value is not None or name in ("tolerance", "scale_floor")):
                raise ModelError(f"{name} must be a positive number; got {value!r}.")


def scope_of(options: Options, placement: Placement) -> contextlib.AbstractContextManager[None]:
    refuse_if_forked()
    return own_settings(dtype_of(options) == "float64", placement.devices[0])


def dtype_of(options: Options) -> str:
    """The precision that a fit computes in. The default does not depend on the size of the job."""
    platform = jax.default_backend() if options.device == AUTO else str(options.device)
    return options.dtype or ("float32" if platform.startswith("tpu") else "float64")


def raw_key(seed: int, stream: int = 0) -> np.ndarray:
    check_count("seed", seed, 0, 2**32 - 1)
    return np.array([stream, seed], np.uint32)


def _dtype_name(dtype: DTypeLike | None) -> str | None:
    if dtype is None:
        return None
    with contextlib.suppress(TypeError):
        dtype = np.dtype(dtype).name
    check_choice("dtype", dtype, ("float64", "float32"))
    return str(dtype)
