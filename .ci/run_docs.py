"""Run the example notebook, and every code block of the manual and the README's Python."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    if unknown := {language for language, _ in blocks} - {"python", "sh"}:
        raise SystemExit(f"{page.name} has code blocks that cannot be run: {unknown}")
    # A page's Python is one script, and its shell blocks follow. The README's are run by .ci/run.
    runners = {"python": [sys.executable, "-c"], "sh": ["bash", "-ec"]}
    with tempfile.TemporaryDirectory() as folder:
        for language, runner in runners.items():
            code = "\n".join(text for kind, text in blocks if kind == language)
            if code and (page.name, language) != ("README.md", "sh"):
                print(page.name, language, flush=True)
                subprocess.run([*runner, code], cwd=folder, check=True, stdout=subprocess.DEVNULL)

for notebook in ROOT.glob("examples/*.ipynb"):
    print(notebook.name, flush=True)
    NotebookClient(nbformat.read(notebook, as_version=4), timeout=900).execute()
