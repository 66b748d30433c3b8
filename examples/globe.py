"""Simulated shares all over the globe. The mesh is a sphere without being asked."""

import numpy as np
import pandas as pd

import spatialcoda as sc

rng = np.random.default_rng(0)
points = rng.normal(size=(400, 3))
points /= np.linalg.norm(points, axis=1, keepdims=True)
field = np.sin(points @ rng.normal(size=(3, 20)) * 2 + 1) @ rng.normal(size=(20, 2)) / 4
shares = sc.alr_inverse(field + 0.2 * rng.normal(size=field.shape))
sites = pd.DataFrame(shares, columns=["dust", "salt", "soot"]).assign(
    longitude=np.degrees(np.arctan2(points[:, 1], points[:, 0])),
    latitude=np.degrees(np.arcsin(points[:, 2])),
)
fit = sc.Model.of_type("VIII", "dust + salt + soot ~ 1", sites).fit()
print(fit.summary())
fit.plot_maps(fit.predict_raster(resolution=2), ["dust"]).savefig("globe.png", dpi=110)
