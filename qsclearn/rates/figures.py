"""Estimates as JSON keys."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qsclearn.rates.estimates import Estimate


def figures(name: str, found: "Estimate | None") -> dict[str, float | None]:
    """`name` and `name_stderr`. JSON has no infinity, so what is not finite is null."""
    pair = (math.nan, math.nan) if found is None else (found.value, found.stderr)
    value, stderr = (number if math.isfinite(number) else None for number in pair)
    return {name: value, f"{name}_stderr": stderr}
