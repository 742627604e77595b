"""The filter as a front end: it leaves a short response, which a trellis then resolves."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.equaliser.metric import NO_LAW
from qsclearn.channels.equaliser.stages import Stages, filtered
from qsclearn.channels.sources import Source
from qsclearn.channels.trellis.known import gaussian_link
from qsclearn.errors import InputError
from qsclearn.records.symbols import Symbols

_UNREADABLE = 3.0  # times the noise, that missing samples may add to a use before it counts as missing too


class BehindFilter:
    """The `Distribution` of an `EqualiserChannel` that has a register."""

    def __init__(self, stages: Stages) -> None:
        self.stages, self._noise = stages, float(stages.noise[0, 0].real)
        self._is_complex = stages.axes == 2
        points, taps = stages.points, np.append(stages.gains[0], stages.register)
        parts = (points, taps) if self._is_complex else (points.real, taps.real)
        link = gaussian_link(*parts, np.sqrt(self._noise))
        link.set_floor(stages.tail)
        with torch.no_grad():
            self._trellis = link.distribution()

    def _read(self, symbols: Symbols) -> Symbols:
        z, damage = filtered(self.stages, symbols)
        samples = (z - self.stages.gains[1]).view(float)[:, : 1 + self._is_complex]
        missing = (damage > _UNREADABLE * self._noise).astype(np.uint8)
        return replace(symbols, y=missing, samples=samples, lost=None, before=None)

    def log_terms(self, symbols: Symbols, source: Source | None = None) -> np.ndarray:
        return self._trellis.log_terms(self._read(symbols), source)

    def log_probability(self, symbols: Symbols, source: Source | None = None) -> Tensor:
        return self._trellis.log_probability(self._read(symbols), source)

    def posteriors(self, symbols: Symbols, source: Source) -> np.ndarray:
        return self._trellis.posteriors(self._read(symbols), source)

    def sample(self, x: np.ndarray, lengths: np.ndarray, rng: np.random.Generator) -> Symbols:
        raise InputError(NO_LAW)
