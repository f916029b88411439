import numpy as np
from findings import counts, poisson_fit
from numpy.testing import assert_allclose
from scipy import stats
from zoo import fitted


def test_counts_have_a_rootogram_of_the_observed_and_expected_frequencies():
    figure = poisson_fit().check().plot()
    assert [axes.get_title() for axes in figure.axes] == ["Q-Q plot", "Rootogram", "Along x", "Along g"]
    values, roots = figure.axes[1].lines[-1].get_data()
    assert_allclose(roots**2, stats.poisson.pmf(values[:, None], poisson_fit().predict()).sum(axis=1))
    assert_allclose(
        [bar.get_height() ** 2 for bar in figure.axes[1].patches], np.bincount(counts()["y"])[: len(values)]
    )


def test_a_density_has_only_its_quantiles():
    (axes,) = fitted("gaussians").check().plot().axes
    assert_allclose(axes.lines[-1].get_ydata(), np.sort(fitted("gaussians").residuals()))
