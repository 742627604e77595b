"""Runs the code in a page of the manual, as a reader would. The tests and the pictures both use this."""

import io
import re
import shlex
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

from qsclearn.cli import main

ROOT = Path(__file__).parents[1]


class Run(NamedTuple):
    """A page's Python variables; and each `text` block, with what the block before it printed."""

    variables: dict[str, Any]
    outputs: list[tuple[str, str]]


def blocks(page: Path) -> list[tuple[str, str]]:
    """The language and the content of each fenced block."""
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def _commands(script: str) -> Iterator[list[str]]:
    """The arguments of the lines that call qsclearn. The others install, or need several machines."""
    for line in script.splitlines():
        if line.startswith("qsclearn "):
            yield shlex.split(line, comments=True)[1:]


def run(page: Path) -> Run:
    """Run the page's blocks in order, in the working folder."""
    found, printed = Run({}, []), io.StringIO()
    for language, code in blocks(page):
        if language == "text":
            found.outputs.append((code, printed.getvalue()))
            continue
        with redirect_stdout(printed := io.StringIO()):
            if language == "python":
                exec(compile(code, page.name, "exec"), found.variables)
            for words in _commands(code) if language == "sh" else []:
                if status := main(words):
                    raise RuntimeError(f"{page.name}: qsclearn {shlex.join(words)} gave status {status}.")
    return found
