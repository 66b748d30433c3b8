"""Areas and their neighbours, from polygons or from a user's graph; and the area of each row."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike
from pyproj import CRS
from scipy import sparse

from meshes import longitudes, polygons
from meshes.coordinates import in_degrees, reproject
from spatialcoda.data.levels import level_numbers
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import DataError, listing, warn


class SpatialWeights(Protocol):
    """A libpysal `W` or `Graph`. That library is not a dependency."""

    @property
    def sparse(self) -> object: ...


GraphLike: TypeAlias = SpatialWeights | pd.DataFrame | sparse.sparray | sparse.spmatrix | ArrayLike

# A graph on more areas than this is suspect if it links more than this share of all pairs.
_SMALL_GRAPH = 4
_DENSE_SHARE = 0.9
# Polygons touch if their gap is at most this fraction of the map's extent, as rounding can leave.
_HAIRLINE = 1e-9


class AreaGraph(NamedTuple):
    """The areas of a table. Saved files hold these fields by name."""

    labels: pd.Index
    # This symmetric matrix has a one for each pair of neighbours, and zeros on its diagonal.
    adjacency: sparse.csr_array
    # A row without an area has -1.
    area_of_row: np.ndarray


def graph_links(graph: GraphLike) -> pd.DataFrame:
    """Turn a libpysal graph or a matrix into a table of links, which a saved file can hold.

    Each area is also linked to itself, so that islands appear. A table of links passes unchanged.
    """
    if isinstance(graph, pd.DataFrame):
        if list(graph.columns) == ["area", "neighbour"]:
            return graph
        graph = _aligned(graph)
    try:
        # Both of libpysal's classes keep their matrix in `sparse`.
        matrix = sparse.coo_array(graph.sparse if hasattr(graph, "sparse") else graph)
        size = matrix.shape[0]
        ids = _area_ids(graph, size)
        first, second = (abs(matrix) + sparse.eye_array(size)).nonzero()
    except (TypeError, ValueError) as error:
        raise DataError(
            "graph must be a libpysal W or Graph, or a square adjacency matrix."
        ) from error
    if size > _SMALL_GRAPH and len(first) > _DENSE_SHARE * size**2:
        warn(
            "Nearly all areas are neighbours in this graph, since every weight but zero counts. "
            "If it holds distances, give which of them are short: (distances < limit)."
        )
    return pd.DataFrame({"area": ids[first], "neighbour": ids[second]})


def _area_ids(graph: GraphLike, size: int) -> pd.Index:
    """Return the labels of a graph's areas. A bare matrix numbers them from zero."""
    if isinstance(graph, pd.DataFrame):
        return pd.Index(graph.index)
    # libpysal is optional, so its W and its Graph are known by their attributes.
    if hasattr(graph, "id_order"):
        return pd.Index(graph.id_order)
    if hasattr(graph, "unique_ids"):
        return pd.Index(graph.unique_ids)
    return pd.RangeIndex(size)


def _aligned(matrix: pd.DataFrame) -> pd.DataFrame:
    """Put a matrix's columns in the order of its rows, if they bear the rows' labels."""
    row_of_column = level_numbers(matrix.index, matrix.columns.to_series())
    in_order = np.arange(len(row_of_column))
    if np.array_equal(np.sort(row_of_column), in_order):
        return matrix.iloc[:, np.argsort(row_of_column)]
    # Otherwise the columns count by position, unless their labels contradict that.
    has_unlabelled_axis = any(axis.equals(pd.RangeIndex(len(axis))) for axis in matrix.axes)
    misplaced = (row_of_column >= 0) & (row_of_column != in_order)
    if misplaced.any() and not has_unlabelled_axis:
        raise DataError("The graph's rows and columns have different labels. Give both the ids.")
    return matrix


def find_areas(table: Table, links: pd.DataFrame | None, column: str | None) -> AreaGraph:
    """Find the areas and their neighbours: from the links if there are any, else from polygons."""
    if links is not None:
        return _from_links(table, links, column)
    if _has_polygons(table):
        return _from_polygons(table, column)
    raise DataError(
        "An areal effect needs a polygon in every row, or a graph=. For points, use Matern."
    )


def _from_links(table: Table, links: pd.DataFrame, column: str | None) -> AreaGraph:
    labels = pd.Index(links["area"].unique())
    first = labels.get_indexer(links["area"])
    second = labels.get_indexer(links["neighbour"])
    area_of_row = _match_rows_to_graph(table, labels, column)
    if column is None and len(labels) == len(table):
        # Each row is an area, so new rows will find theirs by this table's index.
        labels = table.index[np.argsort(area_of_row)]
    return AreaGraph(labels, _adjacency(first, second, len(labels)), area_of_row)


