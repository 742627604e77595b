"""Example channels, by name."""

import inspect
import itertools
import json
from collections.abc import Callable
from importlib import resources
from typing import Any

import numpy as np
import torch

from qsclearn import limits
from qsclearn.channels.base import Channel
from qsclearn.channels.classical import FiniteStateChannel
from qsclearn.channels.families import CLASSICAL, QUANTUM
from qsclearn.channels.quantum import QuantumStateChannel
from qsclearn.channels.sources import stationary
from qsclearn.channels.validity import as_array, require
from qsclearn.errors import InputError


def _probability(name: str, value: Any) -> float:
    number = float(as_array(name, value, float, 0))
    if not 0 <= number <= 1:
        raise InputError(f"{name} must be a probability, from 0 to 1; got {value!r}.")
    return number


def _flips(p: np.ndarray) -> np.ndarray:
    """W(y | x) as [x, y, ...], for crossover probabilities p."""
    return np.array([[1 - p, p], [p, 1 - p]])


def _binary_symmetric(p: float = 0.1) -> Channel:
    return FiniteStateChannel.from_law(_flips(np.array(_probability("p", p))))


def _gilbert_elliott(
    p_good: float = 0.01, p_bad: float = 0.3, good_to_bad: float = 0.01, bad_to_good: float = 0.1
) -> Channel:
    worsen, recover = _probability("good_to_bad", good_to_bad), _probability("bad_to_good", bad_to_good)
    moves = np.array([[1 - worsen, recover], [worsen, 1 - recover]])
    flips = _flips(np.array([_probability("p_good", p_good), _probability("p_bad", p_bad)]))
    start = stationary(torch.from_numpy(moves), torch.full((2,), 0.5, dtype=torch.float64))
    return FiniteStateChannel.from_law(flips[:, :, None, :] * moves, start)


def _gaussian_cells(cuts: np.ndarray) -> np.ndarray:
    """The standard normal's mass between cuts. Each tail is taken from its own side, or it rounds to 0."""
    edges = torch.from_numpy(np.concatenate([[-np.inf], cuts, [np.inf]])) / np.sqrt(2)
    return (torch.where(edges[:-1] > 0, -edges.erfc().diff(), (-edges).erfc().diff()) / 2).numpy()


def _intersymbol_interference(
    taps: Any = (1.0, 0.5), noise: float = 0.5, cuts: Any = (-1.0, 0.0, 1.0)
) -> Channel:
    taps, cuts = as_array("taps", taps, float, 1), as_array("cuts", cuts, float, 1)
    noise = float(as_array("noise", noise, float, 0))
    if noise <= 0 or (np.diff(cuts) <= 0).any():
        raise InputError(f"noise must be positive and cuts must increase; got {noise} and {cuts.tolist()}.")
    states = 2 ** (len(taps) - 1)
    CLASSICAL.check_size(2, len(cuts) + 1, states)
    law = np.zeros((2, len(cuts) + 1, states, states))
    for window, bits in enumerate(itertools.product((0, 1), repeat=len(taps))):  # oldest bit first
        level = taps @ (2 * np.array(bits[::-1]) - 1)
        law[bits[-1], :, window % states, window // 2] = _gaussian_cells((cuts - level) / noise)
    return FiniteStateChannel.from_law(law)


def _default_hamiltonian(qubits: int, seed: int | None) -> np.ndarray:
    if seed is None and qubits <= 2:
        fits = json.loads(resources.files(__package__).joinpath("hamiltonians.json").read_text())
        fit = fits["one_qubit" if qubits == 1 else "two_qubits"]
        return np.array(fit["real"]) + 1j * np.array(fit["imag"])
    size = 2**qubits
    real, imag = np.random.default_rng(limits.whole("seed", seed or 0, 0)).normal(size=(2, size, size))
    return (real + real.T + 1j * (imag - imag.T)) / (2 * np.sqrt(size) / 1.3)  # the two-qubit fit's spread


def _quantum_gilbert_elliott(
    qubits: int = 1,
    p_good: float = 0.05,
    p_bad: float = 0.95,
    alpha: float = 1.0,
    hamiltonian: Any = None,
    seed: int | None = None,
) -> Channel:
    """The paper's Section VI, eqs. (95) and (96)."""
    size = 2 ** min(limits.whole("qubits", qubits), 32)
    QUANTUM.check_size(2, 2, size)
    if hamiltonian is not None and seed is not None:
        raise InputError("seed draws a random Hamiltonian, so give either seed or hamiltonian.")
    matrix = as_array(
        "hamiltonian", _default_hamiltonian(qubits, seed) if hamiltonian is None else hamiltonian, complex
    )
    if matrix.shape != (size, size):
        raise InputError(
            f"With {qubits} qubits, hamiltonian must be {size} x {size}; got shape {matrix.shape}."
        )
    require(
        "hamiltonian", "Hermitian", "it differs from its adjoint by", np.abs(matrix - matrix.conj().T).max()
    )
    energies, vectors = np.linalg.eigh(matrix)
    unitary = (vectors * np.exp(-1j * as_array("alpha", alpha, float, 0) * energies)) @ vectors.conj().T
    p = np.repeat([_probability("p_good", p_good), _probability("p_bad", p_bad)], size // 2)
    return QuantumStateChannel.from_kraus(unitary * np.sqrt(_flips(p))[:, :, None, :])


EXAMPLES: dict[str, Callable[..., Channel]] = {
    "binary-symmetric": _binary_symmetric,
    "gilbert-elliott": _gilbert_elliott,
    "intersymbol-interference": _intersymbol_interference,
    "quantum-gilbert-elliott": _quantum_gilbert_elliott,
}


def example(name: str, **parameters: Any) -> Channel:
    """An example channel, whose inputs are 0 and 1.

    The paper does not print its Hamiltonians. The defaults of "quantum-gilbert-elliott" for one and two
    qubits are fits to its rate curves; a `seed`, or more qubits, draws a random one.

    Args:
        name: one of those below.
        **parameters: any of the example's own; docs/channels.md has their defaults and the equations.

            - "binary-symmetric": `p`, the crossover probability.
            - "gilbert-elliott": `p_good`, `p_bad`, `good_to_bad`, `bad_to_good`.
            - "intersymbol-interference": `taps`, `noise`, `cuts`.
            - "quantum-gilbert-elliott": `qubits`, `p_good`, `p_bad`, `alpha`, `hamiltonian`, `seed`.

    Returns:
        A `FiniteStateChannel` or a `QuantumStateChannel`.

    >>> example("quantum-gilbert-elliott", qubits=2, p_bad=0.3).size
    4
    """
    build = EXAMPLES.get(str(name).lower().replace("_", "-"))
    if build is None:
        raise InputError(f"There is no example channel {name!r}. The examples are {', '.join(EXAMPLES)}.")
    allowed = inspect.signature(build).parameters
    if unknown := sorted(set(parameters) - set(allowed)):
        raise InputError(f"{name} has no parameter {unknown[0]!r}. It takes {', '.join(allowed)}.")
    return build(**parameters)
