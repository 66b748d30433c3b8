"""Loads real data to try the package on: one set ships with it, and one is downloaded."""

from dataclasses import dataclass
from pathlib import Path

import geopandas
import pandas as pd
import shapely

from spatialcoda.io.reader import place, read_sites
from spatialcoda.runtime.errors import DataError
from spatialcoda.runtime.hints import FilePath

__all__ = ["Meuse", "fetch_arabidopsis", "load_meuse"]

_MEUSE_CRS = 28992  # This is the Dutch national grid.
_ARABIDOPSIS_CRS = 3035  # This is Lambert's equal-area projection of Europe.
_ARABIDOPSIS_URL = (
    "https://raw.githubusercontent.com/inlabru-org/dirinla/"
    "88d9d4222ea4c34b4b57481a22325b2e28c4cc0a/supplementary_code/real_data/ath_accessions.csv"
)
_ARABIDOPSIS_HASH = "sha256:38cfe86da49a7603f78a7cd8f0238d7fa68273345aa82fb4f99d0f8e9fee2d23"


@dataclass(frozen=True)
class Meuse:
    """The three tables of the Meuse data.

    Attributes
    ----------
    sites : GeoDataFrame
        The soil samples, with their metals and covariates.
    grid : GeoDataFrame
        A prediction grid, with the covariates.
    boundary : GeoDataFrame
        The study area, as one polygon.
    """

    sites: geopandas.GeoDataFrame
    grid: geopandas.GeoDataFrame
    boundary: geopandas.GeoDataFrame


def load_meuse() -> Meuse:
    """Load four metals in the topsoil of a Dutch flood plain, from the R package sp (GPL ≥ 2).

    The samples are by Ruud van Rijn and Mathieu Rikken. `dist` is the scaled distance to the river.

    Examples
    --------
    >>> len(load_meuse().sites)
    155
    """
    folder = Path(__file__).with_name("meuse")
    sites = place(pd.read_csv(folder / "sites.csv"), "x", "y", _MEUSE_CRS)
    grid = place(pd.read_csv(folder / "grid.csv"), "x", "y", _MEUSE_CRS)
    outline = shapely.Polygon(pd.read_csv(folder / "outline.csv").to_numpy())
    boundary = geopandas.GeoDataFrame(geometry=[outline], crs=_MEUSE_CRS)
    return Meuse(sites, grid, boundary)


def fetch_arabidopsis(path: FilePath | None = None) -> geopandas.GeoDataFrame:
    """Fetch ancestry in four genetic clusters, and climate, for 301 Iberian Arabidopsis accessions.

    The data are from Martínez-Minaya et al. (2019), as kept in the dirinla repository (GPL-2).

    Parameters
    ----------
    path : str or path, optional
        A local copy of ``ath_accessions.csv``. Default: download it once, and check its hash.
    """
    if path is None:
        path = _download_arabidopsis()
    return read_sites(path, x="x", y="y", crs=_ARABIDOPSIS_CRS)


def _download_arabidopsis() -> str:
    """Return the path of the file in the user's cache, after downloading it if it is not there."""
    import pooch

    try:
        return pooch.retrieve(
            _ARABIDOPSIS_URL, _ARABIDOPSIS_HASH, path=pooch.os_cache("spatialcoda")
        )
    except (OSError, ValueError) as error:
        raise DataError(
            f"Could not download and verify {_ARABIDOPSIS_URL} ({type(error).__name__}). "
            "Save a copy by hand, and pass its path."
        ) from error
