"""The law of the samples behind a readout, as the engine computes it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from qsclearn import engine
from qsclearn.channels.readout.gaussians import Gaussians
from qsclearn.channels.sources import Source
from qsclearn.channels.transfer import Transfer, sequences_of
from qsclearn.engine import readout
from qsclearn.records.symbols import Symbols

_inputs = sequences_of(lambda symbols: symbols.x)
_no_input = sequences_of(lambda symbols: np.zeros(len(symbols), np.uint8))


@dataclass(frozen=True)
class ReadoutLaw:
    """W(y | x) = u' M_n ... M_1 v with M_t = sum_k f_k(y_t) T[x_t, k]; f is 1 for a missing output."""

    hidden: Transfer
    gaussians: Gaussians
    floor: Tensor

    def _problem(
        self, symbols: Symbols, source: Source | None
    ) -> tuple[Tensor, Tensor, Tensor, engine.Sequences, readout.LogDensities]:
        def log_densities(begin: int, end: int) -> Tensor:
            assert symbols.samples is not None
            found = self.gaussians(symbols.samples[begin:end], self.floor)
            if not symbols.has_missing:
                return found
            present = torch.from_numpy(symbols.y[begin:end] < symbols.outputs).to(found.device)
            return found * present[:, None]

        if source is None:
            return *self.hidden, _inputs(symbols), log_densities
        return *self.hidden.driven(source), _no_input(symbols), log_densities

    def log_probability(self, symbols: Symbols, source: Source | None = None) -> Tensor:
        return readout.log_likelihood(*self._problem(symbols, source))

    def log_terms(self, symbols: Symbols, source: Source | None = None) -> np.ndarray:
        return readout.log_terms(*self._problem(symbols, source))

    def posteriors(self, symbols: Symbols, source: Source) -> np.ndarray:
        parts = self.hidden.driven(source, keep_inputs=True).tensor[None]
        return readout.posteriors(*self._problem(symbols, source), parts, smooth=True)

    def sample(self, x: np.ndarray, lengths: np.ndarray, rng: np.random.Generator) -> Symbols:
        hidden = self.hidden.sample(x, lengths, rng)
        samples = self.gaussians.sample(hidden.y, self.floor, rng)
        return Symbols(x, np.zeros(len(x), np.uint8), lengths, None, hidden.inputs, 1, samples)