def _from_polygons(table: Table, column: str | None) -> AreaGraph:
    if column is None:
        # Rows with the same polygon are one area.
        area_of_row, distinct_shapes = pd.factorize(shapely.to_wkb(table.shapes))
        labels = pd.RangeIndex(len(distinct_shapes))
    else:
        area_of_row, distinct_ids = pd.factorize(table.column(column))
        labels = pd.Index(distinct_ids)
    outlines = _outlines(table, area_of_row, len(labels))
    extent = np.ptp(shapely.total_bounds(outlines).reshape(2, 2), axis=0).max()
    first, second = shapely.STRtree(outlines).query(outlines, "dwithin", _HAIRLINE * extent)
    return AreaGraph(labels, _adjacency(first, second, len(labels)), area_of_row)


def _adjacency(first: np.ndarray, second: np.ndarray, size: int) -> sparse.csr_array:
    """Return the symmetric matrix of these pairs, but for those of an area with itself."""
    distinct = first != second
    if not distinct.any():
        raise DataError("No two areas are neighbours. Close the gaps, or give a graph=.")
    entries = (np.ones(distinct.sum()), (first[distinct], second[distinct]))
    directed = sparse.csr_array(entries, shape=(size, size))
    return (directed + directed.T > 0).astype(float)


def _match_rows_to_graph(table: Table, labels: pd.Index, column: str | None) -> np.ndarray:
    """Return each row's area in a user's graph, by the column or else by the index."""
    ids = table.index.to_series() if column is None else table.column(column)
    area_of_row = level_numbers(labels, ids)
    positions = np.arange(len(table))
    if column is None and labels.equals(pd.Index(positions)):
        # The graph only numbers its areas, and has one for each row. An index with other labels
        # is matched by position. One with the same numbers in another order is ambiguous.
        if (area_of_row < 0).any():
            return positions
        if (area_of_row != positions).any():
            raise DataError(
                "The graph numbers its areas from 0, and so does the index, in another order. "
                "Name the column that holds each row's area, with column=."
            )
    if column is None and len(table) < len(labels) and table.index.equals(pd.Index(positions)):
        warn(
            f"The graph has {len(labels)} areas, and the {len(table)} rows were taken for those "
            f"numbered 0 to {len(table) - 1}. If not, name the column of their ids with column=."
        )
    unknown = (area_of_row < 0) & ids.notna().to_numpy()
    if unknown.any():
        raise DataError(
            f"The graph has no areas {listing(ids[unknown].unique())}. "
            "Name the column that holds the graph's ids, with column=."
        )
    return area_of_row


@dataclass(frozen=True)
class Areas:
    """How any row finds its area: by a column, else by place, else by index."""

    column: str | None
    labels: pd.Index
    # Each area's polygon, if the fitted table had polygons.
    shapes: np.ndarray | None
    crs: CRS | None

    @classmethod
    def of(
        cls, table: Table, column: str | None, labels: pd.Index, area_of_row: np.ndarray
    ) -> "Areas":
        """Keep what new rows will need of the fitted table."""
        shapes = _outlines(table, area_of_row, len(labels)) if _has_polygons(table) else None
        return cls(column, labels, shapes, table.crs)

    def find(self, table: Table) -> np.ndarray:
        """Return each row's area, or -1."""
        if self.column is not None and (self.shapes is None or self.column in table.frame):
            return level_numbers(self.labels, table.column(self.column))
        if self.shapes is None:
            return level_numbers(self.labels, table.index.to_series())
        xy = reproject(_interior_points(table), table.located().crs, self.crs)
        if in_degrees(self.crs):
            west, _, east, _ = shapely.total_bounds(self.shapes)
            xy = longitudes.wrapped_points(xy, (west + east) / 2)
        areas, rows = shapely.STRtree(shapely.points(xy)).query(self.shapes, "intersects")
        area_of_row = np.full(len(table), -1)
        area_of_row[rows] = areas
        return area_of_row


def _interior_points(table: Table) -> np.ndarray:
    """Return a point within each row's shape. A centroid could lie in a neighbouring area."""
    xy = table.coordinates(None)
    if table.shapes is None:
        return xy
    shapes = longitudes.in_one_piece(table.shapes) if in_degrees(table.crs) else table.shapes
    points, rows = shapely.get_coordinates(shapely.point_on_surface(shapes), return_index=True)
    interior = np.full_like(xy, np.nan)
    interior[rows] = points
    return interior


def _has_polygons(table: Table) -> bool:
    return table.shapes is not None and bool((shapely.get_dimensions(table.shapes) == 2).all())


def _outlines(table: Table, area_of_row: np.ndarray, count: int) -> np.ndarray:
    """Return a valid polygon for each area, taken from its rows; None if it has no row."""
    has_area = area_of_row >= 0
    outlines = np.full(count, None)
    shapes = np.asarray(table.shapes)[has_area]
    valid = polygons.in_crs(shapes, table.crs, table.crs, table.coordinates(None))
    outlines[area_of_row[has_area]] = valid
    return outlines
