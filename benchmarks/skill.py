"""How good are the maps? Ours beside a random forest and ordinary kriging, on the same folds."""

import time
import warnings

import numpy as np
import pandas as pd
from problems import SHARED, arabidopsis, kriging, warm_up
from scipy import stats
from sklearn.ensemble import RandomForestRegressor

import spatialcoda as sc
from meshes.coordinates import remote

REACH = stats.norm.ppf(0.975)


def data_sets():
    """Sites, parts with the reference last, and covariates."""
    soils = sc.read_sites(SHARED / "data/gemas.csv", x="Xcoord", y="Ycoord", crs=3035)
    soils = soils[(soils[["sand", "silt", "clay"]] > 0).all(axis=1)].dropna(
        subset=["MeanTemp", "AnnPrec"]
    )
    return {
        "Meuse": (sc.datasets.load_meuse().sites, ["cadmium", "copper", "lead", "zinc"], ["dist"]),
        "GEMAS": (soils, ["sand", "clay", "silt"], ["MeanTemp", "AnnPrec"]),
        "Arabidopsis": (arabidopsis()[0], ["gc1", "gc2", "gc3", "gc4"], ["bio1", "bio12"]),
    }


def smooth(covariates):
    return f"s({', '.join(covariates)})"


def fitted(sharing, terms, integration, train, parts, covariates):
    formula = f"{' + '.join(parts)} ~ {terms(covariates)}"
    model = sc.Model(formula, train, family=sc.LNDM(parts[-1]), effects=[sharing(sc.Matern())])
    return model.fit(integration=integration)


def statistic(prediction, name):
    return prediction.filter(like=f"_{name}").to_numpy()


def ours(sharing, terms=" + ".join, integration="mode"):
    def predict(train, test, parts, covariates):
        fit = fitted(sharing, terms, integration, train, parts, covariates)
        prediction = fit.predict(test, scale="alr", kind="observation")
        return [statistic(prediction, name) for name in ("mean", "lower", "upper")]

    return predict


def forest_means(train, test, parts, covariates):
    """The alr at the test rows, and out of bag at the training rows. It is grown on the clr."""
    columns = [np.column_stack([one[covariates], one.get_coordinates()]) for one in (train, test)]
    trees = RandomForestRegressor(
        500, min_samples_leaf=3, max_features=0.5, oob_score=True, n_jobs=-1, random_state=0
    )
    trees.fit(columns[0], sc.clr(train[parts]))
    return [sc.alr(sc.clr_inverse(x)) for x in (trees.predict(columns[1]), trees.oob_prediction_)]


def with_intervals(mean, left_out, observed):
    """The intervals come from the left-out errors."""
    return mean, *(mean + one for one in np.quantile(observed - left_out, [0.025, 0.975], axis=0))


def forest(train, test, parts, covariates):
    return with_intervals(*forest_means(train, test, parts, covariates), sc.alr(train[parts]))


def blend(train, test, parts, covariates):
    """Type VIII and the forest, with the weight that would have predicted left-out rows best."""
    fit = fitted(sc.Replicated, " + ".join, "auto", train, parts, covariates)
    mean = statistic(fit.predict(test, scale="alr"), "mean")
    left_out = statistic(fit.predict_left_out(scale="alr"), "mean")
    forest_mean, out_of_bag = forest_means(train, test, parts, covariates)
    observed = sc.alr(train[parts])
    error, step = (sc.clr(sc.alr_inverse(alr - left_out)) for alr in (observed, out_of_bag))
    weight = np.clip(np.vdot(error, step) / np.vdot(step, step), 0, 1)
    blended = left_out + weight * (out_of_bag - left_out)
    return with_intervals(mean + weight * (forest_mean - mean), blended, observed)


def kriged(train, test, parts, covariates):
    places = [one.get_coordinates().to_numpy() for one in (train, test)]
    design = [np.column_stack([np.ones(len(one)), one[covariates]]) for one in (train, test)]
    mean, sd = np.transpose(
        [kriging(z, *places, *design) for z in sc.alr(train[parts]).T], (1, 2, 0)
    )
    return mean, mean - REACH * sd, mean + REACH * sd


METHODS = {
    "Type VIII": ours(sc.Replicated, integration="auto"),
    "Correlated": ours(sc.Correlated),
    "Type VIII, s()": ours(sc.Replicated, smooth, "auto"),
    "Random forest": forest,
    "Kriging": kriged,
    "Blend": blend,
}


def folds(sites, spatial):
    """Five: of single sites, or of squares whose side is a tenth of the longer extent."""
    xy = sites.get_coordinates().to_numpy()
    side = np.ptp(np.quantile(xy, [0.005, 0.995], axis=0), axis=0).max() / 10
    units = np.unique(xy // side, axis=0, return_inverse=True)[1] if spatial else np.arange(len(xy))
    return np.random.default_rng(0).permutation(units.max() + 1)[units] % 5


def score(method, sites, parts, covariates, labels):
    seen, start = sc.alr(sites[parts]), time.perf_counter()
    found = np.empty((3, *seen.shape))
    for fold in range(5):
        found[:, labels == fold] = method(
            sites[labels != fold], sites[labels == fold], parts, covariates
        )
    # A remote site lies outside the mesh of the others, and is scored for no method.
    near = ~remote(sites.get_coordinates().to_numpy())
    distances = sc.aitchison_distance(sc.alr_inverse(found[0, near]), sites[parts][near])
    inside = ((found[1] <= seen) & (seen <= found[2]))[near]
    return {
        "rmse": np.sqrt((distances**2).mean()),
        "coverage": inside.mean(),
        "seconds": (time.perf_counter() - start) / 5,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SpatialCodaWarning)
    warm_up()
    for name, problem in data_sets().items():
        for spatial in (False, True):
            labels = folds(problem[0], spatial)
            table = pd.DataFrame(
                {key: score(one, *problem, labels) for key, one in METHODS.items()}
            )
            print(
                f"\n{name}, {'spatial' if spatial else 'random'} folds\n{table.T.round(3)}",
                flush=True,
            )
