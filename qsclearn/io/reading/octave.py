"""Octave's own text format, which its `save` writes unless told otherwise."""

import math
import re
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.guards import Budget, readable
from qsclearn.io.reading.lines import Opener, blocks
from qsclearn.io.reading.matlab import flatten
from qsclearn.io.reading.signatures import OCTAVE
from qsclearn.io.reading.table import Options, Table
from qsclearn.io.reading.variables import from_saved

MARK = re.compile(r"^[#%] name: .+\n+[#%] type: ", re.MULTILINE)
_RANGE = re.compile(r"^[#%] type: *(?:global )?(?:double_)?range *\n(?:[#%].*\n|\s)*([^#%]+)", re.MULTILINE)
_NUMERIC = re.compile(r"(null_|bool |u?int\d+ |(float )?(complex )?)(matrix|scalar)|bool")


def read_octave(opener: Opener, origin: str, options: Options) -> Table:
    text = "".join(block for _, block in blocks(opener, origin, options.encoding, []))
    entries = re.split(r"^[#%] name: ", text, flags=re.MULTILINE)[:0:-1]
    variables: dict[str, Any] = {}
    with readable(origin, "Octave's text"):
        # A range is three numbers, however long it is.
        Budget(origin).spend(sum(8 * _range(found.split())[2] for found in _RANGE.findall(text)))
        while entries:
            variables.update([_variable(entries, origin)])
        return from_saved(dict(flatten(variables)), origin, options)


def _variable(entries: list[str], origin: str) -> tuple[str, Any]:
    """Take the next variable from the end of `entries`. Those of its cells or fields follow it."""
    name, _, rest = entries.pop().partition("\n")
    keys = dict(re.findall(r"^[#%] (\w+): *(.*?) *$", rest, re.MULTILINE))
    kind = keys["type"].removeprefix("global ")
    if kind.endswith("string") and "elements" in keys:
        found = re.findall(r"^[#%] length: *(\d+)\n(.*)", rest, re.MULTILINE)
        rows = [row[: int(length)] for length, row in found]
        return name.strip(), rows[0] if len(rows) == 1 else np.array(rows)
    words = re.sub(r"^[#%].*", "", rest, flags=re.MULTILINE).split()
    axes = int(keys.get("ndims", 0))
    shape = [int(size) for size in words[:axes] or (keys.get("rows", 1), keys.get("columns", 1))]
    value: Any
    if kind in ("struct", "scalar struct"):
        value = dict(_variable(entries, origin) for _ in range(int(keys["length"])))
    elif kind == "cell":
        cells = (_variable(entries, origin)[1] for _ in range(math.prod(shape)))
        value = np.fromiter(cells, object).reshape(shape, order="F").squeeze()
    elif kind in ("range", "double_range"):
        start, step, count = _range(words)
        value = start + step * np.arange(count)
    elif _NUMERIC.fullmatch(kind):
        # With rows and columns, the numbers are listed by row; with ndims, by column.
        value = _numbers(words[axes:], kind).reshape(shape, order="F" if axes else "C").squeeze()[()]
    else:
        raise InputError(f"{origin}: {name!r} is a {kind}, which is not read from Octave's text. {OCTAVE}")
    return name.strip(), value


def _range(words: list[str]) -> tuple[float, float, int]:
    """The start, the step and the length."""
    start, stop, step = map(float, words[:3])
    return start, step, max(0, math.floor((stop - start) / step * (1 + 1e-12)) + 1)


def _numbers(words: list[str], kind: str) -> np.ndarray:
    if "complex" in kind:
        parts = [part for word in words for part in [*word.strip("()").split(","), "0"][:2]]
        return _numbers(parts, "matrix").view(complex)
    if whole := re.match(r"u?int\d+", kind):
        return np.array([int(word) for word in words], whole[0])
    values = np.array([math.nan if word == "NA" else float(word) for word in words])
    return values.astype(np.float32) if "float" in kind else values
