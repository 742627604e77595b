"""A completely positive gate set, as Cholesky factors of Choi matrices, and its starting points.

The gates, the start state and the measurement are three cases of one object: maps from a system of dimension
i to one of dimension a, whose sum over the outcomes y keeps the trace. Their factors are [x, y, i a, i a].
"""

from functools import cache, cached_property
from typing import Self

import numpy as np
from scipy.linalg import expm

from qsclearn.channels.quantum import QuantumStateChannel
from qsclearn.gates.circuits import MEASURE, SILENT
from qsclearn.gates.likelihood import Matrices

Array = np.ndarray


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


@cache
def _triangle(side: int) -> Array:
    """A real basis [side**2, side, side] of the lower-triangular matrices with a real diagonal."""
    units = np.eye(side**2).reshape(side, side, side, side)
    return np.concatenate([units[np.tril_indices(side)], 1j * units[np.tril_indices(side, -1)]])


class Maps:
    """Maps with the Choi matrices J = L L^H. The given factors are rescaled so that they keep the trace."""

    def __init__(self, factor: Array, source: int) -> None:
        self.source, self.target = source, factor.shape[-2] // source
        lower = np.linalg.cholesky(self._traced(factor, factor))
        self.factor = self._on_source(np.linalg.inv(lower), factor)

    def _by_source(self, factor: Array) -> Array:
        return factor.reshape(*factor.shape[:-2], self.source, -1)

    def _traced(self, left: Array, right: Array) -> Array:
        """left right^H, traced over the target and summed over the outcomes."""
        return (self._by_source(left) @ _adjoint(self._by_source(right))).sum(-3)

    def _on_source(self, matrix: Array, factor: Array) -> Array:
        """(matrix kron I) factor, for each outcome."""
        product = matrix[..., None, :, :] @ self._by_source(factor)
        return product.reshape(*product.shape[:-2], *factor.shape[-2:])

    @property
    def choi(self) -> Array:
        return self.factor @ _adjoint(self.factor)

    def transfer(self, choi: Array) -> Array:
        """As `channels.choi.transfer_matrix`, for maps between two sizes: [..., a**2, i**2]."""
        blocks = choi.reshape(-1, self.source, self.target, self.source, self.target)
        mixed = blocks.real + blocks.imag.swapaxes(1, 3)
        return mixed.transpose(0, 2, 4, 1, 3).reshape(*choi.shape[:-2], self.target**2, self.source**2)

    @cached_property
    def tangents(self) -> Array:
        """The changes [x, direction, y, i a, i a] of the factors that keep the trace, to first order.

        They are those of the Cholesky factor in the eigenbasis of J, where no pivot is too small.
        """
        count, outcomes, side, _ = self.factor.shape
        basis, _, turn = np.linalg.svd(self.factor)
        each = basis[:, :, None] @ _triangle(side) @ turn[:, :, None]
        moves = np.zeros((count, outcomes, side**2, outcomes, side, side), complex)
        for outcome in range(outcomes):
            moves[:, outcome, :, outcome] = each[:, outcome]
        moves = moves.reshape(count, -1, outcomes, side, side)
        change = self._traced(moves, self.factor[:, None])
        return moves - self._on_source((change + _adjoint(change)) / 2, self.factor[:, None])

    def slopes(self) -> Array:
        """The derivatives [x, entry, direction] of the transfer matrices."""
        change = self.tangents @ _adjoint(self.factor)[:, None]
        return self.transfer(change + _adjoint(change)).reshape(*change.shape[:2], -1).swapaxes(1, 2)

    def curvature(self, gradient: Array) -> Array:
        """The part [x, direction, direction] of a loss's Hessian that is due to J being a square.

        It is all the curvature that there is where an eigenvalue of J goes to zero, as is usual for good
        gates. `gradient` is by the transfer matrices. Negative curvature is reflected.
        """
        slope = gradient.reshape(-1, self.target, self.target, self.source, self.source)
        by_choi = (slope + 1j * slope.swapaxes(3, 4)).transpose(0, 3, 1, 4, 2).reshape(self.factor.shape)
        by_choi = (by_choi + _adjoint(by_choi)) / 2
        multiplier = self._traced(by_choi @ self.factor, self.factor)
        identity = np.eye(by_choi.shape[-1])
        values, vectors = np.linalg.eigh(
            by_choi - self._on_source((multiplier + _adjoint(multiplier)) / 2, identity)
        )
        roots = (np.sqrt(2 * np.abs(values))[..., None] * _adjoint(vectors))[:, None] @ self.tangents
        flat = roots.reshape(*roots.shape[:2], -1).view(float)
        return flat @ flat.swapaxes(1, 2)

    def moved(self, step: Array) -> "Maps":
        tangents = self.tangents.reshape(*self.tangents.shape[:2], -1)
        change = step.reshape(len(tangents), 1, -1) @ tangents
        return Maps(self.factor + change.reshape(self.factor.shape), self.source)

    def mixed(self, weight: float) -> "Maps":
        """With a little of the maps that forget everything: a zero column never gets a gradient."""
        _, outcomes, side, _ = self.factor.shape
        noise = weight * np.eye(side) / (outcomes * self.target)
        return Maps(np.linalg.cholesky(self.choi + noise), self.source)


