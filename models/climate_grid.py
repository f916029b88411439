"""From daily precipitation in NetCDF to maps of the chance of a dry week. Needs the xarray extra.

    python models/climate_grid.py pr_day.nc

It writes dry_weeks.nc, and dry_weeks.png: the mean chance over the seasons on record, with its error. A record of ten
years or more also gives trend.png: the trend in the chance of a rain day, given the season.
"""

import argparse

import numpy as np
import xarray as xr

import semimix_jax as sm

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("path")
parser.add_argument("--variable", default="pr")
parser.add_argument("--threshold", type=float, default=1.0, help="a rain day has more millimetres than this")
parser.add_argument("--bandwidth", type=float, help="in days; by default each cell cross-validates its own")
options = parser.parse_args()

source = xr.open_dataset(options.path)
if options.variable not in source:
    parser.error(f"the file has no {options.variable!r}; choose --variable from {list(source.data_vars)}")
try:
    weeks = sm.weekly_rain_days(source[options.variable], options.threshold)
except (sm.DataError, sm.ModelError) as error:
    parser.error(str(error))
time = weeks.dims[-1]
weeks = weeks.dropna(time, how="all")

day = weeks[f"{time}.dayofyear"]
years = weeks[f"{time}.year"] + day / 366
data = xr.Dataset({"rain_days": weeks, "decade": (years - years.mean()) / 10})
is_long = len(np.unique(weeks[f"{time}.year"])) >= 10
cluster = f"{time}.year" if is_long else None  # a wet year has many wet weeks

# Every fifth day that some week holds, so a record of summers says nothing of winter.
grid = [point for point in range(3, 366, 5) if abs(day - point).min() <= 3]
season = sm.Local(f"{time}.dayofyear", bandwidth=options.bandwidth or "cv", period="1 year", grid=grid)
model = sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial(trials=7, prob=season)}, weights=season)
fits = sm.fit_many(model, data, "rain_days", dim=time, cluster=cluster)
print(fits)


def dry_week(params):
    return (params["dry.weight"] + params["wet.weight"] * (1 - params["wet.prob"]) ** 7).mean()


def per_decade(params):
    return params["wet.prob"][1]


chance = fits.estimate(dry_week)
result = fits.to_xarray().assign(dry_week=chance["estimate"], dry_week_stderr=chance["stderr"])
fits.plot(dry_week, rate=None).savefig("dry_weeks.png")

if is_long:
    wet = sm.Binomial(trials=7, prob=season + sm.Linear("decade"))
    trends = sm.fit_many(sm.Mixture({"dry": sm.Zero(), "wet": wet}), data, "rain_days", dim=time, cluster=cluster)
    trend = trends.estimate(per_decade)
    result = result.assign(trend=trend["estimate"], trend_stderr=trend["stderr"], trend_q_value=trend["q_value"])
    trends.plot(per_decade).savefig("trend.png")
    print(f"{int((trend['q_value'] <= 0.1).sum())} of {int(trend['q_value'].count())} cells have a trend at q <= 0.1")

result.to_netcdf("dry_weeks.nc")
print("Wrote dry_weeks.nc and dry_weeks.png" + ", and trend.png" * bool(is_long))
