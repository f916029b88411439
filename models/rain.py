"""Weekly rain days in Seattle: a zero-inflated binomial whose two curves follow the season (Cao & Yao, 2012).

The data are NOAA's daily records for 2012 to 2015, as shipped in the vega_datasets package.
"""

from vega_datasets import local_data

import semimix_jax as sm

daily = local_data.seattle_weather().set_index("date")
weeks = (daily["precipitation"] > 0).resample("7D").agg(["sum", "size"]).query("size == 7")
weeks = {"day_of_year": weeks.index.day_of_year + 3, "rain_days": weeks["sum"]}

season = sm.Local("day_of_year", period=365.25)
model = sm.Mixture({"dry": sm.Zero(), "wet": sm.Binomial(trials=7, prob=season)}, weights=season)

fit = sm.fit(model, weeks, response="rain_days")
print(fit.summary())
fit.plot().savefig("rain.png")
print("\nWrote rain.png")
