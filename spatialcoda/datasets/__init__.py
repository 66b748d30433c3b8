"""Real data to try the package on."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import geopandas
import pandas as pd
import shapely

from spatialcoda.io.reader import place, read_sites
from spatialcoda.runtime.errors import DataError

__all__ = ["Meuse", "fetch_arabidopsis", "load_meuse"]

_MEUSE_CRS = 28992
_ARABIDOPSIS_URL = (
    "https://raw.githubusercontent.com/inlabru-org/dirinla/"
    "88d9d4222ea4c34b4b57481a22325b2e28c4cc0a/supplementary_code/real_data/ath_accessions.csv"
)
_ARABIDOPSIS_HASH = "sha256:38cfe86da49a7603f78a7cd8f0238d7fa68273345aa82fb4f99d0f8e9fee2d23"


@dataclass(frozen=True)
class Meuse:
    """The sites, a prediction grid with the covariates, and the study area."""

    sites: geopandas.GeoDataFrame
    grid: geopandas.GeoDataFrame
    boundary: geopandas.GeoDataFrame


def load_meuse() -> Meuse:
    """Four metals in the topsoil of a Dutch flood plain, from the R package sp (GPL ≥ 2).

    The samples are by Ruud van Rijn and Mathieu Rikken. `dist` is the scaled distance to the river.

    >>> len(load_meuse().sites)
    155
    """
    folder = Path(__file__).with_name("meuse")
    sites, grid, outline = (
        pd.read_csv(folder / f"{name}.csv") for name in ("sites", "grid", "outline")
    )
    boundary = geopandas.GeoDataFrame(
        geometry=[shapely.Polygon(outline.to_numpy())], crs=_MEUSE_CRS
    )
    return Meuse(place(sites, "x", "y", _MEUSE_CRS), place(grid, "x", "y", _MEUSE_CRS), boundary)


def fetch_arabidopsis(path: str | PathLike[str] | None = None) -> geopandas.GeoDataFrame:
    """Ancestry in four genetic clusters, and climate, for 301 Iberian Arabidopsis accessions.

    From Martínez-Minaya et al. (2019), as kept in the dirinla repository (GPL-2).

    Parameters
    ----------
    path : optional
        A local copy of ``ath_accessions.csv``. Default: download it once, and check its hash.
    """
    if path is None:
        import pooch

        try:
            path = pooch.retrieve(
                _ARABIDOPSIS_URL, _ARABIDOPSIS_HASH, path=pooch.os_cache("spatialcoda")
            )
        except (OSError, ValueError) as error:
            raise DataError(
                f"Could not download and verify {_ARABIDOPSIS_URL} ({type(error).__name__}). "
                "Save a copy by hand, and pass its path."
            ) from error
    return read_sites(path, x="x", y="y", crs=3035)
