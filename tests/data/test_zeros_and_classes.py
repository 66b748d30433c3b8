"""Defaults that real surveys got wrong: the value that replaces a zero, and a sample's class."""

import numpy as np
import pandas as pd
import pytest
from support import PARTS, expects, shared, simulate

import spatialcoda as sc

LAND = ["Cropland", "Forest", "Pasture", "OtherLand"]


def test_one_stray_share_does_not_set_the_replacement():
    parts = simulate(200)[PARTS].to_numpy(copy=True)
    parts[:20, 0] = 0
    usual = sc.simplex.replace_zeros(parts)[0, 0]
    parts[20, 0] = 1e-9
    # The quantile moves to the next smaller share.
    assert 0.7 * usual < sc.simplex.replace_zeros(parts)[0, 0] < usual


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
@expects("Replaced", "Reprojected", "Most rows sum", "rounding error")
def test_expected_shares_agree_with_a_census(seed):
    cells = sc.read_sites(shared("data/argentina.csv")).sample(600, random_state=seed)
    fit = sc.Model.of_type("VIII", f"{' + '.join(LAND)} ~ Altitude + Slope", cells).fit()
    found = fit.predict(kind="expected")[[f"{part}_mean" for part in LAND]].mean()
    shares = cells[LAND].div(cells[LAND].sum(axis=1), axis=0)
    assert (np.abs(found.to_numpy() - shares.mean()) < 2 * shares.sem()).all()


def test_shrinkage_gives_its_size_and_may_not_swamp_a_part(meuse):
    sites = meuse.sites.assign(cadmium=meuse.sites.cadmium.mask(meuse.sites.index == 3, 0))
    with pytest.raises(sc.DataError, match="'cadmium' from 3.2.e-06 to 0.002.*'replace'"):
        sc.Model("cadmium + zinc ~ dist", sites, whole=1e6, zeros="shrink")
    with pytest.warns(sc.SpatialCodaWarning, match="mean share of 'cadmium' from 0.00"):
        sc.Model("cadmium + zinc ~ dist", sites, zeros="shrink")


def test_the_chance_of_a_class_is_how_often_it_is_right():
    soils = pd.read_csv(shared("data/gemas.csv")).query("sand > 0 and silt > 0 and clay > 0")
    soils = soils[["sand", "silt", "clay", "MeanTemp"]].dropna()
    shares = soils[["sand", "silt", "clay"]].div(soils.sand + soils.silt + soils.clay, axis=0)
    fit = sc.Model("sand + silt + clay ~ MeanTemp", shares.assign(MeanTemp=soils.MeanTemp)).fit()
    found = fit.predict_classes(classes="dominant")
    right = np.mean(found["class"].astype(str) == shares.idxmax(axis=1))
    # The class of the mean would claim over 90%.
    assert found.filter(like="prob_").max(axis=1).mean() == pytest.approx(right, abs=0.05)


def test_every_sand_counts():
    names = ["coarse_sand", "sand", "silt", "clay", "sandstone"]
    rule = sc.simplex.classes.classifier("usda", names)
    assert rule.names[rule.assign(np.array([[60], [5], [20], [15], [900.0]]))[0]] == "sandy loam"
    with pytest.raises(sc.DataError, match="two of those words"):
        sc.simplex.classes.classifier("usda", ["sand", "silt_clay"])
