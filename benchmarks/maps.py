"""CPU times of predicting and drawing, against an earlier commit: maps.py COMMIT [PROBLEM...].

The earlier commit fits each model, so that both work from the same saved posterior.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely

import spatialcoda as sc

SHARED = Path(os.environ.get("SPATIALCODA_SHARED", Path(__file__).resolve().parents[2] / "shared"))
# New points lie about this many degrees from the Petrel's sites.
SCATTER = 0.05


def petrel_sites():
    return sc.read_sites(SHARED / "data/petrel.csv")


def petrel():
    return sc.Model.of_type("VIII", "mud + sand + gravel ~ bathy + dist + slope", petrel_sites())


def election():
    table = pd.read_csv(SHARED / "data/election.csv")
    table = geopandas.GeoDataFrame(table, geometry=shapely.from_wkt(table.geometry))
    formula = f"{' + '.join(table.columns[1:10])} ~ 1"
    return sc.Model.of_type("VIII", formula, table, field=sc.BYM2())


def predicting(fit, count):
    rng = np.random.default_rng(0)
    rows = petrel_sites().sample(count, replace=True, random_state=rng, ignore_index=True)
    xy = shapely.get_coordinates(rows.geometry) + rng.normal(0, SCATTER, (count, 2))
    rows = rows.set_geometry(shapely.points(xy), crs=rows.crs)
    fit.predict(rows[:100])
    return lambda: fit.predict(rows)


def drawing(fit):
    fit.plot_coefficients().savefig("warm-up.png")
    return lambda: fit.plot_maps().savefig("maps.png")


PROBLEMS = {
    "points": (petrel, lambda fit: predicting(fit, 250_000)),
    "polygons": (election, drawing),
}


def measure(name):
    warnings.simplefilter("ignore")
    model, prepare = PROBLEMS[name]
    saved = Path(f"{model.__name__}.fit")
    if not saved.exists():
        model().fit().save(saved)
    work = prepare(sc.load(saved))
    start = time.process_time()
    work()
    print(time.process_time() - start)


def seconds(name, source, scratch):
    path = f"{source}{os.pathsep}{Path(__file__).resolve().parent}"
    settings = os.environ | {"PYTHONPATH": path, "MPLBACKEND": "agg"}
    command = [sys.executable, "-c", f"import maps; maps.measure({name!r})"]
    return float(subprocess.check_output(command, env=settings, cwd=scratch))


if __name__ == "__main__":
    root = Path(__file__).resolve().parents[1]
    with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as scratch:
        archive = subprocess.check_output(["git", "archive", sys.argv[1]], cwd=root)
        subprocess.run(["tar", "x", "-C", old], input=archive, check=True)
        for name in sys.argv[2:] or PROBLEMS:
            before, now = (seconds(name, source, scratch) for source in (old, root))
            print(
                f"{name}: {now:.2f} s, and {before:.2f} s before: {before / now:.1f}×", flush=True
            )
