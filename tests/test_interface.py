"""What was released keeps importing."""

import re
import subprocess
import sys
from pathlib import Path

import spatialcoda as sc

RELEASED = """AR1 BYM2 Beta CAR Correlated DataError Dirichlet DirichletMultinomial Fit ICAR IID
LNDM LogisticNormal Matern Mesh MeshError Model Multinomial Normal PCRange PCSd RW1 RW2 Replicated
Scaled Shared SpaceTime SpatialCodaWarning aitchison_distance alr alr_inverse build_mesh closure clr
clr_inverse compare cross_validate datasets dirichlet_logpdf dirichlet_regression dirichlet_sample
dirichlet_to_lndm fit_dirichlet fit_types ilr ilr_inverse likelihood_ratio_test load perturbation
plot powering read_sites read_table simplex"""


def test_exported_names_are_the_released_and_the_documented_ones():
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    documented = set(re.findall(r"^::: \S+\.(\w+)$", manual, re.MULTILINE))
    assert (
        set(RELEASED.split()) <= set(sc.__all__) <= documented | {*sc.simplex.__all__, "datasets"}
    )
    assert not re.search(r"^::: spatialcoda\.(?!datasets|mle)\w+\.", manual, re.MULTILINE)
    assert all(getattr(sc, name).__doc__ for name in sc.__all__)


def test_importing_loads_nothing_heavy():
    script = "import sys, spatialcoda as sc; print('numpy' in sys.modules, sc.DataError)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).startswith("False")
