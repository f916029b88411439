"""The report on how well a model fits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from semimix_jax.ask.diagnostics.misfits import LEVEL, Misfit, misfits
from semimix_jax.ask.diagnostics.residuals import Covariate, Residuals
from semimix_jax.ask.diagnostics.scores import holm
from semimix_jax.ask.numbers import FitNumbers
from semimix_jax.results.reports import as_html, as_text
from semimix_jax.runtime.threads import ONE_BLAS_THREAD

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MUCH_FREEDOM = 0.1  # for each case; the tests then allow for misfits that would matter


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """Tests of a fit's quantile residuals. It prints as a table, with advice on each misfit that was found.

    Attributes:
        tests: A frame with a row for each test that applies, by name. It has the misfit's `size`, its `p_value`, and
            whether it `is_misfit`: significant at 5% after Holm's adjustment for the number of tests. `finding` says
            the size in words, and `advice` names a model to try.
    """

    tests: pd.DataFrame
    _fit: FitNumbers
    _cases: Residuals
    _covariates: tuple[Covariate, ...]

    @property
    def passed(self) -> bool:
        """Whether no misfit was found. A right model passes at least 95 times in 100."""
        return not self.tests["is_misfit"].any()

    def plot(self) -> "Figure":
        """Draw a Q-Q plot, a rootogram of any counts, and the residuals along the covariates.

        Returns:
            A Matplotlib figure. Of many covariates, it shows those with the least p-values.
        """
        from semimix_jax.results.plots.checks import plot_check  # Matplotlib is slow to import

        return plot_check(self._cases, self._covariates, self.tests)

    def __repr__(self) -> str:
        return as_text(self._heading, [self._table.to_string(col_space=10)], self._remarks)

    def _repr_html_(self) -> str:
        """How a notebook shows the report.

        Returns:
            The same contents as HTML.
        """
        return as_html(self._heading, [self._table.to_html(border=0)], self._remarks)

    @property
    def _heading(self) -> str:
        return f"Check of {self._fit.response} ~ {self._fit.model.formula}"

    @property
    def _table(self) -> pd.DataFrame:
        tests = self.tests.rename_axis(None)
        return pd.DataFrame(
            {
                "size": tests["size"].map("{:.3g}".format),
                "p_value": tests["p_value"].map(lambda p: "< 0.0001" if p < 1e-4 else f"{p:.2g}"),
                "": tests["is_misfit"].map({True: "misfit", False: ""}),
            }
        )

    @property
    def _remarks(self) -> list[str]:
        found = self.tests[self.tests["is_misfit"]]
        remarks = [f"{name[0].upper()}{name[1:]}: {row.finding}. {row.advice}" for name, row in found.iterrows()]
        remarks = remarks or [f"No misfit was found at the {LEVEL:.0%} level, allowing for {len(self.tests)} tests."]
        freedom, count = self._fit._spent_freedom, self._cases.count
        if freedom > _MUCH_FREEDOM * count:
            remarks.append(
                f"With {freedom:.0f} degrees of freedom for {count:.0f} rows, the fit follows its own rows closely. "
                "The tests allow for that, so they find only large misfits."
            )
        kept = self._cases.estimate.job.dataset.weights.sum()
        if kept < self._fit.n_obs:
            remarks.append(f"The {self._fit.n_obs - kept:.10g} outlier(s) that the fit set aside were left out.")
        if count < 0.999 * kept:
            remarks.append(f"The case weights were scaled down to {count:,.0f} cases.")
        return remarks


def check_fit(fit: FitNumbers, seed: int, along: str | Sequence[str]) -> Check:
    cases = Residuals.of(fit._estimate, seed)
    covariates = tuple(cases.covariates(along))
    with ONE_BLAS_THREAD:  # its products are of vectors, which threads only slow down
        found = misfits(cases, covariates, fit._spent_freedom)
    tests = pd.DataFrame(found, columns=Misfit._fields).set_index("test")
    tests.insert(2, "is_misfit", holm(tests["p_value"].to_numpy()) < LEVEL)
    return Check(tests, fit, cases, covariates)
