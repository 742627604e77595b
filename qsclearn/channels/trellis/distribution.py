"""A trellis model at given parameters, and the bridge from coded records to the engine."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from qsclearn import limits
from qsclearn.channels import marks
from qsclearn.channels.densities import Standardiser, log_tail
from qsclearn.channels.sequences import input_sequences
from qsclearn.channels.sources import Source
from qsclearn.channels.trellis import sampling
from qsclearn.channels.trellis.filtering import Filtered, filter_uses
from qsclearn.channels.trellis.hidden import chain_of
from qsclearn.channels.trellis.losses import after_loss
from qsclearn.channels.trellis.values import Values
from qsclearn.engine import Sequences, trellis
from qsclearn.engine.trellis.chunks import LONGEST_CHUNK
from qsclearn.engine.uploads import moved
from qsclearn.errors import InputError
from qsclearn.records.symbols import Symbols

_EVEN_DAMAGE = 8.0  # noise variances lost from a window, at which the floor weighs as much as the branches
_EDGE_BYTES = 128  # of the engine's graph, while it is built
_TINY = 1e-300
_LEAST_PRIOR = 1e-30  # of an input that only pilots have


def chunks(symbols: Symbols) -> Iterator[tuple[int, int]]:
    """Consecutive ranges of uses, each small enough to filter at once."""
    return ((at, min(at + LONGEST_CHUNK, len(symbols))) for at in range(0, len(symbols), LONGEST_CHUNK))


def _present_uses(symbols: Symbols) -> float:
    """The number of uses with an output, each by its sequence's weight."""
    if symbols.weights is None:
        return float(np.count_nonzero(symbols.y < symbols.outputs))
    parts = (symbols.between(begin, end) for begin, end in chunks(symbols))
    return sum(float(part.use_weights() @ (part.y < part.outputs)) for part in parts)


