import subprocess
import sys
from pathlib import Path

import geopandas
import numpy as np
import pytest
import shapely
from scipy.spatial import KDTree
from support import dense_field, expects, matern, shared

import spatialcoda as sc

SITES = np.random.default_rng(0).random((150, 2))


def angles(mesh):
    corners = mesh.vertices[mesh.triangles]
    first, second = corners[:, [1, 2, 0]] - corners, corners[:, [2, 0, 1]] - corners
    lengths = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
    return np.degrees(np.arccos((first * second).sum(axis=-1) / lengths))


def holds(mesh, points):
    return np.allclose(mesh.projector(points).sum(axis=1), 1)


def test_edges_angles_cutoff_and_buffer():
    mesh = sc.build_mesh(SITES, max_edge=(0.06, 0.2), cutoff=0.03, offset=(0.05, 0.3), min_angle=27)
    centres = mesh.vertices[mesh.triangles].mean(axis=1)
    inner = shapely.contains_xy(shapely.MultiPoint(SITES).convex_hull.buffer(0.05), *centres.T)
    assert mesh.longest_edges()[inner].max() <= 0.06 * 1.001 < mesh.longest_edges().max() <= 0.2001
    assert angles(mesh).min() > 26.99
    assert shapely.distance(mesh.outline(), shapely.points(SITES)).min() >= 0.35
    vertices = SITES[KDTree(mesh.vertices).query(SITES)[0] == 0]
    assert len(vertices) > 100 and KDTree(vertices).query(vertices, 2)[0][:, 1].min() > 0.0299


def test_matrices_and_projector_are_exact_for_linear_functions():
    mesh = sc.build_mesh(boundary=shapely.box(0, 0, 2, 1), max_edge=0.2, offset=0)
    plane = mesh.vertices @ [3, -4] + 1
    assert mesh.mass().sum() == pytest.approx(2)
    assert plane @ mesh.stiffness() @ plane == pytest.approx(25 * 2)
    np.testing.assert_allclose(mesh.projector(SITES) @ plane, SITES @ [3, -4] + 1, atol=1e-12)
    with pytest.warns(sc.SpatialCodaWarning, match="1 of 1 points lie outside"):
        assert mesh.projector([[5, 5]]).nnz == 0


def test_covariance_converges_to_the_matern():
    points = np.column_stack([np.linspace(0, 0.6, 7), np.zeros(7)])
    errors = []
    for edge in (0.2, 0.1, 0.05):
        area = shapely.Point(0.3, 0).buffer(0.5)
        mesh = sc.build_mesh(
            points, boundary=area, max_edge=(edge, 2 * edge), cutoff=0.01, offset=(0, 0.7)
        )
        exact = matern(np.abs(points[:, :1] - points[:, 0]), 0.5)
        errors.append(np.abs(dense_field(mesh, 0.5, points) - exact).mean())
    # The error falls like h² log h, which more than halves with each step.
    assert errors[1] < errors[0] / 2 and errors[2] < errors[1] / 2 and errors[2] < 0.01


@pytest.mark.parametrize(
    "sites",
    [
        np.outer(np.arange(20.0), [1, 2]),
        np.indices((9, 9)).reshape(2, -1).T,
        np.repeat(SITES[:5], 20, axis=0),
        np.vstack([SITES, SITES + 1e-12]),
        SITES[:2],
    ],
    ids=["line", "lattice", "repeated", "close", "two"],
)
@pytest.mark.parametrize("cutoff", [None, 0])
def test_awkward_sites_get_a_good_mesh(sites, cutoff):
    mesh = sc.build_mesh(sites, cutoff=cutoff)
    assert holds(mesh, sites) and angles(mesh).min() > 20.9 and len(mesh.vertices) < 4000


def test_unit_origin_and_order_do_not_change_the_mesh():
    first, second = sc.build_mesh(SITES), sc.build_mesh(SITES[::-1] * 1000 + 4e6)
    np.testing.assert_array_equal(first.triangles, second.triangles)
    np.testing.assert_allclose(first.vertices * 1000 + 4e6, second.vertices, rtol=0, atol=1e-6)


