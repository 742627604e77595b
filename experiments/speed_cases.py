"""Models, data and timing for the speed benchmark."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qsclearn import engine

Model = tuple[Tensor, Tensor, Tensor]


class Hmm(NamedTuple):
    """A hidden Markov model, which every peer can evaluate."""

    start: np.ndarray
    moves: np.ndarray  # [state, next state]
    emissions: np.ndarray  # [state, symbol]

    def model(self) -> Model:
        """As dense matrices: the engine gains nothing from their structure."""
        transfer = np.ascontiguousarray(self.moves.T * self.emissions.T[:, None])
        return torch.tensor(transfer), torch.tensor(self.start), torch.ones(len(self.start)).double()


def random_hmm(size: int, symbols: int) -> Hmm:
    rng = np.random.default_rng([size, symbols])
    moves = 0.8 * np.eye(size) + 0.2 * rng.dirichlet(np.ones(size), size)
    return Hmm(rng.dirichlet(np.ones(size)), moves, rng.dirichlet(np.ones(symbols), size))


def random_instrument(dimension: int, symbols: int) -> Model:
    """A quantum memory with two real Kraus operators for each symbol. Its matrices have both signs."""
    normal = np.random.default_rng(dimension).normal(size=(symbols * 2 * dimension, dimension))
    kraus = np.linalg.qr(normal)[0].reshape(symbols, 2, dimension, dimension)
    transfer = np.einsum("krai,krbj->kabij", kraus, kraus).reshape(symbols, dimension**2, -1)
    trace = torch.eye(dimension).double().flatten()
    return torch.tensor(transfer), trace / dimension, trace


def simulated(model: Model, shots: int, length: int) -> np.ndarray:
    """Symbols `[shots, length]` drawn from the model."""
    silence = engine.Sequences(np.zeros(shots * length, np.uint8), [length] * shots)
    return engine.sample(model[0][None], *model[1:], silence, np.random.default_rng(0)).reshape(shots, length)


def as_sequences(symbols: np.ndarray) -> engine.Sequences:
    return engine.Sequences(symbols.reshape(-1), [symbols.shape[1]] * len(symbols))


def gradient_step(model: Model, sequences: engine.Sequences) -> Callable[[], float]:
    """Likelihood and gradient through autograd, as a fit asks for them. The step returns the value."""
    free = [tensor.detach().requires_grad_() for tensor in model[:2]]

    def step() -> float:
        value = engine.log_likelihood(free[0], free[1], model[2], sequences)
        total = value.sum() if value.ndim else value
        torch.autograd.grad(total, free)
        return total.item()  # on CUDA, this waits for the device

    return step


def once(work: Callable[[], object]) -> float:
    """Milliseconds on the wall clock."""
    begin = time.perf_counter()
    work()
    return 1e3 * (time.perf_counter() - begin)


def fastest(work: Callable[[], object], budget: float = 250) -> float:
    """The fewest milliseconds in three runs or more, which go on for `budget` milliseconds."""
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        times.append(once(work))
    return min(times)
