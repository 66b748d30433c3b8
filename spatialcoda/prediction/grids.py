"""A raster's cells and its boundary."""

from typing import Any

import numpy as np
import shapely
import xarray as xr
from shapely import affinity

from meshes import coordinates, outline
from spatialcoda.io.layers import regular
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.runtime.errors import DataError, recording


def _region(boundary: Any, crs: Any) -> shapely.Geometry:
    source = coordinates.crs_of(boundary)
    coordinates.report_reprojection("the boundary", source, crs)
    shapes = outline.made_valid(outline.boundary_shapes(boundary))
    return shapely.union_all(outline.made_valid(coordinates.reproject_shapes(shapes, source, crs)))


def _region_on(boundary: Any, crs: Any, y: np.ndarray, x: np.ndarray) -> bytes:
    """The boundary in the raster's CRS and its convention for longitudes."""
    region = _region(boundary, crs)
    if crs is not None and crs.is_geographic:
        region = shapely.union_all([affinity.translate(region, turn) for turn in (-360, 0, 360)])
    cells = shapely.box(x.min(), y.min(), x.max(), y.max()).convex_hull
    if not region.intersects(cells):
        raise DataError("The boundary covers no cell of the raster. Check their CRS and unit.")
    return region.wkb


def _regular_grid(fitted: FittedModel, resolution: Any, boundary: Any) -> xr.DataArray:
    """Square cells over the boundary, or else over the sites, in the mesh's CRS."""
    if not 0 < resolution < np.inf:
        raise DataError(f"resolution={resolution} must be a positive length.")
    meshes = [mesh for effect in fitted.model.effects for mesh in effect.structure.meshes()]
    sites = fitted.survey.rows
    crs = (meshes[0].crs if meshes else None) or sites.crs or coordinates.crs_of(boundary)
    whole_globe = False
    if crs is not None and crs.is_geographic:
        degrees = sites.coordinates(crs)
        whole_globe = coordinates.too_wide(degrees) or (
            bool(meshes) and np.ptp(degrees[:, 0]) > 180
        )
        if not (whole_globe or meshes):
            crs = coordinates.local_crs(degrees)
        else:
            # Degrees, or else metres at the equator; and a whole number of cells from pole to pole.
            size = resolution if resolution <= 45 else np.degrees(resolution / coordinates.RADIUS)
            resolution = 90 / max(round(90 / size), 1)
    if boundary is None and whole_globe:
        bounds = np.array([[-180.0, -90], [180, 90]])
    elif boundary is None:
        xy = sites.coordinates(crs)
        xy = xy[np.isfinite(xy).all(axis=1)]
        xy = xy[~coordinates.remote(xy)]
        bounds = np.array([xy.min(axis=0), xy.max(axis=0)])
    else:
        with recording(silent=True):
            bounds = np.reshape(_region(boundary, crs).bounds, (2, 2))
    first = np.floor(bounds[0] / resolution + 1e-9)
    counts = np.maximum(np.ceil(bounds[1] / resolution - 1e-9) - first, 1)
    if counts.prod() > 50_000_000:
        raise DataError(
            f"resolution={resolution} gives {counts.prod():.2g} cells on an area "
            f"{np.ptp(bounds, axis=0).max():.4g} across; the limit is 5e+07. "
            + coordinates.unit_hint(sites.crs)
        )
    x, y = (
        (start + np.arange(count) + 0.5) * resolution
        for start, count in zip(first, counts, strict=True)
    )
    grid = xr.DataArray(np.broadcast_to(False, (len(y), len(x))), {"y": y[::-1], "x": x})
    return regular("resolution", grid, crs, (resolution, -resolution))
