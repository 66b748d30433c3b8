"""Mesh seeded random outlines and sites: fuzz_meshes.py FIRST_SEED LAST_SEED."""

import sys
import warnings

import numpy as np
import shapely

from meshes import MeshError, build_mesh


def outline(rng):
    ring = rng.random((rng.integers(3, 14), 2))
    kind = rng.integers(6)
    if kind == 1:
        ring = ring.round(1)
    if kind == 2:
        ring[:, 1] *= 10.0 ** -rng.integers(1, 7)
    if kind == 3:
        ring = np.repeat(ring, 2, axis=0) + rng.normal(
            size=(2 * len(ring), 2)
        ) * 10.0 ** -rng.integers(5, 15)
    if kind == 4:
        gap = 10.0 ** -rng.integers(3, 14)
        return [shapely.box(0, 0, 0.5, 1), shapely.box(0.5 + gap, rng.random(), 1, 1 + gap)]
    holes = [np.vstack([ring[0], rng.random((2, 2))])] if kind == 5 else []
    return [shapely.Polygon(ring, holes)]


def attempt(seed):
    rng = np.random.default_rng(seed)
    scale = 10.0 ** rng.integers(-3, 7)
    shift = scale * rng.choice([0, 1000])
    shapes = shapely.transform(outline(rng), lambda xy: xy * scale + shift)
    sites = rng.random((rng.integers(2, 30), 2)).round(rng.choice([1, 12])) * scale + shift
    sites, shapes = [(sites, None), (None, shapes), (sites, shapes)][rng.integers(3)]
    offset = [0, 0, None, (0, 0.2 * scale), (0.1 * scale, 0)][rng.integers(5)]
    options = {"min_angle": rng.choice([0, 21, 33]), "cutoff": [None, 0][rng.integers(2)]}
    try:
        mesh = build_mesh(sites, boundary=shapes, offset=offset, max_edge=scale / 6, **options)
    except MeshError as error:
        assert any(cause in str(error) for cause in ("no area", "No site lies", "one place")), error
        return
    assert np.isfinite(mesh.stiffness().data).all()
    if sites is not None:
        assert np.allclose(mesh.projector(sites).sum(axis=1), 1)
    elif offset == 0:
        assert (
            abs(
                mesh.mass().sum()
                - shapely.union_all(shapely.make_valid(shapes, method="structure")).area
            )
            < 1e-8 * scale**2
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for seed in range(*map(int, sys.argv[1:])):
        print(seed, flush=True)
        attempt(seed)
