"""Run the manual's code blocks, the README's Python, the examples and the notebook.

A warning of ours fails the run, unless its page or example expects it.
"""

import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("SPATIALCODA_SHARED", ROOT.parent / "shared")).resolve() / "data"
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

# Each example's data files. `factors.py` and `nigeria.py` are left out for their time.
EXAMPLES = {
    "rasters.py": [],
    "censoring.py": [],
    "exceedance.py": [],
    "blend.py": [],
    "arabidopsis.py": ["arabidopsis/ath_accessions.csv"],
    "bartlett.py": ["bartlett.csv"],
    "dublin.py": ["dublin.geojson"],
    "pollen.py": ["pollen.csv"],
    "gemas.py": ["gemas.csv", "europe.geojson"],
    "barrier.py": ["aegean_sea.geojson"],
    "globe.py": [],
    "zeros.py": ["dirichletreg/GlacialTills.csv", "mite.csv"],
    "anisotropy.py": [],
}
EXPECTED = {
    "choosing.md": ["Censored"],
    "data.md": ["Skipped lines", "below detection"],
    "maximum-likelihood.md": ["do not sum to one"],
    "censoring.py": ["Censored", "Replaced"],
    "exceedance.py": ["below detection", "Censored"],
    "bartlett.py": ["Most rows sum", "Replaced"],
    "pollen.py": ["Reprojected"],
    "gemas.py": ["Dropped", "Replaced", "remote row"],
    "zeros.py": ["Most rows sum", "barely bound"],
}


def check_warnings(name, stderr):
    """Python names the warning's class, and the command line writes "warning:"."""
    for message in re.findall(r"(?:SpatialCodaWarning|^warning): (.*)", stderr, re.MULTILINE):
        if not any(phrase in message for phrase in EXPECTED.get(name, [])):
            raise SystemExit(f"{name} did not expect this warning: {message}")


def run(name, commands):
    with tempfile.TemporaryDirectory() as folder:
        for command in commands:
            result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            if result.returncode:
                raise SystemExit(f"{name} failed:\n{result.stderr}")
            check_warnings(name, result.stderr)
    print(name, flush=True)


def commands_of(page):
    """A page's Python is one script, and its shell blocks follow. .ci/run has the README's.

    Commands for Windows are not run.
    """
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    if unknown := {language for language, _ in blocks} - {"python", "sh", "bat"}:
        raise SystemExit(f"{page.name} has code blocks that cannot be run: {unknown}")
    for language, runner in {"python": [sys.executable, "-c"], "sh": ["bash", "-ec"]}.items():
        code = "\n".join(text for kind, text in blocks if kind == language)
        if code and (page.name, language) != ("README.md", "sh"):
            yield [*runner, code]


pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
jobs = {page.name: list(commands_of(page)) for page in pages}
for example, files in EXAMPLES.items():
    jobs[example] = [[sys.executable, ROOT / "examples" / example, *(DATA / one for one in files)]]
with ThreadPoolExecutor(2) as pool:
    list(pool.map(run, jobs, jobs.values()))

for path in ROOT.glob("examples/*.ipynb"):
    notebook = NotebookClient(nbformat.read(path, as_version=4), timeout=900).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    check_warnings(path.name, "".join(one.text for one in outputs if one.get("name") == "stderr"))
    print(path.name, flush=True)
