"""Real surveys at full size, from the file to the criteria: surveys.py [CASE or SWEEP...].

A case times a default fit with one awkward feature against the same fit without it, each in a new
process. A sweep grows one size of a simulated survey, and shows each fit's route.
"""

import sys
import warnings
from functools import partial

import numpy as np
import problems

import spatialcoda as sc

DATA = problems.SHARED / "data"
METALS = ["As", "Cr", "Cu", "Ni", "Zn", "Pb", "Hg"]
AGES = [f"a{age}" for age in range(1, 16)]
MEUSE = ["cadmium", "copper", "lead", "zinc"]


def type_viii(parts, terms, sites, **options):
    return sc.Model.of_type("VIII", f"{' + '.join(parts)} ~ {terms}", sites, **options).fit()


def geochemistry(zeros):
    sites = sc.read_sites(DATA / "geochemistry.csv")
    return type_viii(METALS, "medium", sites, family=sc.LNDM(zeros=zeros))


def pollock(terms):
    hauls = sc.read_sites(DATA / "pollock.csv.gz")
    return type_viii(AGES, terms, hauls[hauls[AGES].sum(axis=1) > 0])


def censored_hauls(share):
    """250 hauls, with this share of two ages censored."""
    hauls, ages = sc.read_sites(DATA / "pollock.csv.gz"), AGES[3:8]
    hauls = hauls[(hauls.year == 2015) & (hauls[ages] > 0).all(axis=1)].sample(250, random_state=0)
    limits = {age: hauls[age].quantile(share) for age in ("a4", "a8")}
    hauls = hauls.assign(**{age: hauls[age].mask(hauls[age] < limits[age], 0) for age in limits})
    return type_viii(ages, "1", hauls, family=sc.LNDM(zeros="censor", detection_limits=limits))


def meuse_with_gaps(count):
    """On eight subsets, since chance decides on a second round, which nearly doubles a time."""
    meuse = sc.datasets.load_meuse().sites.astype(dict.fromkeys(MEUSE, float))
    for seed in range(8):
        sites, rng = meuse.sample(150, random_state=seed), np.random.default_rng(seed)
        for row in rng.permutation(sites.index)[:count]:
            sites.loc[row, rng.choice(MEUSE)] = np.nan
        fit = type_viii(MEUSE, "dist", sites)
    return fit


def eight_types(rows):
    """On four subsets, since one outlying row can add a refit to either size."""
    for seed in range(4):
        sites = sc.datasets.load_meuse().sites.sample(rows, random_state=seed)
        fits = sc.fit_types(f"{' + '.join(MEUSE)} ~ dist", sites)
    return fits["VIII"]


def simulated(parts):
    mesh = problems.square_mesh(1900)
    return problems.type_viii(*problems.simulate(2000, mesh, parts)[:2], mesh).fit()


# Each case has the fit, the work that it is timed against, and the ratio that it should stay below.
CASES = {
    "censoring": (partial(geochemistry, "censor"), partial(geochemistry, "replace"), 12),
    "censored-hauls": (partial(censored_hauls, 0.66), partial(censored_hauls, 0.6), 2),
    "years": (partial(pollock, "C(year)"), partial(pollock, "1"), 4),
    "one-gap": (partial(meuse_with_gaps, 1), partial(meuse_with_gaps, 0), 1.5),
    "fifty-gaps": (partial(meuse_with_gaps, 50), partial(meuse_with_gaps, 0), 4),
    "thirty-rows": (partial(eight_types, 30), partial(eight_types, 150), 1.5),
    "eighteen-parts": (partial(simulated, 18), partial(simulated, 4), 5),
}


def variant(rows=600, parts=4, terms=2, gaps=0, censored=0.0, family="lndm"):
    """A simulated model of Type VIII, on 1,200 vertices."""
    mesh, rng = problems.square_mesh(1200), np.random.default_rng(0)
    formula, sites, *_ = problems.simulate(rows, mesh, parts, family)
    names = list(sites.columns[:parts])
    extra = {f"w{number}": rng.normal(size=rows) for number in range(terms - 2)}
    shares = sites[names].to_numpy(copy=True)
    shares[np.arange(gaps), rng.integers(parts, size=gaps)] = np.nan
    if censored:
        limits = np.append(np.quantile(shares[:, :2], censored, axis=0), np.full(parts - 2, 1e-99))
        shares[shares < limits] = 0
        family = sc.LNDM(zeros="censor", detection_limits=limits)
    sites = sites.assign(**extra, **dict(zip(names, shares.T, strict=True)))
    field = sc.Matern(mesh, range=problems.RANGE_PRIOR)
    formula = " + ".join([formula, *extra])
    return sc.Model.of_type("VIII", formula, sites, field=field, family=family)


SWEEPS = {
    "rows": [{"rows": rows} for rows in (30, 55, 60, 100, 230, 260, 1000, 3000)],
    "dirichlet-rows": [
        {"rows": rows, "family": "dirichlet"} for rows in (30, 100, 200, 300, 350, 500, 1000)
    ],
    "parts": [{"parts": parts} for parts in (3, 8, 16, 24, 30, 31, 40)],
    "terms": [{"terms": terms} for terms in (2, 10, 39, 41, 100, 200)],
    "gaps": [{"gaps": gaps} for gaps in (0, 1, 15, 60, 120, 160, 200, 500)],
    "censored": [{"censored": share} for share in (0, 0.001, 0.02, 0.05, 0.12, 0.18, 0.21, 0.5)],
}


def measured(work):
    """The seconds that the work takes, and the errors of its integration."""
    warnings.simplefilter("ignore")
    problems.warm_up()
    seconds, fit = problems.timed(work)
    return seconds, fit and fit.integration


def run_case(name):
    work, plain_work, target = CASES[name]
    (seconds, errors), peak = problems.in_new_process(measured, work)
    (plain_seconds, _), _ = problems.in_new_process(measured, plain_work)
    print(
        f"{name}: {seconds:.1f} s against {plain_seconds:.1f} s, {seconds / plain_seconds:.1f} "
        f"times (target {target}); {peak:.2f} GB; errors of {errors['lcpo_error']:.4f} in "
        f"lcpo_joint and {errors['mean_error']:.3f} sd in the means",
        flush=True,
    )


def run_sweep(name):
    warnings.simplefilter("ignore")
    problems.warm_up()
    for options in SWEEPS[name]:
        model = variant(**options)
        seconds, fit = problems.timed(model.fit)
        print(f"{options}: {seconds:.1f} s; {fit.route}", flush=True)


if __name__ == "__main__":
    print(problems.describe_machine())
    for name in sys.argv[1:] or [*CASES, *SWEEPS]:
        (run_case if name in CASES else run_sweep)(name)
