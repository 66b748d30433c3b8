"""Data and dense algebra that the tests share."""

import os
import re
from functools import cache
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import special
from scipy.spatial.distance import cdist

import spatialcoda as sc

ARABIDOPSIS = "gc1 + gc2 + gc3 + gc4 ~ scale(bio1) + scale(bio12)"
FORMULA = "a + b + c ~ u"
PARTS = ["a", "b", "c"]
TYPES = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII"]
FAMILIES = ["lndm", "logistic-normal", "dirichlet", "multinomial", "dirichlet-multinomial"]
_SHARED = Path(os.environ.get("SPATIALCODA_SHARED", Path(__file__).parents[2] / "shared"))


def shared(name):
    """A file of the real data or exact answers, which are not part of the repository."""
    if not (_SHARED / name).exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not in {_SHARED}")
    return _SHARED / name


def expects(*phrases):
    """A mark for a test that may get warnings with these phrases. Any other of ours fails it."""
    pattern = "|".join(map(re.escape, phrases))
    return pytest.mark.filterwarnings(f"ignore:.*({pattern}):meshes.errors.SpatialCodaWarning")


def matern(distance, field_range):
    scaled = np.maximum(np.sqrt(8) * distance / field_range, 1e-12)
    return scaled * special.k1(scaled)


def with_parts(frame, coordinates, parts=PARTS):
    return frame.assign(**dict(zip(parts, sc.alr_inverse(coordinates).T, strict=True)))


def simulate(count=60, seed=0, family="lndm", field_sd=0.7):
    """Three parts at sites on the unit square, with a true Matérn field in each coordinate."""
    rng = np.random.default_rng(seed)
    xy = rng.random((count, 2))
    columns = {
        "u": rng.normal(size=count),
        "group": rng.choice(list("pqrs"), count),
        "year": rng.choice([2000, 2001, 2003, 2007], count),
    }
    frame = geopandas.GeoDataFrame(columns, geometry=geopandas.points_from_xy(*xy.T))
    root = np.linalg.cholesky(matern(cdist(xy, xy), 0.6) + 1e-9 * np.eye(count))
    eta = (
        [0.3, -0.2] + np.outer(frame.u, [0.5, -0.4]) + field_sd * root @ rng.normal(size=(count, 2))
    )
    if family in ("lndm", "logistic-normal"):
        errors = rng.normal(size=(count, 3)) * [0.4, 0.3, 0.3]
        return with_parts(frame, eta + errors[:, :2] - errors[:, 2:])
    values = sc.alr_inverse(eta)
    if "dirichlet" in family:
        values = sc.closure(rng.gamma(20 * values))
    if "multinomial" in family:
        values = rng.multinomial(40, values)
    return frame.assign(**dict(zip(PARTS, values.T, strict=True)))


def coarse_field():
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
    return sc.Matern(sc.build_mesh(corners, max_edge=(0.3, 0.6), offset=(0.02, 0.4)))


def statistic(prediction, name, labels=PARTS):
    return np.column_stack([prediction[f"{label}_{name}"] for label in labels])


def numbers(prediction):
    return pd.DataFrame(prediction).drop(columns="geometry", errors="ignore").to_numpy()


def dense_field(mesh, field_range, points):
    """A Q⁻¹ Aᵀ, from the formula for Q."""
    mass, stiffness, square = mesh.mass().toarray(), mesh.stiffness().toarray(), 8 / field_range**2
    root = square * mass + stiffness
    precision = root @ np.linalg.solve(mass, root) / (4 * np.pi * square)
    projector = mesh.projector(points).toarray()
    return projector @ np.linalg.solve(precision, projector.T)


def dense_noise(values):
    return np.diag([values["sigma2[a]"], values["sigma2[b]"]]) + values["gamma"]


def condition(prior, noise, seen):
    """The mean and variance of all rows' eta, and the log evidence, given the first rows."""
    size, width = seen.size, len(noise)
    total = prior[:size, :size] + np.kron(np.eye(len(seen)), noise)
    gain = np.linalg.solve(total, prior[:size]).T
    variance = np.diagonal(prior - gain @ prior[:size])
    misfit = seen.ravel() @ np.linalg.solve(total, seen.ravel())
    evidence = -(np.linalg.slogdet(2 * np.pi * total)[1] + misfit) / 2
    return (gain @ seen.ravel()).reshape(-1, width), variance.reshape(-1, width), evidence


@cache
def _lattice_field():
    """The root of a field with range 200 at 40 × 40 points, in a square of side 1,000."""
    xy = (np.indices((40, 40)).reshape(2, -1).T + 0.5) * 25
    return xy, np.linalg.cholesky(matern(cdist(xy, xy), 200) + 1e-9 * np.eye(len(xy)))


def over_shapes(kind, seed):
    """Rows that hold a field's means over 64 squares or 80 lines; and points, with the field."""
    rng, (xy, root) = np.random.default_rng(seed), _lattice_field()
    field = root @ rng.normal(size=len(xy))
    if kind == "squares":
        corners = np.indices((8, 8)).reshape(2, -1).T * 125
        shapes = shapely.box(*corners.T, *(corners + 125).T)
    else:
        starts = 25.0 * rng.integers(0, [25, 40], (80, 2)) + [0, 12.5]
        ends = np.stack([starts, starts + np.array([400, 0])], axis=1)
        shapes = shapely.linestrings(np.vstack([ends[:40], ends[40:, :, ::-1]]))
    holds = shapely.intersects_xy(shapes[:, None], *xy.T)
    logits = holds @ field / holds.sum(axis=1) + 0.1 * rng.normal(size=len(shapes))
    rows = geopandas.GeoDataFrame({"share": special.expit(logits)}, geometry=shapes)
    return rows, geopandas.GeoDataFrame(geometry=shapely.points(xy)), field


def at_the_smallest_share(parts):
    """Exact answers are for zeros that were replaced from each part's smallest share."""
    totals = parts.sum(axis=1).to_numpy()[:, None]
    return sc.LNDM(detection_limits=totals * (parts[parts > 0] / totals).min().to_numpy())
