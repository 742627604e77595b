"""What is known of a capture's sampling clock: where its uses lie, and how it drifted."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from qsclearn.records.timing import Timing
from qsclearn.summaries import Block, Row, Table

_CURVES = "symbols", "slip", "measured"
_POINTS = 100  # of each curve, which is kept for the plots


class Eye(NamedTuple):
    """Where the centre of the eye lies, in symbols. A model keeps this, to read other captures alike.

    Attributes:
        place: within each use, from its first sample.
        first: of the first use, from the first sample of the capture as it was recorded.
        resampled: whether the record's samples are other than those recorded.
        signals: how many take turns in a use: 2 for I and Q as real numbers.
    """

    place: float
    first: float
    resampled: bool
    signals: int


@dataclass(frozen=True)
class Clock:
    """The sampling clock of a capture that was resampled.

    Attributes:
        ppm: by how much the samples in a symbol exceed the nominal number, as a least-squares slope.
        samples: that nominal number.
        wander: the timing's rms departure from that slope, in symbols.
        symbols: places along the capture.
        slip, measured: the symbols that the clock has gained there, as it was followed and as the stretch
            around each place shows it alone.
    """

    ppm: float
    samples: float
    wander: float
    symbols: tuple[float, ...]
    slip: tuple[float, ...]
    measured: tuple[float, ...]

    @classmethod
    def of(cls, timing: Timing, samples: float) -> "Clock":
        def thinned(values: np.ndarray) -> tuple[float, ...]:
            parts = np.array_split(values, min(_POINTS, len(values)))
            return tuple(round(float(part.mean()), 4) for part in parts)

        symbols = timing.counts - timing.count_at(np.zeros(1))
        slip = timing.places / samples - symbols
        ppm, wander = 1e6 * (1 / (timing.rate * samples) - 1), np.std(symbols - timing.rate * timing.places)
        return cls(ppm, samples, float(wander), *map(thinned, (symbols, slip, slip - timing.noise)))

    def __str__(self) -> str:
        wander = f", and wanders by {self.wander:.3f} symbol rms" * (self.wander >= 0.0005)
        return f"The capture was resampled on its symbols' clock: the sampling is {self._offset}{wander}."

    @property
    def _offset(self) -> str:
        ppm = round(self.ppm, 1) + 0  # never -0.0
        return f"{ppm:+,.1f} ppm off {self.samples:.10g} samples a symbol"

    @property
    def warnings(self) -> tuple[str, ...]:
        return ()

    def summary(self) -> list[Block]:
        return [Table("", [Row("Sampling clock", f" {self._offset}")])]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {name: list(getattr(self, name)) for name in _CURVES}

    @classmethod
    def from_dict(cls, keys: dict[str, Any]) -> "Clock":
        curves = (tuple(keys[name]) for name in _CURVES)
        return cls(keys["ppm"], keys["samples"], keys["wander"], *curves)
