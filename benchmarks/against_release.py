"""Times against those of an earlier commit: against_release.py COMMIT [PROBLEM...].

Both run on the plain install, each problem in a new process.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import problems

import spatialcoda as sc

PLAIN = "import sys; sys.modules['sksparse'] = None; "


def simulated(count, vertices, parts=4, family="lndm"):
    mesh = problems.square_mesh(vertices)
    formula, sites, *_ = problems.simulate(count, mesh, parts, family)
    return lambda: problems.type_viii(formula, sites, mesh, family).fit()


def arabidopsis(types):
    sites, field = problems.arabidopsis()
    return lambda: sc.fit_types(problems.ARABIDOPSIS, sites, field=field, types=types)


def mites():
    parts, cores = problems.mites(13)
    return sc.Model.of_type("VIII", f"{parts} ~ WatrCont", cores, family="multinomial").fit


def factors():
    parts, cores = problems.mites(35)
    effects = [sc.Factors(sc.Matern(), 2)]
    return sc.Model(f"{parts} ~ 1", cores, family="dirichlet-multinomial", effects=effects).fit


def bci():
    plots = sc.read_sites(problems.SHARED / "data/bci.csv")
    formula = f"{' + '.join(plots.columns[3:33])} ~ 1"
    effects = [sc.Replicated(sc.Matern(), over="parts")]
    return sc.Model(formula, plots, family="dirichlet-multinomial", effects=effects).fit


def correlated():
    formula, sites = problems.survey()
    effects = [sc.Correlated(sc.Matern(sc.build_mesh(sites[["x", "y"]])))]
    return sc.Model(formula, sites, family="logistic-normal", effects=effects).fit


PROBLEMS = {
    "arabidopsis": lambda: arabidopsis(["VIII"]),
    "eight-types": lambda: arabidopsis(problems.TYPES),
    "2000-sites": lambda: simulated(2000, 1900),
    "20000-sites": lambda: simulated(20_000, 9900),
    "18-parts": lambda: simulated(2000, 1900, 18),
    "survey": lambda: sc.Model.of_type("VIII", *problems.survey()).fit,
    "dirichlet": lambda: simulated(2000, 1900, 4, "dirichlet"),
    "mites": mites,
    "factors": factors,
    "bci": bci,
    "correlated": correlated,
    "million": lambda: simulated(1_000_000, 100_000),
}


def measure(name):
    warnings.simplefilter("ignore")
    problems.warm_up()
    print(problems.timed(PROBLEMS[name]())[0])


def seconds(name, source, scratch):
    """The demo is timed whole; "first-demo" has no compiled kernels yet."""
    settings = {"PYTHONPATH": f"{source}{os.pathsep}{Path(__file__).resolve().parent}"}
    code = f"import against_release; against_release.measure({name!r})"
    if "demo" in name:
        code = "from spatialcoda.cli import main; main(['demo'])"
    if name == "first-demo":
        settings["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(dir=scratch)
    options = {"env": os.environ | settings, "cwd": scratch, "check": True, "capture_output": True}
    whole, run = problems.timed(
        lambda: subprocess.run([sys.executable, "-c", PLAIN + code], **options)
    )
    return whole if "demo" in name else float(run.stdout)


if __name__ == "__main__":
    root = Path(__file__).resolve().parents[1]
    with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as scratch:
        archive = subprocess.check_output(["git", "archive", sys.argv[1]], cwd=root)
        subprocess.run(["tar", "x", "-C", old], input=archive, check=True)
        for name in sys.argv[2:] or [*PROBLEMS, "demo", "first-demo"]:
            before, now = (seconds(name, source, scratch) for source in (old, root))
            print(
                f"{name}: {now:.2f} s, and {before:.2f} s before: {before / now:.1f}×", flush=True
            )