@dataclass(frozen=True)
class TrellisDistribution:
    """The `Distribution` of a `TrellisChannel`. For a metric, only differences of its logarithms count."""

    values: Values
    standardiser: Standardiser

    def filtered(self, symbols: Symbols, begin: int, end: int) -> Filtered:
        columns = self.values.filter.shape[1]
        if symbols.samples is None or symbols.samples.shape[1] != columns:
            raise InputError(f"This model reads {columns} real numbers a use, which the record doesn't have.")
        return filter_uses(self.values, self.standardiser, symbols, begin, end)

    def initial(self) -> Tensor:
        """The distribution of the state before a sequence, as [state]."""
        state = self.values.earlier.new_ones(1)
        for _ in range(self.values.memory):
            state = torch.outer(state, self.values.earlier).flatten()
        return state

    def _trellis(self, source: Source | None) -> trellis.Trellis:
        """The inputs before a sequence are independent of the source, in both laws.

        So the output law is exactly the average of q(y | x), which is given no source, over any source.
        """
        values, branches = self.values, len(self.values.means)
        priors, law, start = values.means.new_ones(branches), None, None
        if source is not None:
            law, start = (moved(part, priors.device) for part in source())
            limits.check_memory(
                f"Joining this trellis to a source of {source.states} states",
                _EDGE_BYTES * branches * source.states**2,
                "Use a smaller memory, or an input law of lower order.",
            )
            if source.states == 1:
                priors, law, start = law.flatten().repeat(branches // values.inputs), None, None
        return trellis.Trellis(
            values.inputs,
            values.memory,
            values.means,
            values.log_deviations,
            self._engines_floor(),
            self.initial(),
            priors if law is None else None,
            chain_of(values),
            law,
            start,
            values.arrivals,
        )

    def _engines_floor(self) -> Tensor:
        """All branches share the floor's term, so it must fit into the least chance of arriving."""
        values = self.values
        return values.floor if values.arrivals is None else values.floor * values.arrivals.min()

    def _survivals(self, symbols: Symbols, begin: int, end: int) -> Tensor:
        """The part of each use's chance of arriving that is the same on all branches."""
        assert self.values.survivals is not None
        usual, in_burst = self.values.survivals
        if symbols.lost is None:
            return usual.expand(end - begin)
        return marks.on_device(after_loss, symbols, begin, end, usual.device) * (in_burst - usual) + usual

    def _signal(self, symbols: Symbols, begin: int, end: int) -> tuple[Tensor, ...]:
        z, present, damage = self.filtered(symbols, begin, end)
        rank, floor = self.values.means.shape[1], self._engines_floor()
        z = z[:, :rank] if rank < z.shape[1] else z
        log_g = log_tail(z, self.values.spread[:rank])
        if damage is not None:
            log_g = log_g + (floor + (damage / _EVEN_DAMAGE) ** 2 + _TINY).log() - (floor + _TINY).log()
        # A metric may bridge a loss with its filter, unless the loss itself tells of the inputs.
        is_read = (
            self.values.survivals is not None if self.values.causal else self.values.arrivals is not None
        )
        if symbols.lost is None or not is_read:
            return z, log_g, present
        lost = marks.on_device(marks.lost, symbols, begin, end, z.device)
        return z, log_g, present & ~lost, self._survivals(symbols, begin, end) * lost

    def _log_jacobian(self) -> Tensor:
        return self.standardiser.log_jacobian() + torch.linalg.slogdet(self.values.filter[0])[1]

    def _common_terms(self, symbols: Symbols, begin: int, end: int) -> Tensor:
        """What makes a causal model a density of y, in bits: the terms that all branches share.

        They are the Jacobian, the columns without means, and the chance of surviving.
        """
        values, rank = self.values, self.values.means.shape[1]
        nats = self._log_jacobian()
        if rank < len(values.bias):
            z, spread = self.filtered(symbols, begin, end).z[:, rank:], values.spread[rank:]
            gaussian = -0.5 * (z.square() + math.log(2 * math.pi)).sum(1) + (-values.floor).log1p()
            tail = log_tail(z, spread) + (values.floor + _TINY).log()
            nats = nats + torch.logaddexp(gaussian, tail)
        if values.survivals is not None:
            nats = nats + self._survivals(symbols, begin, end).log()
        present = marks.on_device(marks.present, symbols, begin, end, nats.device)
        return torch.where(present, nats, 0.0) / math.log(2)

    def _common_total(self, symbols: Symbols, begin: int, end: int) -> Tensor:
        terms = self._common_terms(symbols, begin, end)
        return terms @ marks.on_device(marks.weights, symbols, begin, end, terms.device)

    def _problem(
        self, symbols: Symbols, source: Source | None
    ) -> tuple[trellis.Trellis, trellis.Signal, Sequences]:
        model = self._trellis(source)
        if source is not None and symbols.pilots is not None:
            assert model.priors is not None
            model = model._replace(priors=model.priors.clamp_min(_LEAST_PRIOR))
        return model, partial(self._signal, symbols), input_sequences(symbols)

    def _pilot_terms(self, symbols: Symbols, source: Source) -> Tensor:
        """The bits that the engine charges for drawing each pilot from the source, as [use]."""
        law = moved(source()[0], self.values.means.device).flatten().clamp_min(_LEAST_PRIOR)
        pilots = marks.on_device(marks.pilots, symbols, 0, len(symbols), law.device)
        return torch.nn.functional.pad(-law.log2(), (0, 1))[pilots]

    def log_probability(self, symbols: Symbols, source: Source | None = None) -> Tensor:
        problem = self._problem(symbols, source)
        parameters = [value for value in self.values if isinstance(value, Tensor)]
        total = trellis.log_likelihood(
            *problem, given_inputs=source is None, pilots=symbols.pilots, parameters=parameters
        )
        if source is not None and symbols.pilots is not None:
            weights = marks.on_device(marks.weights, symbols, 0, len(symbols), total.device)
            total = total + self._pilot_terms(symbols, source) @ weights
        only_jacobian = self.values.means.shape[1] == len(self.values.bias) and self.values.survivals is None
        if self.values.causal and only_jacobian:
            return total + self._log_jacobian() * (_present_uses(symbols) / math.log(2))
        for begin, end in chunks(symbols) if self.values.causal else ():
            if torch.is_grad_enabled() and end < len(symbols):
                total = total + checkpoint(self._common_total, symbols, begin, end, use_reentrant=False)
            else:
                total = total + self._common_total(symbols, begin, end)
        return total

    @torch.no_grad()
    def log_terms(self, symbols: Symbols, source: Source | None = None) -> np.ndarray:
        problem = self._problem(symbols, source)
        terms = trellis.log_terms(*problem, given_inputs=source is None, pilots=symbols.pilots)
        if source is not None and symbols.pilots is not None:
            terms += self._pilot_terms(symbols, source).cpu().numpy()
        for begin, end in chunks(symbols) if self.values.causal else ():
            terms[begin:end] += self._common_terms(symbols, begin, end).cpu().numpy()
        return terms

    @torch.no_grad()
    def posteriors(self, symbols: Symbols, source: Source) -> np.ndarray:
        return trellis.posteriors(*self._problem(symbols, source), pilots=symbols.pilots)

    def phase_estimates(self, symbols: Symbols) -> np.ndarray:
        """The carrier phase less the frequency offset, given the recorded inputs, as [use]. For pictures."""
        angles = np.linspace(0, 2 * np.pi, self.values.phases, endpoint=False).repeat(self.values.state_count)
        return np.arctan2(*self._averages(symbols, np.stack([np.sin(angles), np.cos(angles)], 1)).T)

    def state_chances(self, symbols: Symbols) -> np.ndarray:
        """The posterior of each hidden state, given the recorded inputs, as [use, state]. For pictures."""
        return self._averages(symbols, np.tile(np.eye(self.values.state_count), (self.values.phases, 1)))

    @torch.no_grad()
    def _averages(self, symbols: Symbols, table: np.ndarray) -> np.ndarray:
        return trellis.hidden_averages(*self._problem(symbols, None), table, given_inputs=True)

    @torch.no_grad()
    def sample(self, x: np.ndarray, lengths: np.ndarray, rng: np.random.Generator) -> Symbols:
        if not self.values.causal:
            raise InputError("This model filters the outputs, so it is a metric and can't be simulated.")
        standard, lost = sampling.draw(self.values, x, lengths, rng)
        samples = self.standardiser.inverse(torch.from_numpy(standard).to(self.values.means.device))
        can_lose = self.values.survivals is not None
        return Symbols.of_samples(
            x, samples.cpu().numpy(), lengths, self.values.inputs, lost if can_lose else None
        )
