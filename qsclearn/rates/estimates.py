"""Averages over a record, with standard errors that respect its memory."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from qsclearn.errors import InputError
from qsclearn.pickles import Upgradable
from qsclearn.rates.figures import figures
from qsclearn.records.symbols import Symbols

_BATCHES = 32
FEWEST_BATCHES = 8
_SKEW_FACTOR = (2 * 1.96**2 + 1) / (6 * 1.96)
_LEAST_SKEW = 0.15  # of the mean: twice what Gaussian batches show by chance


@dataclass(frozen=True)
class Estimate(Upgradable):
    """A figure in bits per channel use: its `value`, and its standard error `stderr`."""

    value: float
    stderr: float
    degrees_of_freedom: float = field(default=math.inf, repr=False)

    def __post_init__(self) -> None:
        for name in "value", "stderr":  # NumPy's scalars compare to its own booleans, which JSON refuses
            object.__setattr__(self, name, float(getattr(self, name)))

    def __float__(self) -> float:
        return self.value

    @property
    def digits(self) -> int:
        """The decimals that it is printed with: a small error must not read as none."""
        return 6 if 1e-12 < self.stderr < 5e-5 else 4

    def __str__(self) -> str:
        return f"{self.value:.{self.digits}f} +/- {self.stderr:.{self.digits}f}"

    def __round__(self, digits: int | None = None) -> float:
        return round(self.value, digits)

    def __format__(self, spec: str) -> str:
        """With a format such as ".3f", the value alone; with none, as `str` gives it."""
        return format(self.value, spec) if spec else str(self)

    def to_dict(self) -> dict[str, float | None]:
        """`value` and `stderr`, for JSON."""
        value, stderr = figures("value", self).values()
        return {"value": value, "stderr": stderr}

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The two-sided confidence interval, value -+ t stderr, with t from Student's distribution.

        Args:
            level: the probability that it holds the true value.

        Returns:
            Its lower and upper ends.
        """
        from scipy.special import stdtrit

        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
        if not math.isfinite(self.stderr):
            return -math.inf, math.inf
        half = float(stdtrit(min(self.degrees_of_freedom, 1e9), (1 + level) / 2)) * self.stderr
        return self.value - half, self.value + half


def batches(terms: np.ndarray, symbols: Symbols, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The sums and sizes of about `count` consecutive batches. Only a long sequence is ever cut."""
    starts = np.arange(count) * len(terms) // count
    within = np.searchsorted(symbols.offsets, starts, side="right") - 1
    short = symbols.lengths[within] <= len(terms) // FEWEST_BATCHES
    starts = np.unique(np.where(short, symbols.offsets[within], starts))
    return np.add.reduceat(terms, starts), np.diff(starts, append=len(terms))


def _spread(residuals: np.ndarray, repeats: np.ndarray, uses: int) -> float:
    units = repeats.sum()
    return math.sqrt(repeats @ residuals**2 * units / (units - 1)) / uses if units > 1 else math.inf


def estimate(terms: np.ndarray, symbols: Symbols) -> Estimate:
    """The mean of per-use terms. Its error is from batch means, or the spread over counted sequences."""
    if not np.isfinite(terms).all():
        return Estimate(
            math.inf if np.isposinf(terms).any() and not np.isneginf(terms).any() else -math.inf, math.inf
        )
    if symbols.weights is not None:
        sums = np.add.reduceat(terms, symbols.offsets[:-1])
        mean = float(symbols.weights @ sums) / symbols.uses
        error = _spread(sums - mean * symbols.lengths, symbols.weights, symbols.uses)
        return Estimate(mean, error, max(symbols.weights.sum() - 1, 1))
    mean, count = float(terms.mean()), _BATCHES
    # Batches must outlast the memory: they double for as long as their halves still resemble each other.
    while count > FEWEST_BATCHES and _lag_one(*batches(terms, symbols, 2 * count), mean) > 2 / math.sqrt(
        2 * count
    ):
        count //= 2
    sums, sizes = batches(terms, symbols, count)
    batchings = [(sums, sizes)]
    # The batches cut a few long shots, but each may have a level of its own.
    if 1 < len(symbols.lengths) < 2 * FEWEST_BATCHES and not symbols.pieces:
        batchings.append((np.add.reduceat(terms, symbols.offsets[:-1]), symbols.lengths))
    found = [
        Estimate(mean, _spread(sums - mean * sizes, np.ones(len(sums)), len(terms)), max(len(sums) - 1, 1))
        for sums, sizes in batchings
    ]
    return max(found, key=lambda one: one.stderr)


def for_skew(found: Estimate, terms: np.ndarray, symbols: Symbols) -> Estimate:
    """With a larger error where a few bad batches make most of the spread.

    A record with fewer of them than usual has both a high mean and a small spread, so Student's interval
    lies too high too often. The factor is that of the Cornish-Fisher expansion, for the 95% interval.
    """
    if symbols.weights is not None:
        return found
    sums, sizes = batches(terms, symbols, _BATCHES)
    residuals = sums - found.value * sizes
    skew = -float((residuals**3).sum() / max((residuals**2).sum(), 1e-18) ** 1.5)
    return replace(found, stderr=found.stderr * (1 + _SKEW_FACTOR * skew)) if skew > _LEAST_SKEW else found


def _lag_one(sums: np.ndarray, sizes: np.ndarray, mean: float) -> float:
    residuals = sums - mean * sizes
    return float(residuals[1:] @ residuals[:-1] / max(residuals @ residuals, 1e-18))


def is_slow(terms: np.ndarray, symbols: Symbols) -> bool:
    """Whether even long batches are correlated, so that the standard error is likely too small."""
    if symbols.weights is not None or not np.isfinite(terms).all():
        return False
    return _lag_one(*batches(terms, symbols, 2 * _BATCHES), float(terms.mean())) > 0.45
