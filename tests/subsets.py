"""The real data sets, and seeded models of small subsets of them."""

import warnings
from functools import cache
from typing import NamedTuple

import geopandas
import numpy as np
import pandas as pd
import shapely
from support import TYPES, shared

import spatialcoda as sc

# From this seed on, the subsets take turns with these additions to a model.
PLAIN_SEEDS = 342
OPTIONS = ["weights", "whole", "logistic-t", "per-part"]


class DataSet(NamedTuple):
    """A table, its parts, numeric covariates, and a column that groups its rows."""

    table: pd.DataFrame
    parts: list[str]
    covariates: list[str]
    group: str | None = None
    counts: bool = False


def sites(name, **options):
    return sc.read_sites(shared(f"data/{name}"), **options)


def plain(name, parts, covariates, group=None):
    table = pd.read_csv(shared(f"data/dirichletreg/{name}.csv"))
    return DataSet(table, list(table.columns[parts]), covariates, group)


def meuse():
    table = sc.datasets.load_meuse().sites
    return DataSet(table, ["cadmium", "copper", "lead", "zinc"], ["dist", "elev"], "ffreq")


def arabidopsis():
    table = sc.datasets.fetch_arabidopsis(shared("data/arabidopsis/ath_accessions.csv"))
    return DataSet(table, ["gc1", "gc2", "gc3", "gc4"], ["bio1", "bio12"])


def gemas(parts):
    table = sites("gemas.csv", x="Xcoord", y="Ycoord", crs=3035)
    return DataSet(table, parts.split(), ["MeanTemp", "AnnPrec"], "COUNTRY")


def mites():
    table = sites("mite.csv")
    taxa = table.iloc[:, 7:42].sum().nlargest(12).index
    return DataSet(table, list(taxa), ["WatrCont", "SubsDens"], "Topo", counts=True)


def bci():
    table = sites("bci.csv")
    return DataSet(table, list(table.columns[3:23]), [], "habitat", counts=True)


def election():
    table = pd.read_csv(shared("data/election.csv"))
    table = geopandas.GeoDataFrame(table, geometry=shapely.from_wkt(table.geometry))
    return DataSet(table, list(table.columns[1:10]), [], "reg")


def apples():
    table = pd.read_csv(shared("data/apples.csv"))
    return DataSet(table, list(table.columns[2:42]), [], "class")


def pollock():
    table = pd.read_csv(shared("data/pollock.csv.gz"))
    table = geopandas.GeoDataFrame(table, geometry=shapely.points(table.lon, table.lat), crs=4326)
    return DataSet(table, [f"a{age}" for age in range(1, 16)], ["year"], "year")


SURVEYS = {
    "meuse": meuse,
    "arabidopsis": arabidopsis,
    "texture": lambda: gemas("sand silt clay"),
    "elements": lambda: gemas("Al Ba Ca Cr Fe K Mg Mn Na P Si Ti Zn"),
    "mites": mites,
    "pollen": lambda: DataSet(
        sites("pollen.csv"), ["coniferous", "broadleaved", "unforested"], ["elevation"], "period"
    ),
    "dublin": lambda: DataSet(
        sites("dublin.geojson"), ["Age18_24", "Age25_44", "Age45_64", "AgeOther"], ["Unempl", "SC1"]
    ),
    "petrel": lambda: DataSet(sites("petrel.csv"), ["mud", "sand", "gravel"], ["bathy", "slope"]),
    "grouper": lambda: DataSet(
        sites("grouper.csv"), ["crabs", "fish", "other", "shrimps"], ["mass"], "year"
    ),
    "geochemistry": lambda: DataSet(
        sites("geochemistry.csv"), ["As", "Cr", "Cu", "Ni", "Zn", "Pb", "Hg"], [], "medium"
    ),
    "pollock": pollock,
    "election": election,
    "bci": bci,
    "apples": apples,
    "lake": lambda: plain("ArcticLake", slice(0, 3), ["depth"]),
    "blood": lambda: plain("BloodSamples", slice(1, 5), [], "New"),
    "tills": lambda: plain("GlacialTills", slice(1, 5), ["Pcount"]),
    "reading": lambda: plain("ReadingSkills", slice(0, 1), ["iq"], "dyslexia"),
    "rocks": lambda: plain("Rocks", slice(1, 6), [], "type"),
}


@cache
def survey(name):
    with warnings.catch_warnings(action="ignore", category=sc.SpatialCodaWarning):
        return SURVEYS[name]()


