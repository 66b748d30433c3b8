"""A blend of our fit with a random forest, which needs scikit-learn.

Both can predict each site without having seen it: the fit by `predict_left_out`, and the forest
from the trees that left it out. Those predictions choose the weight.
"""

import numpy as np
from sklearn.ensemble import RandomForestRegressor

import spatialcoda as sc

meuse, parts = sc.datasets.load_meuse(), ["cadmium", "copper", "lead", "zinc"]
observed, features = sc.clr(meuse.sites[parts]), ["dist", "x", "y"]
family = sc.LNDM(reference="zinc")
fit = sc.Model.of_type("VIII", f"{' + '.join(parts)} ~ dist", meuse.sites, family=family).fit()
forest = RandomForestRegressor(500, min_samples_leaf=3, max_features=0.5, oob_score=True)
forest.set_params(random_state=0).fit(meuse.sites[features], observed)


def as_clr(prediction):
    return sc.clr(sc.alr_inverse(prediction.filter(like="_mean").to_numpy()))


ours = as_clr(fit.predict_left_out(scale="alr"))
step = forest.oob_prediction_ - ours
weight = np.clip(np.vdot(observed - ours, step) / np.vdot(step, step), 0, 1)
for name, share in {"Type VIII": 0, "Forest": 1, f"Blend, {weight:.0%} forest": weight}.items():
    error = np.sqrt(((observed - ours - share * step) ** 2).sum(axis=1).mean())
    print(f"{name}: left-out Aitchison error {error:.3f}")

on_grid = as_clr(fit.predict(meuse.grid, scale="alr"))
shares = sc.clr_inverse((1 - weight) * on_grid + weight * forest.predict(meuse.grid[features]))
blended = meuse.grid.assign(**{f"{part}_mean": shares[:, k] for k, part in enumerate(parts)})
sc.plot.maps(blended, statistics=["mean"]).savefig("blend.png", dpi=110)
