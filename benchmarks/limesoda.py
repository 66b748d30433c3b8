"""How good is the term s(...)? limesoda.py [farms] [surveys] [noise] [advice] [speed].

farms: clay on the 21 LimeSoDa farms in the paper's folds, against its four tuned learners.
surveys: Aitchison errors against plain terms', in five random folds.
noise: the cost of a term of pure noise.
advice: where `check` says that plain terms overfit, whether s(...) then does better.
speed: time and memory against plain terms.

Every fold is a default fit of its training rows alone, so its bases never see the test rows.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import problems
import xarray as xr
from scipy import special, stats

import spatialcoda as sc

DATA = problems.SHARED / "data"
PUBLISHED = pd.read_csv(DATA / "limesoda/published.csv", index_col="farm")


def smooth(columns):
    return f"s({', '.join(columns)})"


def farm(name):
    """The samples, their covariates' names, and a type that has a field if places are public."""
    samples = pd.read_csv(DATA / f"limesoda/{name}.csv.gz")
    covariates = list(samples.columns.drop(["fold", "clay", "x", "y"], errors="ignore"))
    return samples, covariates, "VIII" if "x" in samples else "II"


def held_out(kind, formula, sites, folds, **request):
    """Predict each row as a new sample, from a fit of the other folds."""
    predictions = [
        sc.Model.of_type(kind, formula, sites[folds != fold])
        .fit()
        .predict(sites[folds == fold], kind="observation", **request)
        for fold in np.unique(folds)
    ]
    return pd.concat(predictions).reindex(sites.index)


def clay_scores(name):
    """The root mean square error in percentage points, and the coverage of 95% intervals."""
    samples, covariates, kind = farm(name)
    predicted = held_out(kind, f"clay ~ {smooth(covariates)}", samples, samples["fold"])
    error = 100 * np.sqrt(np.mean((predicted["clay_mean"] - samples["clay"]) ** 2))
    return error, samples["clay"].between(predicted["clay_lower"], predicted["clay_upper"]).mean()


def farms():
    table = pd.DataFrame(map(clay_scores, PUBLISHED.index), PUBLISHED.index, ["s()", "coverage"])
    coverage = table.pop("coverage")
    errors = table.join(PUBLISHED)
    ratios = errors.div(PUBLISHED.min(axis=1), axis=0)
    print(errors.assign(ratio=ratios["s()"], coverage=coverage).round(3))
    print("Over the best published learner:", ratios.apply(stats.gmean).round(3).to_dict())
    print(f"Mean coverage {coverage.mean():.3f}")


def real_surveys():
    """Sites, parts and covariates."""
    plants = problems.arabidopsis()[0]
    sea_bed = sc.read_sites(DATA / "petrel.csv")
    metals = ["cadmium", "copper", "lead", "zinc"]
    return {
        "Meuse": (sc.datasets.load_meuse().sites, metals, ["dist", "elev"]),
        "Petrel": (sea_bed, ["mud", "sand", "gravel"], ["bathy", "dist", "relief", "slope"]),
        "Arabidopsis": (plants, ["gc1", "gc2", "gc3", "gc4"], list(plants.filter(like="bio"))),
    }


def aitchison_error(sites, parts, terms, seed):
    """Type VIII in five random folds. Zeros are replaced first, so that all folds agree."""
    formula = f"{' + '.join(parts)} ~ {terms}"
    whole = sc.Model(formula, sites)
    shares = whole.survey.values
    sites = sites[whole.survey.kept].assign(**dict(zip(parts, shares.T, strict=True)))
    folds = np.random.default_rng(seed).permutation(len(sites)) % 5
    logs = held_out("VIII", formula, sites, folds, scale="alr")
    # Each fold chooses its own reference, whose log-ratio to itself is zero.
    errors = logs.reindex(columns=[f"alr_{part}_mean" for part in parts]).fillna(0) - np.log(shares)
    return np.sqrt((errors.sub(errors.mean(axis=1), axis=0) ** 2).sum(axis=1).mean())


def surveys():
    for name, (sites, parts, covariates) in real_surveys().items():
        plain, smoothed = (
            np.mean([aitchison_error(sites, parts, terms, seed) for seed in range(3)])
            for terms in (" + ".join(covariates), smooth(covariates))
        )
        print(f"{name}: plain {plain:.3f}, smooth {smoothed:.3f}, ratio {smoothed / plain:.3f}")


