import matplotlib
import pandas as pd
import pytest
from support import ARABIDOPSIS, shared

import spatialcoda as sc

matplotlib.use("agg")


@pytest.fixture(scope="session")
def arabidopsis():
    """The sites, and the field with the paper's mesh and priors."""
    sites = sc.datasets.fetch_arabidopsis(shared("data/arabidopsis/ath_accessions.csv"))
    vertices, triangles = (
        pd.read_csv(shared(f"data/arabidopsis/mesh_{name}.csv"))
        for name in ("vertices", "triangles")
    )
    mesh = sc.Mesh(vertices, triangles, crs=3035)
    return sites, sc.Matern(mesh, range=sc.PCRange(221254.538404, 0.25), sd=sc.PCSd(1, 0.01))


@pytest.fixture(scope="session")
def arabidopsis_fits(arabidopsis):
    return sc.fit_types(ARABIDOPSIS, arabidopsis[0], field=arabidopsis[1])


@pytest.fixture(scope="session")
def meuse():
    return sc.datasets.load_meuse()


@pytest.fixture(scope="session")
def meuse_fit(meuse):
    field = sc.Matern(sc.build_mesh(meuse.sites, boundary=meuse.boundary, max_edge=350))
    formula = "cadmium + copper + lead + zinc ~ scale(dist) + C(soil)"
    return sc.Model.of_type("VIII", formula, meuse.sites, field=field).fit()


@pytest.fixture(scope="session")
def cluster():
    from dask.distributed import Client

    options = {"host": "127.0.0.1", "dashboard_address": None, "set_as_default": False}
    with Client(n_workers=2, threads_per_worker=1, **options) as client:
        yield client
