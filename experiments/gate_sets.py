"""Simulated gate set tomography, in plain NumPy. The tests and `experiments.gates` both use it."""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
FIDUCIALS = ["", "x", "y", "xx", "xxx", "yyy"]
GERMS = ["x", "y", "i", "xy", "xyi", "xiy", "xii", "yii", "xxiy", "xyyi", "xxyxyy"]


class Device(NamedTuple):
    """Each gate's matrix on the rows of a density matrix laid end to end, the start, and the effects."""

    gates: dict[str, np.ndarray]
    start: np.ndarray
    effects: np.ndarray

    def chances(self, before: str, germ: str = "", power: int = 0, after: str = "") -> np.ndarray:
        def product(word: str) -> np.ndarray:
            matrix = np.eye(self.start.size)
            for letter in word:
                matrix = self.gates[letter] @ matrix
            return matrix

        state = product(after) @ np.linalg.matrix_power(product(germ), power) @ product(before)
        return (self.effects.reshape(len(self.effects), -1).conj() @ state @ self.start.ravel()).real


def _superoperator(kraus: list[np.ndarray]) -> np.ndarray:
    return sum(np.kron(operator, operator.conj()) for operator in kraus)


def device(kind: str, rng: np.random.Generator, noise: float = 1e-4, strength: float = 1e-4) -> Device:
    """An idle gate and two quarter turns, each with a random turn, dephasing and decay of about `noise`.

    The kinds: "qubit"; "leak", where a gate moves `strength` of level 1 to a third level, and half as much
    back; "coherent", which couples those levels by that angle; "neighbour", a ZZ coupling to a second qubit.
    """
    size = {"qubit": 2, "leak": 3, "coherent": 3, "neighbour": 4}[kind]

    def embedded(matrix: np.ndarray, rest: complex = 0) -> np.ndarray:
        if size == 3:
            return np.pad(matrix.astype(complex), (0, 1)) + np.diag([0, 0, rest])
        return np.kron(matrix, np.eye(size // 2))

    gates = {}
    for name, axis in {"i": (0, 0, 0), "x": (1, 0, 0), "y": (0, 1, 0)}.items():
        turn = np.pi / 2 * np.array(axis) + rng.normal(size=3) * np.sqrt(noise) / 2
        generator = embedded(np.tensordot(turn, PAULIS, 1) / 2, rng.normal())
        if kind == "coherent" and name != "i":
            generator[1, 2] = generator[2, 1] = strength
        if kind == "neighbour":
            generator = generator + strength * np.kron(PAULIS[2], PAULIS[2])
        dephasing, decay = np.sqrt(noise * rng.uniform(0.2, 1, 2))
        jumps = [dephasing * embedded(PAULIS[2]), decay * embedded(np.array([[0, 1], [0, 0]]))]
        if kind == "leak":
            levels = np.eye(3)
            jumps += [np.sqrt(strength) * np.outer(levels[2], levels[1])]
            jumps += [np.sqrt(strength / 2) * np.outer(levels[1], levels[2])]
        stay = np.sqrt(np.eye(size) - sum(jump.conj().T @ jump for jump in jumps))  # it is diagonal
        gates[name] = _superoperator([stay, *jumps]) @ _superoperator([expm(-1j * generator)])
    start, bright = embedded(np.diag([0.995, 0.005])), embedded(np.diag([0.01, 0.98]), 0.98)
    return Device(gates, start / start.trace(), np.array([np.eye(size) - bright, bright]))


def _spelled(word: str) -> str:
    return "".join(f"G{letter}" for letter in word)


def write(path: Path, truth: Device, longest: int, shots: int, rng: np.random.Generator) -> Path:
    """Every germ between every pair of fiducials, at lengths that double up to `longest`."""
    powers = {(germ, 2**k // len(germ)) for germ in GERMS for k in range(longest.bit_length())}
    lines, seen = ["## Columns = 0 count, 1 count"], set()
    for (germ, power), before, after in itertools.product(sorted(powers), FIDUCIALS, FIDUCIALS):
        word = before + germ * power + after
        if word not in seen:
            seen.add(word)
            chances = truth.chances(before, germ, power, after).clip(0)
            counts = rng.multinomial(shots, chances / chances.sum())
            string = _spelled(before) + f"({_spelled(germ)})^{power}" * (power > 0) + _spelled(after)
            lines.append(f"{string or '{}'} {counts[0]} {counts[1]}")
    path.write_text("\n".join(lines) + "\n")
    return path
