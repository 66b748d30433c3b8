"""Names for the kinds of argument that many public functions take."""

from collections.abc import Mapping
from concurrent.futures import Executor
from os import PathLike
from typing import Protocol, TypeAlias

import geopandas
import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike

# What `numpy.random.default_rng` takes. None gives different numbers at each call.
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None

FilePath: TypeAlias = str | PathLike[str]

# A GeoDataFrame is a DataFrame too.
TableLike: TypeAlias = pd.DataFrame | geopandas.GeoSeries | Mapping[str, ArrayLike]

Polygons: TypeAlias = geopandas.GeoDataFrame | geopandas.GeoSeries | shapely.Geometry


class DaskClient(Protocol):
    """What is used of a `dask.distributed.Client`, which is an optional dependency."""

    def get_executor(self, *, pure: bool) -> Executor: ...


ExecutorLike: TypeAlias = Executor | DaskClient
