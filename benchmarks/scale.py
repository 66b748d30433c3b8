"""How time and memory grow, against yardsticks from the same run. Arguments pick studies."""

import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from unittest import mock

import geopandas
import numpy as np
import pandas as pd
import problems
import shapely
from problems import in_new_process, simulate, square_mesh, timed, type_viii
from scipy.sparse.linalg import splu

import spatialcoda as sc
from spatialcoda.data.table import Table
from spatialcoda.inference.posterior import choose_path
from spatialcoda.linalg import backends, kernels
from spatialcoda.runtime import threads as parallel


def fit_seconds(count, vertices, parts=4, repeats=2):
    problems.warm_up()
    mesh = square_mesh(vertices)
    formula, sites, *_ = simulate(count, mesh, parts)
    return timed(lambda: type_viii(formula, sites, mesh).fit().criteria, repeats)[0]


def limit():
    """The share of a fit, on one thread, that is factorisation and selected inversion."""
    for count, vertices in [(2000, 1900), (20_000, 9900)]:
        mesh, spent, calls = square_mesh(vertices), Counter(), Counter()
        formula, sites, *_ = simulate(count, mesh)

        def watched(name, function, spent=spent, calls=calls):
            def wrapper(*arguments):
                start = time.perf_counter()
                result = function(*arguments)
                spent[name] += time.perf_counter() - start
                calls[name] += 1
                return result

            return wrapper

        with (
            mock.patch.object(parallel, "_MOST_THREADS", 1),
            mock.patch.object(backends, "decompose", watched("factor", backends.decompose)),
            mock.patch.object(
                kernels, "selected_inverse", watched("inverse", kernels.selected_inverse)
            ),
        ):
            total = timed(type_viii(formula, sites, mesh).fit)[0]
        print(
            f"{count} sites: {calls['factor']} factorisations take {spent['factor'] / total:.0%}, "
            f"{calls['inverse']} selected inverses {spent['inverse'] / total:.0%}"
        )
    precision = problems.matern_precision(square_mesh(1900), 0.25).tocsc()
    unit = timed(lambda: splu(precision, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}), 9)[
        0
    ]
    print(
        f"2000 sites: a fit takes {fit_seconds(2000, 1900) / unit:.0f} SuperLU factorisations' time"
    )


def growth():
    base, large = fit_seconds(2000, 1900), fit_seconds(20_000, 9900)
    print(f"ten times the sites: {fit_seconds(20_000, 1900) / base:.1f}× from 2,000")
    print(f"ten times the sites: {fit_seconds(200_000, 9900, repeats=1) / large:.1f}× from 20,000")
    print(f"ten times the vertices: {fit_seconds(2000, 19_000) / base:.1f}×")
    print(f"18 parts against 4: {fit_seconds(2000, 1900, 18) / base:.1f}×")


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
    some, predictor = cells[::50], fit.predictor
    rows = predictor.rows(Table.of(some))
    state = choose_path(predictor.model).solve(predictor.posterior.mode)
    coefficients, nodes = state.draw(1000, rng)
    coefficients, projector = (
        (predictor.model.selection @ coefficients).reshape(3, -1),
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
    mites = pd.read_csv(problems.SHARED / "data/mite.csv", keep_default_na=False)
    species = mites.iloc[:, 7:].sum().sort_values(ascending=False).index
    mites["rest"] = mites[species[12:]].sum(axis=1)
    model = sc.Model.of_type(
        "VIII", f"{' + '.join(species[:12])} + rest ~ WatrCont", mites, family="multinomial"
    )
    print(f"mites, 13 parts, multinomial Type VIII: {timed(model.fit)[0]:.0f} s")


STUDIES = [limit, growth, million_cells, raster, meshing, start_up, real_data, million_sites]

if __name__ == "__main__":
    print(problems.describe_machine())
    problems.warm_up()
    for study in STUDIES:
        if study.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            study()
