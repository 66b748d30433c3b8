"""Time Type VIII here and in TMB, check that they agree, and print the ratios.

Needs Linux, and R with TMB on OpenBLAS (Debian: r-cran-tmb, r-base-dev,
libopenblas0-pthread). Name problems to run only those.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import problems
from scipy.io import mmwrite

import spatialcoda as sc

HERE = Path(__file__).parent
SIMULATED = {
    "small": (2000, 1900, "lndm"),
    "dirichlet": (2000, 1900, "dirichlet"),
    "large": (20_000, 9900, "lndm"),
}


def load(name):
    """The formula, sites, field and family."""
    if name == "arabidopsis":
        sites, field = problems.arabidopsis()
        return problems.ARABIDOPSIS, sites, field, sc.LNDM("gc4")
    count, vertices, family = SIMULATED[name]
    mesh = problems.square_mesh(vertices)
    formula, sites, *_ = problems.simulate(count, mesh, family=family)
    likelihood = sc.LNDM("p4") if family == "lndm" else sc.Dirichlet(reference="p4")
    return formula, sites, sc.Matern(mesh, range=problems.RANGE_PRIOR), likelihood


def ours(name, integration):
    """Seconds for the model, fit and criteria; the mode; and the coefficients at it."""
    problems.warm_up()
    formula, sites, field, family = load(name)
    types = problems.TYPES if integration == "eight types" else ["VIII"]

    def work():
        method = "mode" if integration == "mode" else "auto"
        fits = sc.fit_types(
            formula, sites, field=field, family=family, types=types, integration=method
        )
        sc.compare(fits)
        return fits["VIII"]

    seconds, fit = problems.timed(work)
    theta = fit.model.latent.hyper.unbounded(fit.fitted.posterior.mode)
    theta[-1] += np.log(field.range.lower)
    return seconds, theta, fit.fitted.posterior.moments.coefficients.T.ravel()


def theirs(name, folder):
    """Seconds to the mode and to standard errors, peak GB, then the mode and coefficients."""
    formula, sites, field, family = load(name)
    latent = sc.Model.of_type("VIII", formula, sites, field=field, family=family).latent
    mass, stiffness, prior = field.mesh.mass(), field.mesh.stiffness(), field.range
    settings = [-prior.lower * np.log(prior.probability), prior.lower, name == "dirichlet"]
    for label, array in [
        ("log_shares", latent.rows.logs),
        ("covariates", latent.covariates),
        ("settings", settings),
    ]:
        np.savetxt(folder / f"{label}.txt", array)
    squared = stiffness @ mass.power(-1) @ stiffness
    for label, matrix in [
        ("projector", latent.projector),
        ("mass", mass),
        ("stiffness", stiffness),
        ("squared", squared),
    ]:
        mmwrite(folder / f"{label}.mtx", matrix)
    subprocess.run(
        ["Rscript", HERE / "tmb_fit.R", folder / "tmb_model", folder],
        check=True,
        capture_output=True,
    )
    return np.loadtxt(folder / "result.txt")


def compare(name, folder):
    mode_seconds, seconds, memory, *estimates = theirs(name, folder)
    print(
        f"\n{name}: TMB's mode {mode_seconds:.1f} s, with errors {seconds:.1f} s, {memory:.2f} GB"
    )
    rows = {}
    for integration in ["mode", "auto"] + ["eight types"] * (name == "arabidopsis"):
        (own, theta, coefficients), peak = problems.in_new_process(ours, name, integration)
        gaps = np.abs(np.append(theta, coefficients) - estimates)
        # TMB reports the coefficients' mode, and we their mean; for the Dirichlet these differ.
        if integration == "mode" and max(gaps[: len(theta)].max() * 5, gaps.max()) > 0.05:
            raise SystemExit(f"The estimates disagree: {gaps}")
        rows[integration] = {
            "seconds": own,
            "times faster than TMB's mode": mode_seconds / own,
            "than with its errors": seconds / own,
            "peak GB": peak,
            "of TMB's": peak / memory,
            "gap in theta": gaps[: len(theta)].max(),
        }
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3g}".format), flush=True)


if __name__ == "__main__":
    print(problems.describe_machine())
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(HERE / "tmb_model.cpp", scratch)
        build = "TMB::compile('tmb_model.cpp', '-O2', framework = 'TMBad')"
        subprocess.run(["Rscript", "-e", build], cwd=scratch, check=True, capture_output=True)
        for problem in sys.argv[1:] or ["arabidopsis", *SIMULATED]:
            compare(problem, Path(scratch))
