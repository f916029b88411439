import xarray as xr
from batches import X, rain_series
from zoo import quietly, rain_model

import semimix_jax as sm


def test_a_few_named_series_have_lines_that_a_legend_tells_apart():
    cities = [f"city {k}" for k in range(13)]
    field = xr.Dataset({"y": (("city", "week"), rain_series(13))}, {"city": cities, "x": ("week", X)})
    for axes in quietly(sm.fit_many, rain_model(), field, "y").plot(rate=None).axes:
        assert [text.get_text() for text in axes.get_legend().get_texts()] == cities
        assert len({(line.get_color(), line.get_linestyle()) for line in axes.lines}) == 13