class GateSet:
    """The gates, the start state and the measurement, on a memory of dimension `size`."""

    def __init__(self, gates: Maps, start: Maps, measurement: Maps) -> None:
        self.parts, self.size = (gates, start, measurement), gates.source

    @classmethod
    def of_factors(cls, gates: Array, start: Array, measurement: Array) -> Self:
        size = start.shape[-2]
        return cls(Maps(gates, size), Maps(start, 1), Maps(measurement, size))

    def channel(self, gates: tuple[str, ...], outcomes: tuple[str, ...]) -> QuantumStateChannel:
        """The same model as a channel. The last input measures, and then prepares the start state again."""
        maps, start, effects = (part.choi for part in self.parts)
        choi = np.zeros((len(gates) + 1, len(outcomes) + 1, *maps.shape[-2:]), complex)
        choi[:-1, -1] = maps[:, 0]
        choi[-1, :-1] = np.kron(effects[0], start[0, 0])
        labels = {"inputs": (*gates, MEASURE), "outputs": (*outcomes, SILENT)}
        return QuantumStateChannel.from_choi(choi, start[0, 0], **labels)

    def matrices(self) -> Matrices:
        gates, start, effects = (part.transfer(part.choi) for part in self.parts)
        return Matrices(gates[:, 0], start.ravel(), effects[0, :, 0])

    def moved(self, step: Array) -> Self:
        edges = np.cumsum([np.prod(part.tangents.shape[:2]) for part in self.parts])
        pieces = np.split(step, edges[:-1])
        return type(self)(*(part.moved(piece) for part, piece in zip(self.parts, pieces, strict=True)))

    def mixed(self, in_gates: float, at_ends: float) -> Self:
        gates, start, measurement = self.parts
        return type(self)(gates.mixed(in_gates), start.mixed(at_ends), measurement.mixed(at_ends))


def free_parameters(gates: int, outcomes: int, size: int) -> int:
    """Those of the gates, the start and the measurement, less those of the gauge."""
    side = size**2
    return (gates - 1) * side * (side - 1) + (side - 1) + (outcomes - 1) * side


def _unitaries(count: int, size: int, spread: float, rng: np.random.Generator) -> Array:
    drawn = rng.normal(size=(count, size, size, 2)).view(complex)[..., 0]
    return expm(spread * (drawn - _adjoint(drawn)))


def random_start(gates: int, outcomes: int, size: int, rng: np.random.Generator) -> GateSet:
    """Random unitary gates, with a start and a measurement in one basis."""
    factors = _unitaries(gates, size, 1, rng).reshape(gates, 1, size**2, 1)
    levels = np.eye(size)
    read_as = rng.permutation(outcomes)[np.arange(size) % outcomes]
    effects = (read_as == np.arange(outcomes)[:, None])[:, None, :] * levels
    return GateSet.of_factors(factors, levels[None, None, :, :1], effects[None]).mixed(0.3, 0.1)


def with_level(smaller: GateSet, outcome: int) -> GateSet:
    """The same gate set, with one more level that nothing reaches, and that would be read as `outcome`."""
    size = smaller.size
    gates, start, effects = (part.factor for part in smaller.parts)
    kraus = np.pad(gates.reshape(len(gates), size, size, -1), ((0, 0), (0, 1), (0, 1), (0, 1)))
    kraus[:, size, size, -1] = 1
    start, effects = (np.pad(part, ((0, 0), (0, 0), (0, 1), (0, 1))) for part in (start, effects))
    effects[0, outcome, size, size] = 1
    return GateSet.of_factors(kraus.reshape(len(gates), 1, (size + 1) ** 2, -1), start, effects)


def with_neighbour(smaller: GateSet, spread: float, rng: np.random.Generator) -> GateSet:
    """The same gate set beside a qubit that is not measured, with a random coupling of this `spread`."""
    size = 2 * smaller.size
    gates, start, effects = (part.factor for part in smaller.parts)
    kraus = gates.reshape(len(gates), smaller.size, smaller.size, -1).transpose(0, 3, 1, 2)
    kraus = np.kron(kraus, np.eye(2)) @ _unitaries(len(gates), size, spread, rng)[:, None]
    factor = kraus.transpose(0, 2, 3, 1).reshape(len(gates), 1, size**2, -1)
    return GateSet.of_factors(factor, np.kron(start, np.eye(2)), np.kron(effects, np.eye(2)))
