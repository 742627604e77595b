"""The law of the samples behind a readout, as the engine computes it."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from qsclearn import engine
from qsclearn.channels import marks
from qsclearn.channels.pilots import certain_at_pilots
from qsclearn.channels.readout.gaussians import Gaussians
from qsclearn.channels.sequences import constant_sequences, input_sequences
from qsclearn.channels.sources import Source
from qsclearn.channels.transfer import Transfer
from qsclearn.engine import readout
from qsclearn.records.symbols import Symbols


@dataclass(frozen=True)
class ReadoutLaw:
    """W(y | x) = u' M_n ... M_1 v with M_t = sum_k f_k(y_t) T[x_t, k]; f is 1 for a missing output.

    The hidden channel may have one more outcome than there are Gaussians. That one is a lost output.
    """

    hidden: Transfer
    gaussians: Gaussians
    floor: Tensor
    # The lower bound's two terms need the same densities, which cost more than a small recursion.
    _densities: dict[tuple[Symbols, bool], Tensor] = field(default_factory=dict)

    @property
    def _has_loss(self) -> bool:
        return self.hidden.tensor.shape[-3] > len(self.gaussians.shifts)

    def _log_densities(self, symbols: Symbols, begin: int, end: int) -> Tensor:
        if (key := (symbols, torch.is_grad_enabled())) in self._densities and end - begin == len(symbols):
            return self._densities[key]
        assert symbols.samples is not None
        found = self.gaussians(symbols.samples[begin:end], self.floor)
        if symbols.has_missing:
            found = found * marks.on_device(marks.present, symbols, begin, end, found.device)[:, None]
        if self._has_loss:
            found = _with_loss(found, symbols, begin, end)
        if end - begin == len(symbols):
            self._densities[key] = found
        return found

    def _problem(
        self, symbols: Symbols, source: Source | None
    ) -> tuple[Tensor, Tensor, Tensor, engine.Sequences, readout.LogDensities]:
        if source is None:
            return *self.hidden, input_sequences(symbols), partial(self._log_densities, symbols)
        if symbols.pilots is not None:
            hidden, coded = self.hidden.with_pilots(source, symbols)
            return *hidden, input_sequences(coded), partial(self._log_densities, symbols)
        return *self.hidden.driven(source), constant_sequences(symbols), partial(self._log_densities, symbols)

    def log_probability(self, symbols: Symbols, source: Source | None = None) -> Tensor:
        return readout.log_likelihood(
            *self._problem(symbols, source), parameters=list(self.gaussians.parameters())
        )

    def log_terms(self, symbols: Symbols, source: Source | None = None) -> np.ndarray:
        return readout.log_terms(*self._problem(symbols, source))

    def posteriors(self, symbols: Symbols, source: Source) -> np.ndarray:
        problem, parts = self._problem(symbols, source), self.hidden.driven(source, keep_inputs=True).tensor
        found = readout.posteriors(*problem, parts.expand(len(problem[0]), *parts.shape), smooth=True)
        return certain_at_pilots(found, symbols)

    def sample(self, x: np.ndarray, lengths: np.ndarray, rng: np.random.Generator) -> Symbols:
        hidden = self.hidden.sample(x, lengths, rng)
        last = len(self.gaussians.shifts) - 1
        samples = self.gaussians.sample(hidden.y.clip(max=last), self.floor, rng)
        lost = hidden.y > last if self._has_loss else None
        return Symbols.of_samples(x, samples, lengths, hidden.inputs, lost)


def _with_loss(log_densities: Tensor, symbols: Symbols, begin: int, end: int) -> Tensor:
    """With a last column for the loss, which samples rule out. A loss rules out the others."""
    present = marks.on_device(marks.present, symbols, begin, end, log_densities.device)
    lost = marks.on_device(marks.lost, symbols, begin, end, log_densities.device)
    ruled_out = torch.cat([lost[:, None].expand_as(log_densities), present[:, None]], 1)
    return torch.nn.functional.pad(log_densities, (0, 1)).masked_fill(ruled_out, -math.inf)
