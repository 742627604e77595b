"""The bracket of `capacity` on random channels: `python -m experiments.brackets`."""

import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from experiments.capacity import figures
from experiments.tables import Row, complete
from qsclearn import FiniteStateChannel, QuantumStateChannel, example
from qsclearn.channels.base import Channel
from tests.certificate_checker import proved_bound

CONSTRAINTS: list[dict[str, Any]] = [{}, {}, {"forbid": [(1, 1)]}, {"cost": [0, 1], "max_cost": 0.25}]


def classical(rng: np.random.Generator, inputs: int, outputs: int, size: int) -> np.ndarray:
    """A law [x, y, next state, state], in which a few branches have most of the weight."""
    branches = rng.dirichlet(np.full(outputs * size, 0.3), (inputs, size))
    return branches.reshape(inputs, size, outputs, size).transpose(0, 2, 3, 1)


def quantum(rng: np.random.Generator, inputs: int, outputs: int, size: int, rank: int) -> np.ndarray:
    """Kraus operators [x, y, k, d, d], from a random isometry for each input."""
    shape = inputs, outputs * rank * size, size
    isometries = np.linalg.qr(rng.normal(size=shape) + 1j * rng.normal(size=shape)).Q
    return isometries.reshape(inputs, outputs, rank, size, size)


def small_channel(rng: np.random.Generator, kind: str) -> Channel:
    outputs = int(rng.integers(2, 4))
    if kind == "classical":
        return FiniteStateChannel.from_law(classical(rng, 2, outputs, int(rng.integers(2, 5))))
    size = 2 if kind == "qubit" else 3
    return QuantumStateChannel.from_kraus(quantum(rng, 2, outputs, size, int(rng.integers(1, size**2 + 1))))


def qubit(rank: int, seed: int) -> Row:
    """With the default settings."""
    kraus = quantum(np.random.default_rng(seed), 2, 2, 2, rank)
    return figures(QuantumStateChannel.from_kraus(kraus))[1]


def paper(qubits: int) -> Row:
    """The paper's Gilbert-Elliott channel in the basis states, with the default settings."""
    return figures(example("quantum-gilbert-elliott", qubits=qubits))[1]


def deaf(kind: str) -> Row:
    """The outputs ignore the inputs, so the capacity is 0. With the default settings."""
    rng = np.random.default_rng(0)
    if kind == "classical":
        return figures(FiniteStateChannel.from_law(classical(rng, 1, 2, 3).repeat(2, 0)))[1]
    return figures(QuantumStateChannel.from_kraus(quantum(rng, 1, 2, 2, 4).repeat(2, 0)))[1]


@patch("qsclearn.signalling.upper.growth.MOST_ENTRIES", 20_000)
@patch("qsclearn.signalling.exact._WORDS", 1024)
@patch("qsclearn.signalling.search._SHAKES", (0.02,))
@patch("qsclearn.signalling.simulated._USES", (5000, 5000))
def small(seed: int) -> Row:
    """With short windows, blocks and simulations, and a source of order 1."""
    rng = np.random.default_rng([seed, 1])
    kind = str(rng.choice(["classical", "qubit", "qutrit"], p=[0.4, 0.4, 0.2]))
    constraint = CONSTRAINTS[seed % len(CONSTRAINTS)]
    best, row = figures(small_channel(rng, kind), order=1, length=100_000, seed=seed, **constraint)
    checked = None
    if best.certificate is not None:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "best.npz"
            best.save(path)
            checked = best.upper_bound - proved_bound(path, constraint.get("forbid", ()))
    return {"kind": kind, "constraint": next(iter(constraint), "none"), **row, "above_checker": checked}


def widths(rank: int) -> None:
    table = complete("brackets_qubit", [{"rank": rank, "seed": seed} for seed in range(10)], qubit)
    table = table[table["rank"] == rank]
    print(f"rank {rank}: widths", (table["upper"] - table["rate"]).describe().to_string(), sep="\n")


if __name__ == "__main__":
    widths(rank=4)
    print(complete("brackets_deaf", [{"kind": kind} for kind in ("classical", "qubit")], deaf).to_string())
    found = complete("brackets_small", [{"seed": seed} for seed in range(200)], small)
    print("least (upper - rate) / stderr:", ((found["upper"] - found["rate"]) / found["stderr"]).min())
    print(complete("brackets_paper", [{"qubits": count} for count in (1, 2)], paper).to_string())
    widths(rank=1)
