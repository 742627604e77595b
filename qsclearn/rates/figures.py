"""Estimates and labels as JSON holds them."""

import math
from collections.abc import Iterable
from typing import Any

from qsclearn.summaries import Figure


def figures(name: str, found: Figure | None) -> dict[str, float | None]:
    """`name` and `name_stderr`. JSON has no infinity, so what is not finite is null."""
    pair = (math.nan, math.nan) if found is None else (found.value, found.stderr)
    value, stderr = (number if math.isfinite(number) else None for number in pair)
    return {name: value, f"{name}_stderr": stderr}


def stream_figures(found: Iterable[Figure]) -> dict[str, list[dict[str, float | None]]]:
    return {"streams": [figures("lower_bound", each) for each in found]}


def plain_labels(labels: Iterable[Any]) -> list[Any]:
    """JSON has no complex numbers, so a constellation's points become text."""
    return [str(label).strip("()") if isinstance(label, complex) else label for label in labels]
