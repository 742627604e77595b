"""Compiled: from a channel's factors to its transfer form, and the gradient's way back.

The torch versions in classical.py and quantum.py are the definitions. They serve CUDA and the largest quantum
memories, and the tests hold the two together. Leading dimensions hold separate channels.
"""

from functools import cache

import numpy as np

from qsclearn.engine.jit import compiled, inlined
from qsclearn.engine.simd import add_product, at, clear, padded

# Whether only the lower triangle counts, the floor, and the N and C that the gradient needs again.
_State = tuple[bool, float, np.ndarray, np.ndarray]


class Squares:
    """A finite-state channel's `tensor`, `start` and `readout`, as NumPy arrays."""

    def __init__(self, factor: np.ndarray, initial: np.ndarray, floor: float) -> None:
        size = initial.shape[-1]
        self._parts = (
            (factor.reshape(-1, factor.shape[-3] * size, size).copy(), floor),
            (initial.reshape(-1, size, 1).copy(), 0.0),
        )
        self.tensor, self.start, self.readout = np.empty(factor.shape), np.empty(initial.shape), np.ones(size)
        for (roots, mixed), out in zip(self._parts, (self.tensor, self.start), strict=True):
            _square(roots, mixed, np.empty(0), out.reshape(-1))

    def gradients(self, *upstream: np.ndarray) -> list[np.ndarray]:
        """Those in the two factors, from those in the tensor and the start."""
        results = [np.empty(self.tensor.shape), np.empty(self.start.shape)]
        for (roots, mixed), outer, out in zip(self._parts, upstream, results, strict=True):
            _square(roots, mixed, outer.reshape(-1), out.reshape(-1))
        return results


class Chois:
    """As `Squares`, for a quantum-state channel. With `lower`, entries above the diagonals are ignored."""

    def __init__(self, factor: np.ndarray, initial: np.ndarray, floor: float, *, lower: bool) -> None:
        size, results, self._saved = initial.shape[-2], [], []
        for part, outputs, before, mixed in (factor, factor.shape[-4], size, floor), (initial, 1, 1, 0.0):
            side, rank = part.shape[-3:-1]
            values = part.reshape(-1, outputs, side, rank, 2)
            roots = np.zeros((len(values), before, outputs * size * rank), complex)
            state = lower, mixed, roots, np.zeros((len(values), before, before), complex)
            results.append(np.empty((len(values), outputs, size * size, before * before)))
            _forward(values, state, padded(side), results[-1])
            self._saved.append(((state, padded(2 * rank)), results[-1].shape, values.shape, part.shape))
        self.tensor = results[0].reshape(*factor.shape[:-3], size * size, -1)
        self.start, self.readout = results[1].reshape(*initial.shape[:-3], -1), _trace(size).copy()

    def gradients(self, *upstream: np.ndarray) -> list[np.ndarray]:
        results = []
        for outer, (state, result_shape, flat_shape, shape) in zip(upstream, self._saved, strict=True):
            results.append(np.zeros(shape))
            _backward(outer.reshape(result_shape), *state, results[-1].reshape(flat_shape))
        return results


@cache
def _trace(size: int) -> np.ndarray:
    return np.eye(size).reshape(-1)


@compiled
def _square(roots: np.ndarray, floor: float, upstream: np.ndarray, out: np.ndarray) -> None:
    """Make each column of the squares of `roots[x]` sum to 1, or given `upstream`, find the gradient."""
    count, rows, size = roots.shape
    totals, along = np.empty(size), np.empty(size)
    for x in range(count):
        values, result, outer = at(roots, x), at(out, x * rows * size), at(upstream, x * rows * size)
        for j in range(size):
            totals[j] = along[j] = 0.0
        for i in range(0, rows * size, size):
            for j in range(size):
                totals[j] += values[i + j] ** 2
            for j in range(size if len(upstream) else 0):
                along[j] += values[i + j] ** 2 * outer[i + j]
        for j in range(size):
            totals[j], along[j] = (1 - floor) / totals[j], along[j] / totals[j]
        for i in range(0, rows * size, size):
            for j in range(size):
                if len(upstream):
                    result[i + j] = 2 * values[i + j] * totals[j] * (outer[i + j] - along[j])
                else:
                    result[i + j] = values[i + j] ** 2 * totals[j] + floor / rows


@inlined
def _overlap(first: np.ndarray, i: int, second: np.ndarray, j: int) -> complex:
    total = 0j
    for m in range(first.shape[1]):
        total += at(first, i)[m] * at(second, j)[m].conjugate()
    return total


@inlined
def _subtract(out: np.ndarray, i: int, factor: complex, rows: np.ndarray, j: int) -> None:
    for m in range(out.shape[1]):
        at(out, i)[m] -= factor * at(rows, j)[m]


@inlined
def _divide(out: np.ndarray, i: int, divisor: float) -> None:
    factor = 1 / divisor
    for m in range(out.shape[1]):
        at(out, i)[m] = complex(at(out, i)[m].real * factor, at(out, i)[m].imag * factor)


