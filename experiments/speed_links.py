"""Models with Gaussian outputs for the speed benchmark, as our modules and as the peers take them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import qsclearn
from experiments.speed_cases import random_hmm
from qsclearn.channels.base import Channel, source_of
from qsclearn.channels.readout.known import behind_iq_readout
from qsclearn.channels.trellis.known import constellation_points, gaussian_link
from qsclearn.channels.trellis.values import branch_inputs

_NOISE = 0.3  # the deviation in each dimension, for signals of about unit power


class GaussianHmm(NamedTuple):
    """State s gives a Gaussian about `means[blobs[s]]`, with the same deviation in each dimension."""

    start: np.ndarray
    moves: np.ndarray  # [state, next state]
    means: np.ndarray  # [blob, dimension]
    blobs: np.ndarray
    deviation: float = _NOISE


def as_columns(values: np.ndarray) -> np.ndarray:
    """Real or complex numbers as `[n, 1]` or `[n, 2]`."""
    return np.stack([values.real, values.imag], 1) if np.iscomplexobj(values) else values[:, None]


def link(constellation: str, states: int) -> tuple[Channel, GaussianHmm]:
    """Interference between symbols. Each branch has its own mean, so the peers need a state for it."""
    points = constellation_points(constellation)
    inputs = len(points)
    memory = round(math.log(states, inputs))
    taps = 0.7 ** np.arange(memory + 1) / np.linalg.norm(0.7 ** np.arange(memory + 1))
    means = as_columns(points[branch_inputs(inputs, memory)] @ taps)
    branch = np.arange(states * inputs)
    moves = (branch[:, None] % states == branch // inputs) / inputs
    channel = gaussian_link(points, taps, _NOISE * math.sqrt(means.shape[1]))
    return channel, GaussianHmm(np.full(len(branch), 1 / len(branch)), moves, means, branch)


def readout(size: int, outcomes: int) -> tuple[Channel, GaussianHmm]:
    """A hidden Markov chain, whose state s shows as the blob `s % outcomes` in the IQ plane."""
    (start, moves, _), blobs = random_hmm(size, outcomes), np.arange(size) % outcomes
    law = moves.T * (blobs == np.arange(outcomes)[:, None, None])
    hidden = qsclearn.FiniteStateChannel.from_law(law[None], start)
    return behind(hidden), GaussianHmm(start, moves, as_columns(_blobs(outcomes)), blobs)


def behind(hidden: qsclearn.FiniteStateChannel | qsclearn.QuantumStateChannel) -> Channel:
    return behind_iq_readout(hidden, _blobs(hidden.outputs), _NOISE)


def _blobs(count: int) -> np.ndarray:
    return 0.5 * np.exp(2j * np.pi * np.arange(count) / count)


def output_law_step(channel: Channel, record: qsclearn.Record) -> Callable[[], float]:
    """The gradient of the outputs' density under uniform inputs, in all the module's parameters.

    Only this term of a trellis's bound visits every state. The step returns the value, in bits.
    """
    symbols, source = channel.metadata.coding.encode(record), source_of(channel, None)

    def step() -> float:
        value = channel.distribution().log_probability(symbols, source)
        value.backward()
        return value.item()

    return step
