"""The simulated problems that the benchmarks share."""

import os
import platform
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from scipy import linalg, optimize, special
from scipy.spatial.distance import cdist

import spatialcoda as sc
from spatialcoda.linalg import Pattern

try:
    from spatialcoda.linalg import Cholesky
except ImportError:
    # against_release.py also runs these problems with earlier commits.
    from spatialcoda.linalg import Factor as Cholesky

SHARED = Path(os.environ.get("SPATIALCODA_SHARED", Path(__file__).parents[2] / "shared"))
RANGE_PRIOR = sc.PCRange(0.25, 0.5)
ARABIDOPSIS = "gc1 + gc2 + gc3 + gc4 ~ scale(bio1) + scale(bio12)"
TYPES = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII"]


def arabidopsis():
    """The sites, and the field with the paper's mesh and priors."""
    folder = SHARED / "data" / "arabidopsis"
    mesh = sc.Mesh(
        *(pd.read_csv(folder / f"mesh_{name}.csv") for name in ("vertices", "triangles"))
    )
    sites = sc.datasets.fetch_arabidopsis(folder / "ath_accessions.csv")
    return sites, sc.Matern(mesh, range=sc.PCRange(221254.538404, 0.25))


def mites(parts):
    """The left side of a formula, and the cores. The rarest taxa are pooled, down to `parts`."""
    sites = pd.read_csv(SHARED / "data/mite.csv", keep_default_na=False)
    taxa = list(sites.iloc[:, 7:].sum().sort_values(ascending=False).index)
    sites["rest"] = sites[taxa[parts - 1 :]].sum(axis=1)
    return " + ".join([*taxa[: parts - 1], "rest"]), sites


def square_mesh(vertices):
    """About this many vertices, on the unit square and a buffer of one range."""
    edge = 1.45 / np.sqrt(vertices)
    for _ in range(3):
        mesh = sc.build_mesh(
            boundary=shapely.box(0, 0, 1, 1), max_edge=(edge, 3 * edge), offset=(0, 0.25)
        )
        edge *= np.sqrt(len(mesh.vertices) / vertices)
    return mesh


def matern_precision(mesh, field_range):
    mass, square = mesh.mass(), 8 / field_range**2
    root = square * mass + mesh.stiffness()
    return root @ mass.power(-1) @ root / (4 * np.pi * square)


def simulate(count, mesh, parts=4, family="lndm", seed=0):
    """Type VIII: range 0.25, sd 1, σ² = 0.5, 0.4, 0.3, γ = 0.1, and two covariates.

    Returns the formula, the sites, the true coefficients and the true mean shares.
    """
    rng = np.random.default_rng(seed)
    xy, covariates = rng.random((count, 2)), rng.normal(size=(count, 2))
    precision = matern_precision(mesh, 0.25)
    pattern = Pattern.of(precision)
    fields = mesh.projector(xy) @ Cholesky(pattern, pattern.values(precision)).draw(parts - 1, rng)
    coefficients = 0.5 * rng.normal(size=(parts - 1, 3))
    eta = np.column_stack([np.ones(count), covariates]) @ coefficients.T + fields
    if family == "lndm":
        own = np.sqrt(np.resize([0.5, 0.4, 0.3], parts - 1)) * rng.normal(size=eta.shape)
        shares = sc.alr_inverse(eta + own + np.sqrt(0.1) * rng.normal(size=(count, 1)))
    else:
        shares = np.maximum(sc.dirichlet_sample(20 * sc.alr_inverse(eta), rng=rng), 1e-300)
    names = [f"p{k + 1}" for k in range(parts)]
    columns = dict(zip([*names, "u", "v"], [*shares.T, *covariates.T], strict=True))
    sites = geopandas.GeoDataFrame(columns, geometry=shapely.points(xy))
    return f"{' + '.join(names)} ~ u + v", sites, coefficients, sc.alr_inverse(eta)


def type_viii(formula, sites, mesh, family="lndm"):
    """On a copy of the mesh, so that no symbolic work is left from an earlier fit."""
    field = sc.Matern(sc.Mesh(mesh.vertices, mesh.triangles), range=RANGE_PRIOR)
    last = formula.partition("~")[0].split()[-1]
    likelihood = sc.LNDM(reference=last) if family == "lndm" else sc.Dirichlet(reference=last)
    return sc.Model.of_type("VIII", formula, sites, field=field, family=likelihood)


def kriging(values, places, new_places, design, new_design):
    """Dense, with an exponential variogram and a nugget by L-BFGS on the profile likelihood.

    Returns the mean and sd of new observations.
    """
    distances, count = cdist(places, places), len(values)

    def solved(logs):
        kernel = np.exp(-distances / np.exp(logs[0])) + np.exp(logs[1]) * np.eye(count)
        root = linalg.cholesky(kernel, lower=True, check_finite=False)
        white = linalg.solve_triangular(root, np.column_stack([design, values]), lower=True)
        slopes = np.linalg.lstsq(white[:, :-1], white[:, -1])[0]
        return root, white[:, :-1], slopes, white[:, -1] - white[:, :-1] @ slopes

    def deviance(logs):
        root, _, _, residual = solved(logs)
        return count * np.log(residual @ residual) + 2 * np.log(np.diag(root)).sum()

    start = np.log([np.median(distances) / 3, 0.5])
    logs = optimize.minimize(deviance, start, method="L-BFGS-B", bounds=start[:, None] + [-7, 5]).x
    root, white, slopes, residual = solved(logs)
    cross = linalg.solve_triangular(
        root, np.exp(-cdist(places, new_places) / np.exp(logs[0])), lower=True
    )
    rest = new_design - cross.T @ white
    variance = (
        1
        + np.exp(logs[1])
        - (cross**2).sum(axis=0)
        + (rest @ np.linalg.inv(white.T @ white) * rest).sum(axis=1)
    )
    return new_design @ slopes + cross.T @ residual, np.sqrt(
        variance * (residual @ residual) / count
    )


def survey():
    """300 sites and 7 parts, with a range of a tenth of the side: the formula, and the sites."""
    rng = np.random.default_rng(0)
    xy = rng.random((300, 2))
    scaled = np.maximum(cdist(xy, xy) * 8**0.5 / 0.1, 1e-9)
    root = np.linalg.cholesky(scaled * special.k1(scaled) + 1e-9 * np.eye(300))
    parts = pd.DataFrame(
        np.exp(root @ rng.normal(size=(300, 7)) + 0.4 * rng.normal(size=(300, 7)))
    ).add_prefix("p")
    return f"{' + '.join(parts)} ~ u", parts.assign(x=xy[:, 0], y=xy[:, 1], u=rng.normal(size=300))


def warm_up():
    """Import everything and compile the kernels, as the peer's compilation is not timed either."""
    mesh = square_mesh(200)
    type_viii(*simulate(100, mesh)[:2], mesh).fit().predict()
    formula, sites, *_ = simulate(20, mesh, family="dirichlet")
    type_viii(formula, sites, mesh, "dirichlet").fit(integration="mode")


def timed(work, repeats=1):
    """The shortest time in seconds, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_new_process(function, *arguments):
    """The result, and that process's peak memory in GB. Needs Linux."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function, *arguments):
    result = function(*arguments)
    status = Path("/proc/self/status").read_text()
    return result, int(status.partition("VmHWM:")[2].split()[0]) / 1e6


def describe_machine():
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
