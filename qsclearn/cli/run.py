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
from qsclearn.training.interrupts import stoppable

_NEW_OBJECTS = 50_000  # between garbage collections; Python's own figure is 700


def _how_to_resume(arguments: Namespace) -> str:
    folder = arguments.out if hasattr(arguments, "resume") else None
    return f" To go on, repeat the command with: --out {folder} --resume" if folder else ""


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
        hint = _how_to_resume(arguments) if isinstance(error, ChildProcessError) else ""
        print(f"qsclearn: error: {str(error) or 'out of memory'}{hint}", file=sys.stderr)
        return 2
    except (KeyboardInterrupt, SystemExit) as stop:
        print(f"\nqsclearn: interrupted.{_how_to_resume(arguments)}", file=sys.stderr)
        return 130 if isinstance(stop, KeyboardInterrupt) else 143
    if output is not None:
        figures, text = output
        encoding = sys.stdout.encoding or "utf-8"
        print(
            json.dumps(figures, allow_nan=False)
            if arguments.json
            else text.encode(encoding, "replace").decode(encoding)
        )
    return 0
