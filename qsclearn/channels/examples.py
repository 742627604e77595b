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
from qsclearn.channels.physical import MemoryChannel
from qsclearn.channels.quantum import QuantumStateChannel
from qsclearn.channels.readout.known import behind_iq_readout
from qsclearn.channels.sources import stationary
from qsclearn.channels.trellis.known import constellation_points, gaussian_link
from qsclearn.channels.validity import as_array, require
from qsclearn.errors import InputError

_USUAL_SNR_DB = 5.0
_LARGEST_SNR_DB = 200.0  # of either sign: beyond it, float64 can't hold the signal beside the noise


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


def _trapdoor() -> Channel:
    law = np.zeros((2, 2, 2, 2))
    for x, state in itertools.product((0, 1), repeat=2):
        law[x, x, state, state] += 0.5
        law[x, state, x, state] += 0.5
    return FiniteStateChannel.from_law(law)


def _ising() -> Channel:
    law = np.zeros((2, 2, 2, 2))
    for x, previous in itertools.product((0, 1), repeat=2):
        law[x, x, x, previous] += 0.5
        law[x, previous, x, previous] += 0.5
    return FiniteStateChannel.from_law(law)


def _dicode_erasure(p: float = 0.5) -> Channel:
    law, erased = np.zeros((2, 4, 2, 2)), _probability("p", p)
    for x, previous in itertools.product((0, 1), repeat=2):
        law[x, [1 + x - previous, 3], x, previous] = 1 - erased, erased
    return FiniteStateChannel.from_law(law, outputs=["down", "same", "up", "erased"])


def _amplitude_damping(transmission: float = 0.5) -> Channel:
    kept = _probability("transmission", transmission)
    return MemoryChannel([[[1, 0], [0, kept**0.5]], [[0, (1 - kept) ** 0.5], [0, 0]]], size=1)


def _correlated_pauli(memory: float = 0.8) -> Channel:
    """The memory holds the Pauli operator that the last qubit met."""
    paulis = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    repeat, states = _probability("memory", memory), np.eye(4)
    moves = np.sqrt(repeat * states + (1 - repeat) / 4)
    operators = [
        moves[new, old] * np.kron(paulis[new], np.outer(states[new], states[old]))
        for new, old in itertools.product(range(4), repeat=2)
    ]
    return MemoryChannel(operators, size=4)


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
) -> QuantumStateChannel:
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


def _physical_gilbert_elliott(**memory: Any) -> Channel:
    """The same channel before the states and the measurement are chosen: an error flips the qubit."""
    measured = _quantum_gilbert_elliott(**memory)
    keep, flip = measured.kraus()[0, :, 0]
    return MemoryChannel([np.kron(np.eye(2), keep), np.kron([[0, 1], [1, 0]], flip)], measured.size)


def _link(
    constellation: Any, taps: Any, snr_db: Any, noise: Any = None, carrier: tuple[float, float] | None = None
) -> Channel:
    taps = as_array("taps", taps, complex, 1)
    gain = float(np.linalg.norm(taps))
    if not gain:
        raise InputError("taps must not all be 0.")
    if noise is None:
        snr_db = float(as_array("snr_db", _USUAL_SNR_DB if snr_db is None else snr_db, float, 0))
    elif snr_db is not None:
        raise InputError("snr_db sets the noise, so give either snr_db or noise.")
    elif (noise := float(as_array("noise", noise, float, 0))) > 0:
        snr_db = 20 * np.log10(gain / noise)
    else:
        raise InputError(f"noise must be positive; got {noise}.")
    if not abs(snr_db) <= _LARGEST_SNR_DB:
        raise InputError(f"The SNR must lie within +-{_LARGEST_SNR_DB:.0f} dB; got {snr_db:.4g}.")
    if noise is None:
        taps, noise = taps / gain, 10 ** (-snr_db / 20)
    return gaussian_link(constellation_points(constellation), taps, noise, carrier)


def _dicode(snr_db: float = _USUAL_SNR_DB) -> Channel:
    return _link("pam2", (1, -1), snr_db)


def _epr4(snr_db: float = _USUAL_SNR_DB) -> Channel:
    return _link("pam2", (1, 1, -1, -1), snr_db)


def _gaussian_interference(
    taps: Any = (1.0, 0.5), constellation: Any = "pam2", snr_db: Any = None, noise: Any = None
) -> Channel:
    return _link(constellation, taps, snr_db, noise)


