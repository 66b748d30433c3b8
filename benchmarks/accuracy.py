"""Errors against the exact posteriors."""

import numpy as np
import pandas as pd
from problems import ARABIDOPSIS, SHARED, arabidopsis

import spatialcoda as sc

CRITERIA = ["dic", "waic", "log_evidence"]


def reference(name):
    return pd.read_csv(SHARED / "reference" / f"{name}.csv")


def errors(fit, criteria, coefficients, hyperparameters=None, shares=None):
    """The largest of each kind. Means are in posterior sds, and sds relative."""
    gaps, own = (fit.criteria - criteria).abs(), fit.coefficients[: len(coefficients)]
    found = {
        "criteria": gaps[CRITERIA].max(),
        "lcpo": gaps[["lcpo", "lcpo_joint"]].max(),
        "means": np.abs((own["mean"].values - coefficients["mean"]) / coefficients["sd"]).max(),
        "sds": np.abs(own["sd"].values / coefficients["sd"] - 1).max(),
    }
    if hyperparameters is not None:
        shifts = (fit.hyperparameters["mean"] - hyperparameters["mean"]) / hyperparameters["sd"]
        found["hyperparameters"] = shifts.abs().max()
    if shares is not None:
        means = fit.predict().filter(like="_mean")
        found["their rms"] = np.sqrt(
            ((means - shares[means.columns].to_numpy()) ** 2).mean(axis=None)
        )
        found["shares"] = np.abs(means.to_numpy() - shares[means.columns].to_numpy()).max()
    return found


rows, (sites, field) = {}, arabidopsis()
for integration in ("auto", "precise"):
    for name, fit in sc.fit_types(ARABIDOPSIS, sites, field=field, integration=integration).items():
        kinds = ("criteria", "coefficients", "hyperparameters", "sites")
        criteria, coefficients, hyper, shares = (
            reference(f"lndm_{kind}").query("model == @name", local_dict={"name": name})
            for kind in kinds
        )
        truth = (
            criteria.drop(columns="model").iloc[0],
            coefficients,
            hyper.set_index("name"),
            shares,
        )
        rows[f"Arabidopsis, {integration}", name] = errors(fit, *truth)

fit = sc.Model.of_type("VIII", ARABIDOPSIS, sites, field=field, family="dirichlet").fit()
mcmc, shares = reference("dirichlet_viii"), reference("dirichlet_viii_sites")
rows["Arabidopsis, Dirichlet", "VIII"] = errors(
    fit, pd.Series({"waic": 3351.7}), mcmc[:10], mcmc[10:].set_index("term"), shares
)

tills = pd.read_csv(SHARED / "data/dirichletreg/GlacialTills.csv")
options = {"family": sc.Dirichlet("alpha", zeros="shrink"), "coefficient_prior": sc.Normal(0, 100)}
fit = sc.Model(f"{' + '.join(tills.columns[-5:-1])} ~ I(Pcount / 100)", tills, **options).fit()
exact = pd.Series([1207.7, 1206.2, -654.33, 6.556], [*CRITERIA, "lcpo_joint"])
rows["Glacial tills", ""] = errors(fit, exact, reference("glacial_tills"))

print(pd.DataFrame(rows).T.to_string(float_format="{:.4f}".format))
