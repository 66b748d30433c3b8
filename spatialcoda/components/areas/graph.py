"""Areas and their neighbours, from polygons or from a given graph."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from scipy import sparse

from meshes.coordinates import reproject
from meshes.outline import made_valid
from spatialcoda.data.levels import level_numbers
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import DataError, listing, warn


def graph_links(graph: Any) -> pd.DataFrame:
    """A libpysal graph or a matrix as a table of links, with each area also linked to itself."""
    if isinstance(graph, pd.DataFrame) and list(graph.columns) == ["area", "neighbour"]:
        return graph
    if isinstance(graph, pd.DataFrame):
        graph = _aligned(graph)
    try:
        matrix = sparse.coo_array(getattr(graph, "sparse", graph))
        size = matrix.shape[0]
        own = getattr(graph, "id_order", getattr(graph, "unique_ids", range(size)))
        ids = pd.Index(graph.index if isinstance(graph, pd.DataFrame) else own)
        first, second = (abs(matrix) + sparse.eye_array(size)).nonzero()
    except (TypeError, ValueError) as error:
        raise DataError(
            "graph must be a libpysal W or Graph, or a square adjacency matrix."
        ) from error
    if size > 4 and len(first) > 0.9 * size**2:
        warn(
            "Nearly all areas are neighbours in this graph, since every weight but zero counts. "
            "If it holds distances, give which of them are short: (distances < limit)."
        )
    return pd.DataFrame({"area": ids[first], "neighbour": ids[second]})


def _aligned(matrix: pd.DataFrame) -> pd.DataFrame:
    """With its columns in the order of its rows, if they bear the rows' labels."""
    rows = level_numbers(matrix.index, matrix.columns.to_series())
    in_order = np.arange(len(rows))
    if np.array_equal(np.sort(rows), in_order):
        return matrix.iloc[:, np.argsort(rows)]
    numbered = any(axis.equals(pd.RangeIndex(len(axis))) for axis in matrix.axes)
    if not numbered and ((rows >= 0) & (rows != in_order)).any():
        raise DataError("The graph's rows and columns have different labels. Give both the ids.")
    return matrix


def find_areas(table: Table, links: pd.DataFrame | None, column: str | None) -> dict[str, Any]:
    """The areas' `labels` and `adjacency`, and the `area_of_row`."""
    if links is not None:
        labels = pd.Index(links["area"].unique())
        first, second = (labels.get_indexer(links[end]) for end in ("area", "neighbour"))
        nodes = _nodes_in_graph(table, labels, column)
        if column is None and len(labels) == len(table):
            labels = table.index[np.argsort(nodes)]
    elif _has_polygons(table):
        keys = shapely.to_wkb(table.shapes) if column is None else table.column(column)
        nodes, distinct = pd.factorize(keys)
        labels = pd.Index(range(len(distinct)) if column is None else distinct)
        outlines = _outlines(table, nodes, len(labels))
        hairline = 1e-9 * np.ptp(shapely.total_bounds(outlines).reshape(2, 2), axis=0).max()
        first, second = shapely.STRtree(outlines).query(outlines, "dwithin", hairline)
    else:
        raise DataError(
            "An areal effect needs a polygon in every row, or a graph=. For points, use Matern."
        )
    apart = first != second
    if not apart.any():
        raise DataError("No two areas are neighbours. Close the gaps, or give a graph=.")
    matrix = sparse.csr_array(
        (np.ones(apart.sum()), (first[apart], second[apart])), (len(labels),) * 2
    )
    adjacency = (matrix + matrix.T > 0).astype(float)
    return {"labels": labels, "adjacency": adjacency, "area_of_row": nodes}


@dataclass(frozen=True)
class Areas:
    """How a row finds its area: by a column, else by place, else by index."""

    column: str | None
    labels: pd.Index
    shapes: np.ndarray | None
    crs: CRS | None

    @classmethod
    def of(cls, table: Table, column: str | None, labels: pd.Index, nodes: np.ndarray) -> "Areas":
        shapes = _outlines(table, nodes, len(labels)) if _has_polygons(table) else None
        return cls(column, labels, shapes, table.crs)

    def find(self, table: Table) -> np.ndarray:
        """Each row's area, or -1."""
        if self.column is not None and (self.shapes is None or self.column in table.frame):
            return level_numbers(self.labels, table.column(self.column))
        if self.shapes is None:
            return level_numbers(self.labels, table.index.to_series())
        xy = table.coordinates(None)
        if table.shapes is not None:
            inner, rows = shapely.get_coordinates(
                shapely.point_on_surface(table.shapes), return_index=True
            )
            xy = np.full_like(xy, np.nan)
            xy[rows] = inner
        points = shapely.points(reproject(xy, table.located().crs, self.crs))
        area, row = shapely.STRtree(points).query(self.shapes, "intersects")
        nodes = np.full(len(table), -1)
        nodes[row] = area
        return nodes


def _nodes_in_graph(table: Table, labels: pd.Index, column: str | None) -> np.ndarray:
    keys = table.index.to_series() if column is None else table.column(column)
    nodes = level_numbers(labels, keys)
    in_order = np.arange(len(table))
    if column is None and labels.equals(pd.Index(in_order)):
        if (nodes < 0).any():
            return in_order
        if (nodes != in_order).any():
            raise DataError(
                "The graph numbers its areas from 0, and so does the index, in another order. "
                "Name the column that holds each row's area, with column=."
            )
    if column is None and len(table) < len(labels) and table.index.equals(pd.Index(in_order)):
        warn(
            f"The graph has {len(labels)} areas, and the {len(table)} rows were taken for those "
            f"numbered 0 to {len(table) - 1}. If not, name the column of their ids with column=."
        )
    if (unknown := (nodes < 0) & keys.notna().to_numpy()).any():
        raise DataError(
            f"The graph has no areas {listing(keys[unknown].unique())}. "
            "Name the column that holds the graph's ids, with column=."
        )
    return nodes


def _has_polygons(table: Table) -> bool:
    return table.shapes is not None and bool((shapely.get_dimensions(table.shapes) == 2).all())


def _outlines(table: Table, nodes: np.ndarray, count: int) -> np.ndarray:
    outlines = np.full(count, None)
    outlines[nodes[nodes >= 0]] = made_valid(np.asarray(table.shapes)[nodes >= 0])
    return outlines
