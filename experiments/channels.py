"""Families of channels with discrete outputs. A random generator picks one channel of a family."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm
from scipy.stats import unitary_group

import qsclearn
from qsclearn.channels.base import Channel

Rng = np.random.Generator


def measured(rng: Rng, size: int = 4) -> Channel:
    """Each input measures the memory in its own basis, with its own bias, then rotates it its own way."""
    strength, speed, difference = rng.uniform(0.1, 0.5), rng.uniform(0.1, 1.6), 10 ** rng.uniform(-2, 0)

    def rotation(angle: float) -> np.ndarray:
        matrix = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
        return expm(-1j * angle * (matrix + matrix.conj().T) / 3)

    shared, kraus = rotation(speed), []
    for mean in (0.2, 0.7):
        basis, turn = unitary_group.rvs(size, random_state=rng), shared @ rotation(difference)
        ones = np.clip(mean + strength * np.linspace(-1, 1, size), 0.01, 0.99)
        kraus.append([turn @ (basis * np.sqrt(p)) @ basis.conj().T for p in (1 - ones, ones)])
    return qsclearn.QuantumStateChannel.from_kraus(kraus)


def _bursts(rng: Rng, contrast: tuple[float, float]) -> Channel:
    good, recover = rng.uniform(0.005, 0.05), 10 ** rng.uniform(-2.3, -0.8)
    return qsclearn.example(
        "gilbert-elliott",
        p_good=good,
        p_bad=good + rng.uniform(*contrast),
        good_to_bad=recover * rng.uniform(0.1, 1),
        bad_to_good=recover,
    )


def _qubits(rng: Rng, qubits: int, p_bad: tuple[float, float], alpha: tuple[float, float]) -> Channel:
    drawn = {"p_bad": rng.uniform(*p_bad), "alpha": rng.uniform(*alpha), "seed": int(rng.integers(2**31))}
    return qsclearn.example("quantum-gilbert-elliott", qubits=qubits, **drawn)


def _interference(rng: Rng) -> Channel:
    taps = [1, *rng.uniform(-0.7, 0.7, rng.integers(1, 4))]
    return qsclearn.example("intersymbol-interference", taps=taps, noise=rng.uniform(0.3, 0.8))


def _finite_state(rng: Rng) -> Channel:
    """Three to six lasting states, each with its own noisy map of three symbols."""
    size, stay = rng.integers(3, 7), rng.uniform(0.6, 0.95)
    moves = stay * np.eye(size) + (1 - stay) * rng.dirichlet(np.ones(size), (3, 3, size)).swapaxes(2, 3)
    outputs = 0.4 * np.eye(3) + 0.6 * rng.dirichlet(np.full(3, 0.5), (size, 3))
    return qsclearn.FiniteStateChannel.from_law(moves * outputs.transpose(1, 2, 0)[:, :, None])


FAMILIES: dict[str, Callable[[Rng], Channel]] = {
    "no memory": lambda rng: qsclearn.example("binary-symmetric", p=rng.uniform(0.02, 0.3)),
    "bursts": lambda rng: _bursts(rng, (0.15, 0.45)),
    "weak bursts": lambda rng: _bursts(rng, (0.03, 0.08)),
    "interference": _interference,
    "finite-state": _finite_state,
    "one qubit": lambda rng: _qubits(rng, 1, (0.3, 0.95), (0.2, 1.5)),
    "weak qubit": lambda rng: _qubits(rng, 1, (0.1, 0.2), (0.5, 1.5)),
    "qutrit": lambda rng: measured(rng, 3),
    "two qubits": lambda rng: _qubits(rng, 2, (0.3, 0.95), (0.1, 1.5)),
    "weak two qubits": lambda rng: _qubits(rng, 2, (0.1, 0.2), (0.5, 1.5)),
    "slow two qubits": lambda rng: _qubits(rng, 2, (0.7, 0.95), (0.05, 0.25)),
    "asymmetric two qubits": measured,
    "six levels": lambda rng: measured(rng, 6),
    "three qubits": lambda rng: _qubits(rng, 3, (0.3, 0.95), (0.3, 1.5)),
}
