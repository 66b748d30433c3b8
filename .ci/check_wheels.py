"""Resolve the dependencies from wheels alone, for each platform and Python in the README."""

import os
import subprocess
import sys

PYTHONS = ["3.11", "3.12", "3.13", "3.14"]
PLATFORMS = {
    "x86_64-manylinux_2_28": PYTHONS,
    "aarch64-manylinux_2_28": PYTHONS,
    "aarch64-apple-darwin": PYTHONS,
    # Numba's wheels for Intel Macs end at Python 3.13.
    "x86_64-apple-darwin": PYTHONS[:-1],
    "x86_64-pc-windows-msvc": PYTHONS,
}


def resolve(platform, python):
    command = [sys.executable, "-m", "uv", "pip", "compile", "-q", "pyproject.toml"]
    command += ["--system-certs", "--extra=test", "--only-binary=:all:", "--prerelease=disallow"]
    command += [f"--python-platform={platform}", f"--python-version={python}"]
    environment = os.environ | {"MACOSX_DEPLOYMENT_TARGET": "15.0"}
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=environment)
    return f"{platform}, Python {python}: wheels suffice"


for platform, pythons in PLATFORMS.items():
    for python in pythons:
        print(resolve(platform, python), flush=True)