@compiled
def _forward(factors: np.ndarray, state: _State, width: int, out: np.ndarray) -> None:
    """For each input: N = C^-1 L by Gram-Schmidt, then T[ab, ij] = Re J[ia, jb] + Im J[ja, ib], J = N N^H.

    `roots` is [input, i, (y, a, k)]. A density matrix is the case with one output and an i of one value.
    """
    (lower, floor, roots, chols), (count, outputs, side, rank, _) = state, factors.shape
    before = roots.shape[1]
    after = side // before
    # Re J + Im J is one real product, and its symmetric part is Re J.
    left, right, both = np.zeros((width, 2 * rank)), np.zeros((2 * rank, width)), np.empty((width, width))
    for x in range(count):
        root, chol = roots[x], chols[x]
        for y in range(outputs):
            for row in range(side):
                i, first = row // after, (y * after + row % after) * rank
                for k in range(min(rank, row + 1) if lower else rank):
                    root[i, first + k] = complex(factors[x, y, row, k, 0], factors[x, y, row, k, 1])
        for i in range(before):
            for j in range(i):
                chol[i, j] = _overlap(root, i, root, j)
                _subtract(root, i, chol[i, j], root, j)
            chol[i, i] = np.sqrt(_overlap(root, i, root, i).real)
            _divide(root, i, chol[i, i].real)
        for y in range(outputs):
            for row in range(side):
                i, first = row // after, (y * after + row % after) * rank
                for k in range(rank):
                    entry = at(root, i)[first + k]
                    at(left, row)[2 * k], at(left, row)[2 * k + 1] = (
                        entry.real + entry.imag,
                        entry.imag - entry.real,
                    )
                    at(right, 2 * k)[row], at(right, 2 * k + 1)[row] = entry.real, entry.imag
            clear(at(both, 0), both.size)
            add_product(at(both, 0), at(left, 0), 1, 2 * rank, at(right, 0), 2 * rank, side, width)
            result = at(out, x)
            for a, b, i in np.ndindex(after, after, before):
                ia, ib = i * after + a, i * after + b
                for j in range(before):
                    ja, jb = j * after + a, j * after + b
                    twice = at(both, ia)[jb] + at(both, jb)[ia] + at(both, ja)[ib] - at(both, ib)[ja]
                    reset = floor / (after * outputs) if ia == jb else 0.0
                    result[(((y * after + a) * after + b) * before + i) * before + j] = (
                        1 - floor
                    ) / 2 * twice + reset


@compiled
def _backward(upstream: np.ndarray, state: _State, width: int, out: np.ndarray) -> None:
    """The gradient in L from that in T: back through J = N N^H, then through N = C^-1 L."""
    (lower, floor, roots, chols), (count, outputs, side, rank, _) = state, out.shape
    before = roots.shape[1]
    after = side // before
    # Complex numbers as pairs: each row of N is followed by the same row times i.
    left, right = np.zeros((side + 3, 2 * side)), np.zeros((2 * side, width))
    product, gradient, along = np.empty((side + 3, width)), np.empty_like(roots[0]), np.empty_like(chols[0])
    for x in range(count):
        root, chol = roots[x], chols[x]
        for y in range(outputs):
            outer = upstream[x, y]
            for i, a in np.ndindex(before, after):
                row, first = i * after + a, (y * after + a) * rank
                for k in range(rank):
                    entry = at(root, i)[first + k]
                    at(right, 2 * row)[2 * k], at(right, 2 * row)[2 * k + 1] = entry.real, entry.imag
                    at(right, 2 * row + 1)[2 * k], at(right, 2 * row + 1)[2 * k + 1] = -entry.imag, entry.real
                for j in range(before):
                    ij, ji = i * before + j, j * before + i
                    for b in range(after):
                        ab, ba, column = (
                            at(outer, a * after + b),
                            at(outer, b * after + a),
                            2 * (j * after + b),
                        )
                        at(left, row)[column], at(left, row)[column + 1] = ab[ij] + ba[ji], ab[ji] - ba[ij]
            clear(at(product, 0), product.size)
            add_product(at(product, 0), at(left, 0), 1, 2 * side, at(right, 0), 2 * side, side, width)
            for row in range(side):
                i, first = row // after, (y * after + row % after) * rank
                for k in range(rank):
                    at(gradient, i)[first + k] = complex(at(product, row)[2 * k], at(product, row)[2 * k + 1])
        for i in range(before):  # the part that only changes S, which C undoes
            along[i, i] = _overlap(gradient, i, root, i).real
            for j in range(i):
                along[i, j] = _overlap(gradient, i, root, j)
                along[j, i] = along[i, j].conjugate()
        for i in range(before - 1, -1, -1):
            for j in range(before):
                _subtract(gradient, i, along[i, j], root, j)
                if j > i:
                    _subtract(gradient, i, chol[j, i].conjugate(), gradient, j)
            _divide(gradient, i, chol[i, i].real)
        for y in range(outputs):
            for row in range(side):
                i, first = row // after, (y * after + row % after) * rank
                for k in range(min(rank, row + 1) if lower else rank):
                    entry = (1 - floor) * gradient[i, first + k]
                    out[x, y, row, k, 0], out[x, y, row, k, 1] = entry.real, entry.imag