class Subset(NamedTuple):
    """Some rows and parts of a survey, and the choices that make a model of them."""

    name: str
    survey: DataSet
    family: str
    zeros: str
    effects: str
    option: str = ""
    is_smooth: bool = False

    @classmethod
    def drawn(cls, seed):
        """The surveys take turns. There are 20 to 300 rows, and two to eight parts."""
        rng, name = np.random.default_rng(seed), list(SURVEYS)[seed % len(SURVEYS)]
        table, parts, covariates, group, counts = survey(name)
        parts = list(map(str, rng.permutation(parts)[: rng.integers(2, 9)]))
        covariates = covariates[: rng.integers(len(covariates) + 1)]
        table = table[(table[parts] > 0).any(axis=1)].dropna(subset=covariates)
        table = table.sample(min(int(20 * 15 ** rng.random()), len(table)), random_state=seed)

        family = rng.choice(["lndm", "logistic-normal", "dirichlet"], p=[0.65, 0.15, 0.2])
        if counts:
            family = rng.choice(["multinomial", "dirichlet-multinomial"])
        zeros = "replace"
        if family == "lndm" and (table[parts] == 0).any(axis=None) and rng.random() < 0.5:
            zeros = "censor" if name == "geochemistry" else "absent"
        choices = ["I", "II"] + (["group"] if group else [])
        if isinstance(table, geopandas.GeoDataFrame):
            choices += [*TYPES[2:], "VIII", "parts", "correlated", "factors"]
            choices += ["two"] if group else []
        chosen = DataSet(table, parts, covariates, group, counts)
        subset = cls(name, chosen, str(family), zeros, str(rng.choice(choices)))
        return subset if seed < PLAIN_SEEDS else subset._with_option(OPTIONS[seed % 4], rng)

    @classmethod
    def smooth(cls, seed):
        """The subset of that seed, with all its survey's covariates and its group in one s()."""
        subset = cls.drawn(seed)
        covariates, group = survey(subset.name).covariates, subset.survey.group
        table = subset.survey.table.dropna(subset=[*covariates, *filter(None, [group])])
        chosen = subset.survey._replace(table=table, covariates=covariates)
        return subset._replace(survey=chosen, is_smooth=True)

    def _with_option(self, option, rng):
        table, parts, _, group, counts = self.survey
        changes = {"option": option}
        if option == "weights":
            table = table.assign(worth=10 ** rng.uniform(0, 2, len(table)))
            changes["family"] = "dirichlet-multinomial" if counts else self.family
        elif option == "whole":
            table = table.assign(total=np.ceil(3 * table[parts].sum(axis=1).max()))
        elif option == "logistic-t" and not counts:
            changes |= {"family": option, "zeros": "replace"}
        elif option == "per-part" and (group or isinstance(table, geopandas.GeoDataFrame)):
            changes["effects"] = option
        return self._replace(survey=self.survey._replace(table=table), **changes)

    def __str__(self):
        size = f"{len(self.survey.table)} rows of {self.formula} {self.option}".strip()
        return f"{self.name}, {size}, {self.family}, zeros={self.zeros}, effects {self.effects}"

    @property
    def formula(self):
        _, parts, covariates, group, _ = self.survey
        terms = " + ".join(covariates) or "1"
        if self.is_smooth:
            terms = f"s({', '.join([*covariates, *[f'C({group})'] * bool(group)])})"
        return f"{' + '.join(parts)} ~ {terms}"

    def restated(self):
        """The same data, with the rows shuffled and in other units."""
        table, parts, covariates, _, counts = self.survey
        table = table.sample(frac=1, random_state=0)
        table[covariates] = 1000 * table[covariates] + 7
        if not counts and len(parts) > 1:
            amounts = table.columns.intersection(
                [*parts, "total", *(f"{part}_limit" for part in parts)]
            )
            table[amounts] = table[amounts] / 8
        return self._replace(survey=self.survey._replace(table=table))

    def model(self):
        table, family = self.survey.table, self.family
        if self.zeros != "replace":
            family = sc.LNDM(zeros=self.zeros)
        options = {"weights": {"weights": "worth"}, "whole": {"whole": "total"}}.get(
            self.option, {}
        )
        options["family"] = family
        if self.effects in TYPES:
            field = self._field() if self.effects not in ("I", "II") else None
            return sc.Model.of_type(self.effects, self.formula, table, field=field, **options)
        effects = {
            "group": lambda: [sc.Replicated(sc.IID(self.survey.group))],
            "parts": lambda: [sc.Replicated(self._field(), over="parts")],
            "per-part": lambda: [sc.PerPart(self._field())],
            "correlated": lambda: [sc.Correlated(self._field())],
            "factors": lambda: [sc.Factors(self._field(), min(len(self.survey.parts) - 1, 2))],
            "two": lambda: [sc.Replicated(self._field()), sc.Shared(sc.IID(self.survey.group))],
        }
        return sc.Model(self.formula, table, effects=effects[self.effects](), **options)

    def _field(self):
        """The default for normal rows. The others get a coarse mesh, to keep the sweep short."""
        table = self.survey.table
        if not isinstance(table, geopandas.GeoDataFrame):
            return sc.IID(self.survey.group)
        if (table.geom_type != "Point").any():
            return sc.BYM2()
        if self.family == "lndm" and self.zeros == "replace" and self.effects != "two":
            return sc.Matern()
        edges = sc.build_mesh(table).longest_edges()
        return sc.Matern(sc.build_mesh(table, max_edge=3 * float(f"{np.median(edges):.2g}")))
