"""The models that `check()` advises, against the plain fit of each survey: advised.py [CASE...].

Each case prints the ratio of the two times on several surveys, with the errors that the fit states.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import problems
from scipy.spatial.distance import pdist

import spatialcoda as sc
from spatialcoda.runtime.threads import single_threaded_blas

DATA = problems.SHARED / "data"
MEUSE = "cadmium + copper + lead + zinc ~ dist"
PETREL = "mud + sand + gravel ~ bathy + dist + slope"
ELEMENTS = ["Cr", "Nb", "Zn", "Y", "Al", "Fe", "K", "Si"]


def fitting(formula, sites, **options):
    return lambda: sc.Model.of_type("VIII", formula, sites, **options).fit()


def gemas(rows, seed=0):
    soils = pd.read_csv(DATA / "gemas.csv").dropna().query("Ycoord < 5.5e6 and Xcoord > 2.5e6")
    soils = soils.drop(columns=["longitude", "latitude"]).sample(rows, random_state=seed)
    return soils.rename(columns={"Xcoord": "x", "Ycoord": "y"})


def bartlett(year, species):
    plots = pd.read_csv(DATA / "bartlett.csv").query(f"year == {year} and total_ba > 0")
    plots["rest"] = plots.loc[:, "BC":"YB"].drop(columns=species).sum(axis=1)
    return f"{' + '.join(species)} + rest ~ elev + slope", plots


def small_surveys():
    yield "Meuse", MEUSE, sc.datasets.load_meuse().sites
    yield "Arabidopsis", problems.ARABIDOPSIS, problems.arabidopsis()[0]
    yield "Petrel", PETREL, sc.read_sites(DATA / "petrel.csv")
    yield "GEMAS", "Al + Ca + Fe + K + Mg + Na + Si ~ AnnPrec", gemas(300)


def heavy_tails():
    for name, *survey in small_surveys():
        yield name, fitting(*survey, family="logistic-t"), fitting(*survey)


def absent():
    surveys = {
        "Bartlett in 2002": bartlett(2002, ["BE", "EH", "RM", "SM"]),
        "Bartlett in 1991": bartlett(1991, ["BE", "YB", "RS"]),
        "Argentina": (
            "Cropland + Forest + Pasture + OtherLand ~ Altitude + Slope",
            sc.read_sites(DATA / "argentina.csv").sample(400, random_state=0),
        ),
    }
    for name, survey in surveys.items():
        yield name, fitting(*survey, zeros="absent"), fitting(*survey)


def censored():
    surveys = {
        "GEMAS": (ELEMENTS, "AnnPrec", gemas(600), [0.6, 0.3, 0.1, 0.05]),
        "GEMAS, majors": (["Mg", "Na", "Ca", "P", "Ti", "Al"], "1", gemas(400, 1), [0.5, 0.2]),
        "Meuse": (
            ["cadmium", "copper", "lead", "zinc"],
            "dist",
            sc.datasets.load_meuse().sites,
            [0.4, 0.1],
        ),
    }
    for name, (parts, terms, sites, shares) in surveys.items():
        limits = {
            part: sites[part].quantile(share) for part, share in zip(parts, shares, strict=False)
        }
        cut = sites.assign(**{p: sites[p].mask(sites[p] < limits[p], 0) for p in limits})
        formula = f"{' + '.join(parts)} ~ {terms}"
        family = sc.LNDM(zeros="censor", detection_limits=limits)
        yield name, fitting(formula, cut, family=family), fitting(formula, sites)


def no_signal():
    """The same soils, with their places shuffled."""
    soils = gemas(1500)
    shuffled = soils.assign(**soils[["x", "y"]].sample(frac=1, random_state=0).to_dict("list"))
    for formula in ("sand + silt + clay ~ AnnPrec", "Al + Ca + Fe + K + Si ~ C(soilclass)"):
        yield formula, fitting(formula, shuffled), fitting(formula, soils)
    mesh = problems.square_mesh(1900)
    formula, sites, *_ = problems.simulate(1500, mesh)
    sites["g"] = np.arange(1500) % 12
    shuffled = sites.set_geometry(sites.geometry.sample(frac=1, random_state=0).to_numpy())
    for terms in (formula, f"{formula} + C(g)"):
        yield terms, fitting(terms, shuffled), fitting(terms, sites)


def expected():
    for name, formula, sites in small_surveys():
        new = sites.sample(30_000, replace=True, random_state=0)
        sites = sites.assign(w=np.random.default_rng(0).lognormal(size=len(sites)))
        new["w"] = np.random.default_rng(1).lognormal(size=len(new))
        for label, weights in {name: None, f"{name}, weighted": "w"}.items():
            predict = partial(fitting(formula, sites, weights=weights)().predict, new)
            yield label, partial(predict, kind="expected"), predict


def eight_types():
    for name, *survey in small_surveys():
        yield name, partial(sc.fit_types, *survey), fitting(*survey)


def own_mesh():
    """The peer is dense kriging of each log-ratio, which gives no posterior."""

    def kriging(formula, sites):
        parts, term = (side.split(" + ") for side in formula.split(" ~ "))
        places = sites[["x", "y"]].to_numpy() / np.median(pdist(sites[["x", "y"]]))
        design = np.column_stack([np.ones(len(sites)), sites[term]])
        with single_threaded_blas():
            for ratio in sc.alr(sites[parts].to_numpy()).T:
                problems.kriging(ratio, places, places, design, design)

    surveys = {
        "Simulated": problems.survey(),
        "GEMAS": ("Al + Ca + Fe + K + Mg + Na + Si ~ AnnPrec", gemas(300)),
        "GEMAS, traces": ("Ba + Cr + Mn + Sr + V + Zn + Zr ~ MeanTemp", gemas(287, 2)),
    }
    for name, survey in surveys.items():
        yield name, fitting(*survey), partial(kriging, *survey)


CASES = [heavy_tails, absent, censored, no_signal, expected, eight_types, own_mesh]


def run(case):
    for name, work, plain_work in case():
        plain_seconds, _ = problems.timed(plain_work, repeats=2)
        seconds, result = problems.timed(work)
        line = f"{case.__name__}, {name}: {seconds:.1f} s against {plain_seconds:.2f} s, "
        line += f"{seconds / plain_seconds:.1f} times"
        if isinstance(result, sc.Fit):
            errors = result.integration
            line += f"; lcpo_joint {result.criteria['lcpo_joint']:.4f} ± {errors['lcpo_error']:.4f}"
            line += f", means ± {errors['mean_error']:.3f} sd"
        print(line, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(problems.describe_machine())
    problems.warm_up()
    few = sc.datasets.load_meuse().sites[::4]
    fitting(MEUSE, few, family="logistic-t")().predict(kind="expected")
    for case in CASES:
        if case.__name__ in sys.argv[1:] or not sys.argv[1:]:
            run(case)
