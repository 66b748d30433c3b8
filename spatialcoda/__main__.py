"""Runs the command line as ``python -m spatialcoda``."""

from spatialcoda.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