def _phase_noise(
    constellation: Any = "qam4",
    snr_db: float = _USUAL_SNR_DB,
    step: float = 0.125,
    frequency: float = 0.0,
    taps: Any = (1.0,),
) -> Channel:
    step = float(as_array("step", step, float, 0))
    frequency = float(as_array("frequency", frequency, float, 0))
    if step < 0 or abs(frequency) > np.pi:
        raise InputError(
            f"step must be 0 or more, and frequency within +-pi radians per use; got {step} and {frequency}."
        )
    return _link(constellation, taps, snr_db, carrier=(step, frequency))


def _iq_readout(points: Any = (-1, 1), noise: float = 0.5, **memory: Any) -> Channel:
    return behind_iq_readout(_quantum_gilbert_elliott(**memory), points, noise)


EXAMPLES: dict[str, Callable[..., Channel]] = {
    "binary-symmetric": _binary_symmetric,
    "gilbert-elliott": _gilbert_elliott,
    "intersymbol-interference": _intersymbol_interference,
    "trapdoor": _trapdoor,
    "ising": _ising,
    "dicode-erasure": _dicode_erasure,
    "quantum-gilbert-elliott": _quantum_gilbert_elliott,
    "physical-gilbert-elliott": _physical_gilbert_elliott,
    "amplitude-damping": _amplitude_damping,
    "correlated-pauli": _correlated_pauli,
    "qubit-iq-readout": _iq_readout,
    "dicode": _dicode,
    "epr4": _epr4,
    "gaussian-interference": _gaussian_interference,
    "phase-noise": _phase_noise,
}


def example(name: str, **parameters: Any) -> Channel:
    """An example channel.

    Those with discrete outputs have the inputs 0 and 1. The links with Gaussian noise w are

        y_t = exp(i theta_t) sum_k taps[k] x[t - k] + w_t

    Their inputs are the points of a `constellation`, scaled to unit power: "pam2", "pam4", "qam16", "psk8"
    and the like, or a list. With `snr_db` the taps are scaled to unit energy, and the SNR is 1 / E|w|**2:
    1 / sigma**2 for real y, and Es/N0 for complex y. With `noise`, the root of E|w|**2, they are kept.

    The paper does not print its Hamiltonians. The defaults of "quantum-gilbert-elliott" for one and two
    qubits are fits to its rate curves; a `seed`, or more qubits, draws a random one.

    Args:
        name: one of those below.
        **parameters: any of the example's own; docs/channels.md has their defaults and the equations.

            - "binary-symmetric": `p`, the crossover probability.
            - "gilbert-elliott": `p_good`, `p_bad`, `good_to_bad`, `bad_to_good`.
            - "intersymbol-interference": `taps`, `noise`, `cuts`.
            - "trapdoor" and "ising": none.
            - "dicode-erasure": `p`, the probability of an erasure.
            - "amplitude-damping": `transmission`, the probability that a photon arrives.
            - "correlated-pauli": `memory`, the probability that the last Pauli error is kept.
            - "quantum-gilbert-elliott": `qubits`, `p_good`, `p_bad`, `alpha`, `hamiltonian`, `seed`.
            - "physical-gilbert-elliott": the same, as a `MemoryChannel` whose errors flip a qubit.
            - "qubit-iq-readout": the same, with the output hidden. y is the complex `points[output]`, plus
              Gaussian noise of deviation `noise` in I and in Q.
            - "dicode" and "epr4": `snr_db`. The inputs are -1 and 1, and the taps (1, -1) and (1, 1, -1, -1).
            - "gaussian-interference": `taps`, real or complex; `constellation`; `snr_db` or `noise`.
            - "phase-noise": `constellation`, `snr_db`, `step`, `frequency`, `taps`. Only here does theta
              move: it starts uniform, and its steps have the mean `frequency` and the deviation `step`, in
              radians.

    Returns:
        A `FiniteStateChannel`, `QuantumStateChannel` or `MemoryChannel`, or a channel with analogue outputs.

    >>> example("quantum-gilbert-elliott", qubits=2, p_bad=0.3).size
    4
    """
    build = EXAMPLES.get(str(name).lower().replace("_", "-"))
    if build is None:
        raise InputError(f"There is no example channel {name!r}. The examples are {', '.join(EXAMPLES)}.")
    own = inspect.getfullargspec(build)
    # An example with `**memory` passes those parameters on to the paper's channel.
    allowed = inspect.getfullargspec(_quantum_gilbert_elliott).args + own.args if own.varkw else own.args
    unknown = sorted(set(parameters) - set(allowed))
    if unknown:
        raise InputError(f"{name} has no parameter {unknown[0]!r}. It takes {', '.join(allowed) or 'none'}.")
    return build(**parameters)
