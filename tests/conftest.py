from unittest import mock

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
    """Workers in this process, so that no port is opened; tasks are still serialised."""
    import dask
    from dask.distributed import Client, LocalCluster

    # Dask starts an HTTP server for each node, even with no dashboard.
    with (
        mock.patch("distributed.node.ServerNode.start_http_server", no_http_server),
        dask.config.set({"distributed.scheduler.http.routes": []}),
        LocalCluster(
            n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None
        ) as own,
        Client(own, set_as_default=False) as client,
    ):
        yield client


def no_http_server(node, *_, **__):
    node.http_server, node.http_application = mock.MagicMock(port=0), mock.MagicMock()
