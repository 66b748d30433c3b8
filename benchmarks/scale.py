"""How time and memory grow, against yardsticks from the same run. Arguments pick studies."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import problems
import shapely
from problems import in_new_process, simulate, square_mesh, timed, type_viii
from scipy import sparse
from scipy.linalg.blas import dgemm

import spatialcoda as sc
from spatialcoda.data.table import Table
from spatialcoda.inference.routing import solver_for
from spatialcoda.linalg import Cholesky, Pattern
from spatialcoda.runtime import threads as parallel
from spatialcoda.runtime.threads import single_threaded_blas


def fit_seconds(count, vertices, parts=4, repeats=2):
    problems.warm_up()
    mesh = square_mesh(vertices)
    formula, sites, *_ = simulate(count, mesh, parts)
    return timed(lambda: type_viii(formula, sites, mesh).fit().criteria, repeats)[0]


def factor_rate():
    with single_threaded_blas():
        square = np.ones((1000, 1000), order="F")
        peak = 2e9 / timed(lambda: dgemm(1, square, square), 5)[0]
        for vertices, width in [(1900, 1), (9900, 1), (100_000, 1), (1900, 12)]:
            precision = problems.matern_precision(square_mesh(vertices), 0.25)
            precision = sparse.kron(precision, np.eye(width) + 0.1, "csr")
            pattern = Pattern.of(precision)
            seconds = timed(partial(Cholesky, pattern, pattern.values(precision)), 4)[0]
            rate = pattern.analysis.flops / seconds
            print(f"factor of {vertices} × {width}: {seconds:.3g} s, {rate / peak:.0%} of dgemm")


def growth():
    base, large = fit_seconds(2000, 1900), fit_seconds(20_000, 9900)
    print(f"ten times the sites: {fit_seconds(20_000, 1900) / base:.1f}× from 2,000")
    print(f"ten times the sites: {fit_seconds(200_000, 9900, repeats=1) / large:.1f}× from 20,000")
    print(f"ten times the vertices: {fit_seconds(2000, 19_000) / base:.1f}×")


def million_sites():
    seconds, peak = in_new_process(fit_seconds, 1_000_000, 100_000, 4, 1)
    print(f"1,000,000 sites on 100,000 vertices: {seconds:.0f} s, {peak:.1f} GB")


def fitted():
    mesh = square_mesh(1900)
    return type_viii(*simulate(2000, mesh)[:2], mesh).fit()


def million_cells():
    fit, rng = fitted(), np.random.default_rng(0)
    xy = (np.indices((1000, 1000)).reshape(2, -1).T + 0.5) / 1000
    cells = geopandas.GeoDataFrame(
        rng.normal(size=(len(xy), 2)), columns=["u", "v"], geometry=shapely.points(xy)
    )
    ours, predicted = timed(lambda: fit.predict(cells))
    # The yardstick gets its draws for free, and is timed on every fiftieth cell.
    some, predictor = cells[::50], fit.fitted
    rows = predictor.intake.rows(Table.of(some))
    state = solver_for(predictor.latent).solve(predictor.theta)
    coefficients, nodes = state.draw(1000, rng)
    coefficients, projector = (
        (predictor.latent.selection @ coefficients).reshape(3, -1),
        rows.projector,
    )

    def by_draws():
        for block in parallel.blocks(len(some), 500):
            eta = rows.covariates[block] @ coefficients + projector[block] @ nodes.reshape(
                len(nodes), -1
            )
            parts = np.exp(np.pad(eta.reshape(-1, 3, 1000), [(0, 0), (0, 1), (0, 0)]))
            summarise(parts / parts.sum(axis=1, keepdims=True))

    theirs = 50 * timed(by_draws)[0]
    check = cells[::10_007]
    draws = fit.sample(100_000, check, rng=1)["shares"].to_numpy().transpose(1, 2, 0)
    truth, own = summarise(draws), predicted.iloc[::10_007, :20].to_numpy().reshape(-1, 4, 5)
    errors = [
        np.sqrt(((x - truth) ** 2).mean(axis=(0, 1))).round(4)
        for x in (own, summarise(draws[..., :1000]))
    ]
    print(f"a million cells: {ours:.1f} s, {theirs / ours:.0f}× faster than 1,000 draws")
    print(f"  errors in mean, sd and three quantiles: {errors[0]}, against {errors[1]}")


def summarise(draws):
    quantiles = np.quantile(draws, [0.025, 0.5, 0.975], axis=-1)
    return np.stack([draws.mean(axis=-1), draws.std(axis=-1), *quantiles], axis=-1)


def write_raster():
    raster = fitted().predict_raster(
        {"u": 0.0, "v": 0.0}, resolution=1 / 2000, boundary=shapely.box(0, 0, 1, 1)
    )
    with tempfile.TemporaryDirectory() as folder:
        raster.rio.to_raster(Path(folder, "shares.tif"))
    return dict(raster.sizes)


def raster():
    seconds, (sizes, peak) = timed(lambda: in_new_process(write_raster))
    print(f"fitting, and writing a raster of {sizes}: {seconds:.0f} s, {peak:.2f} GB")


def meshing():
    sites = np.random.default_rng(0).random((20_000, 2))

    def work():
        mesh = sc.build_mesh(sites, max_edge=0.0058)
        return mesh.mass(), mesh.stiffness()

    seconds, (mass, _) = timed(work, 2)
    print(f"a mesh of {mass.shape[0]:,} vertices with its matrices: {seconds:.1f} s")
    flat, plane = timed(lambda: sc.build_mesh(sites, max_edge=0.0093), 2)
    globe = geopandas.GeoSeries(shapely.points(sites * [360, 180] - [180, 90]), crs=4326)
    seconds, sphere = timed(lambda: sc.build_mesh(globe, max_edge=170e3), 2)
    print(f"{sphere}: {seconds / flat:.1f}× the time of {plane}")


def start_up():
    def seconds(*arguments):
        return timed(
            lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), 5
        )[0]

    base = seconds("-c", "import geopandas")
    print(f"import spatialcoda: {seconds('-c', 'import spatialcoda') / base:.2f}× import geopandas")
    print(f"  with Model loaded: {seconds('-c', 'from spatialcoda import Model') / base:.2f}×")
    print(f"spatialcoda --help: {seconds('-m', 'spatialcoda', '--help'):.2f} s")


def real_data():
    tills = pd.read_csv(problems.SHARED / "data/dirichletreg/GlacialTills.csv")
    formula = f"{' + '.join(tills.columns[-5:-1])} ~ I(Pcount / 100)"
    family = sc.Dirichlet("alpha", zeros="shrink")
    seconds = timed(lambda: sc.Model(formula, tills, family=family).fit().criteria, 3)[0]
    print(f"glacial tills: {seconds:.3f} s")
    sites, field = problems.arabidopsis()
    model = sc.Model.of_type("VIII", problems.ARABIDOPSIS, sites, field=field, family="dirichlet")
    print(f"Arabidopsis, Dirichlet Type VIII: {timed(model.fit)[0]:.1f} s")


STUDIES = [
    factor_rate,
    growth,
    million_cells,
    raster,
    meshing,
    start_up,
    real_data,
    million_sites,
]

if __name__ == "__main__":
    print(problems.describe_machine())
    problems.warm_up()
    for study in STUDIES:
        if study.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            study()
