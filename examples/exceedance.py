"""From a laboratory's file, with detection limits, to a map of the chance of exceeding a limit.

The survey is simulated, so the map can be held against the truth.
"""

import numpy as np
import pandas as pd

import spatialcoda as sc

rng = np.random.default_rng(0)
x, y = rng.uniform(0, 10_000, (2, 250))
smelter = np.exp(-((x - 7000) ** 2 + (y - 6000) ** 2) / 2500**2)
arsenic = np.exp(1.8 + 2 * smelter + rng.normal(0, 0.4, 250))
zinc = np.exp(4 + 1.5 * smelter + rng.normal(0, 0.3, 250))
reported = np.where(arsenic < 5, "<5", arsenic.round(1).astype(str))
pd.DataFrame({"x": x, "y": y, "As": reported, "Zn": zinc.round()}).to_csv("soil.csv", index=False)

sites = sc.read_sites("soil.csv")
model = sc.Model.of_type("VIII", "As + Zn ~ 1", sites, family=sc.LNDM(zeros="censor"), whole=1e6)
fit = model.fit()
ppm = fit.predict_raster(resolution=200, scale="amount", kind="observation", above={"As": 20})
fit.plot_maps(ppm, ["As"], statistics=["median", "prob_above"]).savefig("exceedance.png", dpi=110)

chances = fit.predict_left_out(scale="amount", above={"As": 20})["As_prob_above"]
print(f"Above 20 ppm: {chances.sum():.0f} sites predicted, and {(arsenic > 20).sum()} observed.")
