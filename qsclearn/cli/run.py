"""Running a command: what it prints, and its exit status."""

import json
import signal
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

from qsclearn.cli import commands
from qsclearn.cli.arguments import parse
from qsclearn.errors import InputError


def _terminate(*_: Any) -> None:
    raise SystemExit(143)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv` (by default, the process's own), and give its exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    before = signal.signal(signal.SIGTERM, _terminate)
    try:
        with redirect_stdout(sys.stderr):  # a solver's own prints must not spoil the JSON
            output = getattr(commands, arguments.command)(arguments)
    except (InputError, OSError, MemoryError) as error:
        print(f"qsclearn: error: {error or 'out of memory'}", file=sys.stderr)
        return 2
    except (KeyboardInterrupt, SystemExit) as stop:
        folder = arguments.out if hasattr(arguments, "resume") else None
        hint = f" To go on, repeat the command with: --out {folder} --resume" if folder else ""
        print(f"\nqsclearn: interrupted.{hint}", file=sys.stderr)
        return 130 if isinstance(stop, KeyboardInterrupt) else 143
    finally:
        signal.signal(signal.SIGTERM, before)
    if output is not None:
        figures, text = output
        encoding = sys.stdout.encoding or "utf-8"
        print(
            json.dumps(figures, allow_nan=False)
            if arguments.json
            else text.encode(encoding, "replace").decode(encoding)
        )
    return 0
