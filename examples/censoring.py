"""Censoring against replacement, when 30% of one part lies below its detection limit."""

import numpy as np
import pandas as pd

import spatialcoda as sc

rng = np.random.default_rng(0)
depth = rng.normal(size=2000)
logs = (
    np.outer(depth, [1.0, 0.6, 0])
    + [-2, 0, 0]
    + rng.normal(size=(2000, 3)) * np.sqrt([0.5, 0.3, 0.4])
)
soils = pd.DataFrame(sc.clr_inverse(logs), columns=["Cd", "Cu", "Zn"]).assign(depth=depth)
limit = soils.Cd.quantile(0.3)
soils.loc[soils.Cd < limit, "Cd"] = 0

table = {"truth": ["1", "0.5"]}
for zeros in ("censor", "replace"):
    family = sc.LNDM(reference="Zn", zeros=zeros, detection_limits={"Cd": limit})
    fit = sc.Model("Cd + Cu + Zn ~ depth", soils, family=family).fit()
    rows = [fit.coefficients.loc["Cd", "depth"], fit.hyperparameters.loc["sigma2[Cd]"]]
    table[zeros] = [f"{row['mean']:.2f} ± {row['sd']:.2f}" for row in rows]
print(pd.DataFrame(table, index=["slope of Cd", "variance of Cd"]))
