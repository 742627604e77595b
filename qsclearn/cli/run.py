"""Running a command: what it prints, and its exit status."""

import atexit
import gc
import json
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout

from qsclearn.cli import commands
from qsclearn.cli.arguments import parse
from qsclearn.errors import InputError
from qsclearn.io.files import UnsavedError
from qsclearn.training.interrupts import stoppable

_NEW_OBJECTS = 50_000  # between garbage collections; Python's own figure is 700


def _how_to_resume(arguments: Namespace) -> str:
    folder = arguments.out if hasattr(arguments, "resume") else None
    if not folder:
        return ""
    flags = "--resume in place of --overwrite" if arguments.overwrite else "--resume"
    return f" To go on, repeat the command with: --out {folder} {flags}"


def _cause(error: Exception, arguments: Namespace) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}.{_how_to_resume(arguments)}"
    if isinstance(error, ChildProcessError):
        return f"{error}{_how_to_resume(arguments)}"
    return str(error) or "out of memory"


def _show(output: commands.Output, arguments: Namespace) -> None:
    figures, text = output
    encoding = sys.stdout.encoding or "utf-8"
    if arguments.json:
        print(json.dumps(figures, allow_nan=False))
    else:
        print(text.encode(encoding, "replace").decode(encoding))


@contextmanager
def _few_collections() -> Iterator[None]:
    """Torch and Lightning bring a million objects that live for good, and each full collection visits all.

    The collections at the interpreter's exit alone would take a second.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(_NEW_OBJECTS)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv` (by default, the process's own), and give its exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        # A solver's own prints must not spoil the JSON.
        with stoppable(), _few_collections(), redirect_stdout(sys.stderr):
            output = getattr(commands, arguments.command)(arguments)
    except (InputError, OSError, MemoryError) as error:
        if isinstance(error, UnsavedError):
            _show(error.result, arguments)
        print(f"qsclearn: error: {_cause(error, arguments)}", file=sys.stderr)
        return 2
    except (KeyboardInterrupt, SystemExit) as stop:
        print(f"\nqsclearn: interrupted.{_how_to_resume(arguments)}", file=sys.stderr)
        return 130 if isinstance(stop, KeyboardInterrupt) else 143
    if output is None:
        return 0
    _show(output, arguments)
    figures, _ = output
    return 0 if figures.get("passed", True) else 1
