"""Seeded surveys with what real ones have, and the scores that real refits give them.

Four real surveys and a simulation take turns with ten kinds of trouble.
"""

from functools import cache
from typing import NamedTuple

import geopandas
import numpy as np
import pandas as pd
import shapely
from scipy.spatial.distance import cdist
from subsets import DataSet, sites
from support import PARTS, matern, shared, with_parts

import spatialcoda as sc
from spatialcoda.runtime.errors import recording

TROUBLES = [
    "none",
    "repeats",
    "clusters",
    "lone",
    "gaps",
    "censoring",
    "absent",
    "counts",
    "weights",
    "terms",
]


@cache
def bartlett():
    with recording(silent=True):
        plots = sites("bartlett.csv", crs=5070)
    parts = ["BE", "EH", "RM", "SM"]
    plots["other"] = plots.loc[:, "BC":"YB"].drop(columns=parts).sum(axis=1)
    stocked = plots[plots[parts].sum(axis=1) > 0]
    return DataSet(stocked, [*parts, "other"], ["elev", "C(year)"], "plot")


@cache
def nigeria():
    table = pd.read_csv(shared("data/nigeria.csv.gz")).eval("depth = (top + bottom) / 2")
    table = geopandas.GeoDataFrame(table, geometry=shapely.points(table.lon, table.lat), crs=4326)
    return DataSet(table, ["sand", "silt", "clay"], ["log(depth)"], "profile")


@cache
def argentina():
    parts = ["Cropland", "Forest", "Pasture", "OtherLand"]
    return DataSet(sites("argentina.csv"), parts, ["Altitude", "Slope"])


@cache
def alleles():
    table = sites("alleles.csv")
    return DataSet(table, list(table.columns[4:11]), [], counts=True)


def field_at(xy, rng, field_range=200):
    """Two independent Matérn fields of unit variance."""
    covariance = matern(cdist(xy, xy), field_range) + 1e-8 * np.eye(len(xy))
    return np.linalg.cholesky(covariance) @ rng.normal(size=(len(xy), 2))


def simulated():
    rng = np.random.default_rng(0)
    xy, u = rng.uniform(0, 1000, (1200, 2)), rng.normal(size=1200)
    ratios = np.outer(u, [0.5, -0.4]) + 0.7 * field_at(xy, rng, 400)
    ratios += 0.4 * rng.normal(size=ratios.shape)
    table = geopandas.GeoDataFrame({"u": u}, geometry=shapely.points(xy))
    return DataSet(with_parts(table, ratios), PARTS, ["u"])


def clustered(seed):
    """Twelve tight clusters of twelve sites, and the truth on a grid around them."""
    rng = np.random.default_rng(seed)
    xy = np.repeat(rng.uniform(0, 1000, (12, 2)), 12, axis=0) + 12 * rng.normal(size=(144, 2))
    xy = np.vstack([xy, np.mgrid[20:1000:40, 20:1000:40].reshape(2, -1).T])
    ratios = field_at(xy, rng) + 0.15 * rng.normal(size=xy.shape)
    table = with_parts(geopandas.GeoDataFrame(geometry=shapely.points(xy)), ratios)
    return table[:144], table[144:]


SURVEYS = [simulated, bartlett, nigeria, argentina, alleles]


def places_of(table):
    return pd.factorize(table.geometry.to_wkb())[0]


class Awkward(NamedTuple):
    """A table of 100 to 200 places, or all that the survey has, and its model's arguments."""

    name: str
    table: pd.DataFrame
    parts: list[str]
    terms: list[str]
    type: str
    options: dict

    @classmethod
    def drawn(cls, seed):
        rng, source = np.random.default_rng(seed), SURVEYS[seed % len(SURVEYS)]
        trouble = TROUBLES[seed // len(SURVEYS) % len(TROUBLES)]
        table, parts, terms, _, counts = source()
        xy, places = table.get_coordinates().to_numpy(), places_of(table)
        order = rng.random(places.max() + 1)[places]
        if trouble == "clusters":
            order = cdist(xy, xy[rng.choice(len(xy), 10)]).min(axis=1)
        table = table[pd.Series(order).rank(method="dense").to_numpy() <= rng.integers(100, 200)]
        table = table.reset_index(drop=True)
        type = str(rng.choice(["II", "IV", "VIII", "VIII"]))
        options = {"family": "multinomial"} if counts else {}
        survey = cls(f"{source.__name__}, {trouble}", table, parts, terms, type, options)
        return survey._with(trouble, counts, rng)

    def _with(self, trouble, counts, rng):
        table, parts, terms, options = self.table.copy(), self.parts, self.terms, self.options
        size = len(table)
        if trouble == "repeats":
            table = table.loc[table.index.repeat(rng.integers(1, 4, size))].reset_index(drop=True)
            factors = np.exp(0.1 * rng.normal(size=table[parts].shape))
            table[parts] = rng.poisson(table[parts]) if counts else table[parts] * factors
        elif trouble == "lone":
            table["level"] = ["p", "q", "r", *rng.choice(["s", "t"], size - 3)]
            terms = [*terms, "level"]
        elif trouble == "gaps":
            is_gap = rng.integers(5 * len(parts), size=(size, 1)) == np.arange(len(parts))
            table[parts] = table[parts].mask(is_gap)
        elif trouble in ("censoring", "absent") and not counts:
            part = parts[0]
            limit = table[part][table[part] > 0].quantile(0.4)
            table[part] = table[part].where(table[part] >= limit, 0)
            if trouble == "censoring":
                for one in parts:
                    table[f"{one}_limit"] = table[one][table[one] > 0].min()
            options = {"zeros": "censor" if trouble == "censoring" else "absent"}
        elif trouble == "counts":
            if not counts:
                totals = rng.integers(10, 100, size)
                table[parts] = rng.multinomial(totals, sc.closure(table[parts].to_numpy()))
            options = {"family": "dirichlet-multinomial"}
        elif trouble == "weights":
            table["worth"] = 10 ** rng.uniform(0, 1.5, size)
            options = {"weights": "worth", "family": "dirichlet-multinomial" if counts else "lndm"}
        elif trouble == "terms":
            noise = pd.DataFrame(rng.normal(size=(size, 8 if counts else 40))).add_prefix("v")
            table, terms = table.join(noise), [*terms, *noise]
        table = table[table[parts].sum(axis=1) > 0]
        return self._replace(table=table, terms=terms, options=options)

    def __str__(self):
        return f"{self.name}, {len(self.table)} rows, Type {self.type}"

    def model(self):
        """Rows that need the general solver get a coarse mesh, to keep the sweep short."""
        formula = f"{' + '.join(self.parts)} ~ {' + '.join(self.terms) or 1}"
        field = None
        has_gaps = self.table[self.parts].isna().any(axis=None)
        if (has_gaps or self.options.keys() & {"zeros", "family"}) and self.type != "II":
            edge = np.median(sc.build_mesh(self.table).longest_edges())
            field = sc.Matern(sc.build_mesh(self.table, max_edge=3 * float(f"{edge:.2g}")))
        return sc.Model.of_type(self.type, formula, self.table, field=field, **self.options)