OUTLINES = {
    "bow tie": [shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])],
    "repeated vertex": [shapely.Polygon([(0, 0), (1, 0), (1, 0), (1, 1), (0, 1)])],
    "touching hole": [
        shapely.Polygon([(0, 0), (3, 1), (3, 4), (0, 3)], [[(1.5, 0.5), (2, 2), (1, 2)]])
    ],
    "adjoining": [shapely.box(0, 0, 1, 1), shapely.box(1, 0.3, 2, 1.7)],
    "wedge": [shapely.Polygon([(0, 0), (1, 0), (1, 1e-4)])],
    "island in a lake": [
        shapely.box(0, 0, 5, 5) - shapely.box(1, 1, 4, 4),
        shapely.box(2, 2, 3, 3),
    ],
}


@pytest.mark.parametrize("name", OUTLINES)
@expects("Repaired an invalid", "min_angle")
def test_area_is_the_repaired_outlines(name):
    mesh = sc.build_mesh(boundary=geopandas.GeoSeries(OUTLINES[name]), offset=0)
    # Corners snap to 2e-10 of the diameter, which is 2e-6 of the wedge's height.
    area = shapely.union_all(shapely.make_valid(OUTLINES[name])).area
    assert mesh.mass().sum() == pytest.approx(area, rel=3e-6)


@pytest.mark.parametrize("name", ["aegean_sea", "europe"])
@pytest.mark.slow
def test_real_outlines(name):
    outline = geopandas.read_file(shared(f"data/{name}.geojson")).to_crs(3035)
    mesh = sc.build_mesh(boundary=outline, offset=0)
    assert mesh.mass().sum() == pytest.approx(outline.make_valid().union_all().area, rel=1e-7)
    assert len(sc.build_mesh(boundary=outline).vertices) < 3000


def test_sites_just_outside_a_boundary_in_another_crs(arabidopsis):
    iberia = geopandas.read_file(shared("data/arabidopsis/iberia.geojson"))
    with pytest.warns(sc.SpatialCodaWarning) as caught:
        mesh = sc.build_mesh(arabidopsis[0], boundary=iberia, offset=0)
    assert "Reprojected the boundary" in str(caught[0].message)
    assert "3 sites lie outside" in str(caught[1].message)
    assert mesh.crs == "EPSG:3035" and holds(mesh, arabidopsis[0])


@expects("Reprojected")
def test_degrees_across_the_date_line():
    degrees = (SITES * [4, 2] + [178, -18] + 180) % 360 - 180
    sites = geopandas.GeoSeries(shapely.points(degrees), crs=4326)
    with pytest.warns(sc.SpatialCodaWarning, match="aeqd"):
        mesh = sc.build_mesh(sites, offset=0)
    # Four by two degrees at 17° south, less the corners that the hull cuts.
    assert 0.85 < mesh.mass().sum() / (4 * 106e3 * 2 * 111e3) < 1 and holds(mesh, sites)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_edge": 50}, "max_edge.*kilometres"),
        ({"min_angle": 40}, "min_angle"),
        ({"max_edge": -1}, "max_edge"),
        ({"max_edge": 0}, "max_edge"),
        ({"cutoff": np.nan}, "cutoff"),
        ({"offset": 1e12}, "offset"),
        ({"max_vertices": 50}, "max_vertices"),
        ({"boundary": shapely.LineString([(0, 0), (1, 1)])}, "no polygon"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(sc.MeshError, match=message):
        sc.build_mesh(SITES * 8e5, **options)


def test_a_mesh_from_elsewhere_is_checked_and_immutable():
    square = [[0, 0], [1, 0], [1, 1], [0, 1]]
    with pytest.raises(sc.MeshError, match="Subtract 1"):
        sc.Mesh(square, [[1, 2, 3], [1, 3, 4]])
    mesh = sc.Mesh(square, [[2, 1, 0], [0, 2, 3]])
    assert mesh.to_geodataframe().area.sum() == pytest.approx(mesh.mass().sum())
    with pytest.raises(AttributeError):
        mesh.crs = 4326
    with pytest.raises(ValueError, match="read-only"):
        mesh.vertices[0] = 1


def test_random_input_never_crashes_or_hangs():
    script = Path(__file__).with_name("fuzz_meshes.py")
    run = subprocess.run([sys.executable, script, "0", "150"], capture_output=True, timeout=600)
    assert run.returncode == 0, run.stdout[-300:] + run.stderr[-2000:]
