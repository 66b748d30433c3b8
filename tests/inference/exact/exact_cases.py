"""Small models whose exact posteriors are stored in `answers`, by `make_references.py`.

`CASES[name]()` is the model, and `reference(name)` its answer. The meshes are stored in
`triangulations`, so a change to the mesher leaves the models as they are.

An answer has these keys. Rows are in the fitted order, and errors are Monte Carlo standard errors.

=============================== ==================================================================
left_out, left_out_errors       log p(row | the other rows)
lcpo_joint, lcpo_error          Minus the mean of those
waic, waic_error                The variance form, with the row as its unit
row_means, row_sds              N × K, of the alr predictors
row_mean_error                  The root mean square error of `row_means`, in sds
levels                          Probabilities
hyperparameters, coefficients   Quantiles at `levels`, by name and by "predictor:term"
tail_effective_size             The smallest, over the 2.5% and 97.5% quantiles of all of those
method                          One sentence
=============================== ==================================================================
"""

import json
from functools import partial
from pathlib import Path

import numpy as np
import support

import spatialcoda as sc

ANSWERS = Path(__file__).parent / "answers"
TRIANGULATIONS = Path(__file__).parent / "triangulations"
METALS = "cadmium + copper + lead + zinc"
STOMACHS = "crabs + fish + other + shrimps ~ log(mass)"


def reference(name):
    """The stored answer of a case."""
    return json.loads((ANSWERS / f"{name}.json").read_text(encoding="utf-8"))


def stored_field(name, build):
    """A Matérn field on the mesh of that name. `build` makes the mesh if none is stored."""
    path = TRIANGULATIONS / f"{name}.json"
    if not path.exists():
        mesh = build()
        record = {
            "vertices": mesh.vertices.round(6).tolist(),
            "triangles": mesh.triangles.tolist(),
            "crs": None if mesh.crs is None else mesh.crs.to_string(),
        }
        path.write_text(json.dumps(record, separators=(",", ":")) + "\n", encoding="utf-8")
    return sc.Matern(sc.Mesh(**json.loads(path.read_text(encoding="utf-8"))))


def meuse():
    return sc.datasets.load_meuse().sites


def meuse_field():
    return stored_field("meuse", lambda: sc.build_mesh(meuse(), max_edge=(400, 1200)))


def thirty_sites(kind):
    sites = meuse().sample(30, random_state=0)
    return sc.Model.of_type(kind, f"{METALS} ~ 1", sites, field=meuse_field())


def twenty_sites(kind):
    sites = meuse().sample(20, random_state=3)
    return sc.Model.of_type(kind, f"{METALS} ~ dist", sites, field=meuse_field())


def three_effects():
    sites = meuse()
    field = stored_field("meuse-fine", lambda: sc.build_mesh(sites, max_edge=300))
    effects = [
        sc.Replicated(field, over="parts"),
        sc.Replicated(sc.RW2("elev")),
        sc.Shared(sc.IID("ffreq")),
    ]
    return sc.Model("cadmium + lead + zinc ~ dist", sites, effects=effects)


def two_modes():
    sites = support.simulate(60, family="dirichlet", seed=5)
    field = stored_field("square", lambda: support.coarse_field().mesh)
    return sc.Model.of_type("VI", "a + b + c ~ u", sites, field=field, family="dirichlet")


def grouper(family=None):
    sites = sc.read_sites(support.shared("data/grouper.csv"))
    field = stored_field("grouper", lambda: sc.build_mesh(sites, max_edge=(70_000, 200_000)))
    family = family or support.at_the_smallest_share(sites[["crabs", "fish", "other", "shrimps"]])
    return sc.Model.of_type(
        "VIII", STOMACHS, sites, field=field, family=family, coefficient_prior="vague"
    )


def petrel():
    sites = sc.read_sites(support.shared("data/petrel.csv"))
    field = stored_field("petrel", lambda: sc.build_mesh(sites, max_edge=(70_000, 200_000)))
    formula = "mud + sand + gravel ~ bathy + dist + slope"
    family = support.at_the_smallest_share(sites[["mud", "sand", "gravel"]])
    return sc.Model.of_type("III", formula, sites, field=field, family=family)


def factors():
    """The ten commonest mites, and the rest pooled."""
    cores = sc.read_sites(support.shared("data/mite.csv"))
    taxa = list(cores.iloc[:, 7:42].sum().sort_values(ascending=False).index)
    cores["rest"] = cores[taxa[10:]].sum(axis=1)
    field = stored_field("mites", lambda: sc.build_mesh(cores, max_edge=(1.2, 3.5)))
    formula = " + ".join([*taxa[:10], "rest"]) + " ~ 1"
    effects = [sc.Factors(field, rank=2)]
    return sc.Model(formula, cores, family="dirichlet-multinomial", effects=effects)


def true_zeros():
    return grouper(sc.LNDM(zeros="absent"))


def censored():
    """About 30% of cadmium and 10% of lead lie below their limits."""
    sites = meuse().sample(60, random_state=1)
    limits = {"cadmium": 1.25, "lead": 55.0}
    for part, limit in limits.items():
        sites[part] = np.where(sites[part] < limit, 0.0, sites[part])
    family = sc.LNDM(zeros="censor", detection_limits=limits)
    formula = "cadmium + lead + zinc ~ dist"
    return sc.Model.of_type("VIII", formula, sites, field=meuse_field(), family=family)


def smooth():
    sites = meuse().sample(60, random_state=2)
    formula = "cadmium + lead + zinc ~ s(dist, elev, C(ffreq))"
    return sc.Model.of_type("VIII", formula, sites, field=meuse_field())


CASES = {
    "collapsed": partial(thirty_sites, "IV"),
    "small-iii": partial(thirty_sites, "III"),
    "small-v": partial(thirty_sites, "V"),
    "small-viii": partial(thirty_sites, "VIII"),
    "twenty-i": partial(twenty_sites, "I"),
    "twenty-vi": partial(twenty_sites, "VI"),
    "twenty-vii": partial(twenty_sites, "VII"),
    "three-effects": three_effects,
    "two-modes": two_modes,
    "grouper": grouper,
    "petrel": petrel,
    "factors": factors,
    "true-zeros": true_zeros,
    "censored": censored,
    "smooth": smooth,
}
