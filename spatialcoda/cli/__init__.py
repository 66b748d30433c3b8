"""The command line. Parsing imports nothing heavy, so that --help is instant."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from spatialcoda.cli.arguments import _parser
from spatialcoda.version import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code. A user's mistake gives one message and 1."""
    options = _parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        from spatialcoda.cli import commands
        from spatialcoda.runtime.errors import DataError

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                getattr(commands, options.command)(options)
            except (DataError, OSError, MemoryError) as error:
                print(f"spatialcoda: error: {error or 'out of memory'}", file=sys.stderr)
                return 1
    except KeyboardInterrupt:
        print("spatialcoda: interrupted", file=sys.stderr)
        return 130
    return 0


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
