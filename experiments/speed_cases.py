"""Models, data and timing for the speed benchmark."""

import math
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import qsclearn
from qsclearn import engine
from qsclearn.channels.base import Channel

Model = tuple[Tensor, Tensor, Tensor]
Row = dict[str, Any]

USES = 100_000
_ROUNDS, _LONG_MS = 3, 1200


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


def module_step(channel: Channel, record: qsclearn.Record) -> Callable[[], object]:
    """The gradient as a user's own loop takes it, from the channel's parameters on."""
    return lambda: channel.log_likelihood(record).backward()


def once(work: Callable[[], object]) -> float:
    """Milliseconds on the wall clock."""
    begin = time.perf_counter()
    work()
    return 1e3 * (time.perf_counter() - begin)


def fastest(work: Callable[[], object], budget: float = 250, least: int = 3) -> float:
    """The fewest milliseconds in `least` runs or more, which go on for `budget` milliseconds."""
    times: list[float] = []
    while len(times) < least or sum(times) < budget:
        times.append(once(work))
    return min(times)


def beside_peers(
    ours: dict[str, Callable[[], object]],
    hmmlearn: Callable[[], float],
    dynamax: Callable[[], float],
    value: float,
) -> Row:
    """Everyone's milliseconds, and our slowest module's lead over the faster peer.

    All take turns, so that a busy host slows them alike. The peers' likelihoods must equal `value`.
    """
    steps, values = ours | {"hmmlearn": hmmlearn, "dynamax": dynamax}, []
    times = dict.fromkeys(ours, math.inf)
    for name in "hmmlearn", "dynamax":
        times[name] = once(lambda name=name: values.append(steps[name]()))
    if not (error := max(abs(theirs / value - 1) for theirs in values)) < 1e-9:
        raise SystemExit(f"the likelihoods differ by {error:.1e}")
    for turn in range(_ROUNDS):
        for name, step in steps.items():
            # A long run evens out the noise by itself, but dynamax's first one included its compilation.
            if name in ours or times[name] < _LONG_MS or (name == "dynamax" and turn == 0):
                times[name] = min(fastest(step, 200, 1), times[name])
    lead = min(times["hmmlearn"], times["dynamax"]) / max(times[name] for name in ours if "module" in name)
    return {f"{name}, ms": time for name, time in times.items()} | {
        "times the faster peer": lead,
        "error": error,
    }


def in_new_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(work, *arguments).result()


def field(path: str, name: str) -> str:
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(name)), "")
