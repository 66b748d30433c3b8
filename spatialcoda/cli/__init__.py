"""The command line. `arguments` defines what it accepts, and `commands` does the work.

Nothing heavy is imported until the arguments are parsed, so that --help is instant.
"""

import gc
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import TextIO

from spatialcoda.cli.arguments import build_parser

_SUCCESS = 0
_FAILURE = 1
# Shells give this code to a program that Ctrl-C has stopped.
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code. A user's mistake gives one message and 1."""
    options = build_parser().parse_args(arguments)
    # A console may lack a character of the output, which should not end the command.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        return _run(options)
    except KeyboardInterrupt:
        print("spatialcoda: interrupted", file=sys.stderr)
        return _INTERRUPTED


def _run(options: Namespace) -> int:
    """Import the library and run the command, with warnings and errors as plain lines."""
    from spatialcoda.cli.commands import COMMANDS
    from spatialcoda.runtime.errors import DataError

    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            COMMANDS[options.command](options)
        except (DataError, OSError, MemoryError) as error:
            print(f"spatialcoda: error: {str(error) or 'out of memory'}", file=sys.stderr)
            _release_quietly(error)
            return _FAILURE
    return _SUCCESS


def _release_quietly(error: BaseException | None) -> None:
    """Free what a failure left open. openpyxl would repeat the failure as it is collected."""
    hook = sys.unraisablehook
    sys.unraisablehook = lambda _: None
    try:
        while error is not None:
            error.__traceback__ = None
            error = error.__context__
        gc.collect()
    finally:
        sys.unraisablehook = hook


def _show_warning(
    message: Warning | str,
    category: type[Warning],
    filename: str,
    lineno: int,
    file: TextIO | None = None,
    line: str | None = None,
) -> None:
    """Stand in for `warnings.showwarning`, and leave out the place in the source."""
    print(f"warning: {message}", file=sys.stderr)
