"""How many digits a fitted figure may show."""

import math

from qsclearn.rates.estimates import Estimate

FAINT = 1e-3  # a fitted chance below this is given no digit, unless the record is known to show it
_ROUND_OFF = 1e-6


def significant(value: float, digits: int) -> str:
    """A positive number with so many significant digits, and no power of ten."""
    rounded = float(f"{value:.{digits - 1}e}")
    return f"{rounded:,.{max(digits - 1 - math.floor(math.log10(rounded)), 0)}f}"


def chance(value: float, digits: int) -> str:
    """So many significant digits of whichever is smaller, the chance or its complement."""
    rest = min(value, 1 - value)
    if rest < _ROUND_OFF:
        return f"{abs(value):.0f}"
    return f"{value:.{len(significant(rest, digits)) - 2}f}"


def rough(value: float, faint: float = FAINT) -> str:
    """A fitted chance that has no error."""
    return f"~{abs(value):.0f}" if min(value, 1 - value) < faint else chance(value, 1)


def with_error(found: Estimate) -> str:
    """To the error's first digit, or its second if the first is a 1 or a 2."""
    place = max(-math.floor(math.log10(found.stderr / 3)), 0)
    return f"{found.value:.{place}f} ± {found.stderr:.{place}f}"


def supported(found: Estimate) -> str:
    """The value alone, to its error's first digit."""
    if not 0 < found.stderr < math.inf:
        return f"{found.value:.2f}"
    return f"{found.value:.{max(-math.floor(math.log10(max(found.stderr, _ROUND_OFF))), 0)}f}"
