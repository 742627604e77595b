"""How a record's uses are arranged: in shots or in one long sequence, and with which pilots."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.records.inputs.frames import Frame
from qsclearn.records.symbols import Symbols

_MOST_LENGTHS = 64  # of shots that are kept. More are replaced by so many quantiles


@dataclass(frozen=True)
class Layout:
    """What a rate depends on, beside the channel and the law of its inputs.

    Attributes:
        shots: each length that a shot had, with its share of the shots. Empty for a long record.
        period: the uses in a frame. The first frame begins with its sequence.
        pilots: each place in a frame at which the input is known, with that input.
    """

    shots: tuple[tuple[int, float], ...] = ()
    period: int = 1
    pilots: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(cls, symbols: Symbols, frame: Frame | None) -> "Layout":
        shots = _lengths_of(symbols) if symbols.is_shots else ()
        if frame is None:
            return cls(shots)
        places = np.flatnonzero(frame.places)
        pilots = zip(places.tolist(), frame.values[places].tolist(), strict=True)
        return cls(shots, len(frame.places), tuple(pilots))

    @classmethod
    def from_dict(cls, stored: dict[str, Any], inputs: int) -> "Layout":
        shots = tuple((int(length), float(share)) for length, share in stored["shots"])
        period = int(stored["period"])
        pilots = tuple((int(place), int(x)) for place, x in stored["pilots"])
        if not all(length > 0 and 0 < share <= 1 for length, share in shots):
            raise InputError("a shot's length and its share must be positive.")
        if period < 1 or not all(0 <= place < period and 0 <= x < inputs for place, x in pilots):
            raise InputError("a pilot must be one of the inputs, at a place in the frame.")
        return cls(shots, period, pilots)

    @property
    def longest(self) -> int:
        """The longest shot; 0 for a long record."""
        return max((length for length, _ in self.shots), default=0)

    def described_shots(self) -> str:
        """Such as "shots of 3 to 5 uses"."""
        shortest = min(length for length, _ in self.shots)
        span = f"{shortest:,} to {self.longest:,}" if shortest < self.longest else f"{shortest:,}"
        return f"shots of {span} {'uses' if self.longest > 1 else 'use'}"

    def described_pilots(self) -> str:
        return f"pilots in {len(self.pilots):,} of every {self.period:,} uses"

    def lengths(self, uses: int, rng: np.random.Generator) -> np.ndarray:
        """Of sequences that hold about so many uses. There are two shots at least, to give an error."""
        if not self.shots:
            return np.array([uses])
        lengths, shares = (np.array(column) for column in zip(*self.shots, strict=True))
        count = max(round(uses / np.average(lengths, weights=shares)), 2)
        return rng.choice(lengths, count, p=shares / shares.sum())

    def with_pilots(self, x: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """These inputs with the pilots written over them, and where those are."""
        if not self.pilots:
            return x, None
        places, values = np.array(sorted(self.pilots)).T
        in_frame = Symbols(x, x, lengths, None, 1, 1).positions() % self.period
        nearest = np.searchsorted(places, in_frame).clip(max=len(places) - 1)
        known = places[nearest] == in_frame
        return np.where(known, values[nearest], x).astype(x.dtype), known


def _lengths_of(symbols: Symbols) -> tuple[tuple[int, float], ...]:
    lengths, which = np.unique(symbols.lengths, return_inverse=True)
    shares = np.bincount(which, symbols.weights)
    if len(lengths) > _MOST_LENGTHS:
        levels = (np.arange(_MOST_LENGTHS) + 0.5) / _MOST_LENGTHS
        quantiles = lengths[np.searchsorted(shares.cumsum() / shares.sum(), levels)]
        lengths, shares = np.unique(quantiles, return_counts=True)
    return tuple(zip(lengths.tolist(), (shares / shares.sum()).tolist(), strict=True))