def noise():
    for name, (sites, parts, covariates) in real_surveys().items():
        terms = " + ".join(covariates)
        without = aitchison_error(sites, parts, terms, 0)
        for count in (1, 10, 200):
            values = np.random.default_rng(count).normal(size=(len(sites), count))
            columns = pd.DataFrame(values, sites.index).add_prefix("noise")
            error = aitchison_error(sites.join(columns), parts, f"{terms} + {smooth(columns)}", 0)
            print(f"{name}, {count} columns of noise: ratio {error / without:.3f}")


def advice():
    """Up to 20 of each farm's covariates, scored on left-out places."""
    for name in PUBLISHED.index:
        samples, covariates, kind = farm(name)
        some = covariates[:: len(covariates) // 20 + 1]
        plain, smoothed = (
            sc.Model.of_type(kind, f"clay ~ {terms}", samples).fit()
            for terms in (" + ".join(some), smooth(some))
        )
        is_advised = any("s(a, b" in finding for finding in plain.check())
        ratio = smoothed.scores().loc["clay", "rmse"] / plain.scores().loc["clay", "rmse"]
        print(f"{name}: advised {is_advised}; s() has {ratio:.2f} times the plain terms' error")


def layers_at(x, y):
    """170 layers that mix 40 waves, as terrain and climate do, each with noise of its own."""
    rng = np.random.default_rng(1)
    waves = rng.normal(size=(2, 40)) * np.geomspace(3, 60, 40)
    mixing = rng.normal(size=(170, 40)) / np.sqrt(np.arange(1, 41))
    sines = np.sin(waves.T.astype("f4") @ np.array([x, y], "f4"))
    return {
        f"layer{number}": weights.astype("f4") @ sines + 0.3 * rng.standard_normal(len(x), "f4")
        for number, weights in enumerate(mixing)
    }


def large_survey(is_smooth):
    """The seconds of a fit of 3,500 sites, and of its map of a million cells."""
    warnings.simplefilter("ignore", sc.SpatialCodaWarning)
    problems.warm_up()
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 3500))
    sites = pd.DataFrame(layers_at(x, y))
    names = list(sites)
    phases = np.column_stack([x, y]) @ rng.normal(0, 40, (2, 200)) + rng.uniform(0, 7, 200)
    logs = np.sin(phases) @ rng.normal(0, 0.04, (200, 3)) + rng.normal(0, 0.4, (3500, 3))
    logs[:, 0] += 0.5 * np.sin(sites["layer0"]) + 0.2 * sites["layer20"]
    logs[:, 1] += 0.15 * sites["layer1"] * sites["layer30"]
    sites = sites.join(pd.DataFrame(special.softmax(logs, axis=1), columns=["a", "b", "c"]))
    formula = f"a + b + c ~ {smooth(names) if is_smooth else ' + '.join(names[:16])}"
    fitting, fit = problems.timed(
        lambda: sc.Model.of_type("VIII", formula, sites.assign(x=x, y=y)).fit()
    )

    centres = (np.arange(1000) + 0.5) / 1000
    cells = layers_at(np.tile(centres, 1000), np.repeat(centres, 1000))
    stack = xr.Dataset(
        {name: (("y", "x"), values.reshape(1000, 1000)) for name, values in cells.items()},
        {"x": centres, "y": centres},
    )
    return fitting, problems.timed(lambda: fit.predict_raster(stack))[0]


def fit_seconds(kind, terms, samples):
    return problems.timed(lambda: sc.Model.of_type(kind, f"clay ~ {terms}", samples).fit(), 3)[0]


def speed():
    (plain, _), (smoothed, peak) = (problems.in_new_process(large_survey, s) for s in (False, True))
    for work, before, after in zip(("fit", "map"), plain, smoothed, strict=True):
        print(f"3,500 sites, {work}: {after:.1f} s, {after / before:.1f} times 16 plain terms'")
    print(f"The peak is {peak:.2f} GB, with 0.68 GB of layers.")
    problems.warm_up()
    for name in ("H.138", "SL.125", "CV.98"):
        samples, covariates, kind = farm(name)
        three = " + ".join(covariates[:: len(covariates) // 3 + 1])
        before, after = (fit_seconds(kind, terms, samples) for terms in (three, smooth(covariates)))
        print(f"{name}, Type {kind}: {after:.2f} s, {after / before:.1f} times three plain terms'")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SpatialCodaWarning)
    print(problems.describe_machine())
    parts = {part.__name__: part for part in (farms, surveys, noise, advice, speed)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
