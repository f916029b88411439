"""Series and grids for the tests of batches."""

import numpy as np
import pandas as pd
import xarray as xr
from zoo import ROWS, rain_data

import semimix_jax as sm

X = rain_data()["x"]
YEAR = np.arange(ROWS) // 20
LINE = sm.Mixture([sm.Gaussian(sm.Linear("x"))])


def shocked():
    random = np.random.default_rng(0)
    return pd.DataFrame({"x": X, "year": YEAR, "y": random.standard_normal(ROWS) + random.standard_normal(20)[YEAR]})


def rain_series(count):
    random = np.random.default_rng(1)
    return random.binomial(7, 0.5 + 0.2 * np.sin(6 * X), (count, ROWS)) * (random.random((count, ROWS)) > 0.3) * 1.0


def field():
    coords = {"lat": ("lat", [10.0, 20.0], {"units": "degrees_north"}), "lon": [1, 2, 3, 4], "x": ("week", X)}
    return xr.Dataset({"rain": (("week", "lat", "lon"), rain_series(8).T.reshape(ROWS, 2, 4))}, coords)
