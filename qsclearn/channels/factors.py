"""From a channel's factors to its transfer form, and the gradient's way back, without torch.

The torch versions in classical.py and quantum.py are the definitions. They serve CUDA and the largest quantum
memories, and the tests hold the two together. Leading dimensions hold separate channels.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from qsclearn.engine import pool
from qsclearn.engine.jit import compiled, inlined
from qsclearn.engine.simd import Pointer, add_product, at, clear, padded, past
from qsclearn.engine.workspace import Layout

_WORTH_A_THREAD = 40_000  # numbers in a result

# Whether only the lower triangle counts, the floor, and the N and C that the gradient needs again.
_State = tuple[bool, float, np.ndarray, np.ndarray]


class Squares:
    """A finite-state channel's `tensor`, `start` and `readout`, as NumPy arrays."""

    def __init__(self, factor: np.ndarray, initial: np.ndarray, floor: float) -> None:
        self._parts = _Columns(factor, (-3, -2), floor), _Columns(initial, (-1,), 0.0)
        self.tensor, self.start = (part.result for part in self._parts)
        self.readout = np.ones(initial.shape[-1])

    def gradients(self, *upstream: np.ndarray) -> list[np.ndarray]:
        """Those in the two factors, from those in the tensor and the start."""
        return [part.gradient(outer) for part, outer in zip(self._parts, upstream, strict=True)]


class _Columns:
    """The `result` of one factor: its squares, made to sum to 1 over `axes`, and mixed with the floor."""

    @np.errstate(all="ignore")
    def __init__(self, roots: np.ndarray, axes: tuple[int, ...], floor: float) -> None:
        squares = roots * roots
        totals = squares.sum(axes, keepdims=True)
        self._axes, self._shares, self._slopes = axes, squares / totals, roots * (2 * (1 - floor) / totals)
        self.result = self._shares * (1 - floor) + floor * totals.size / roots.size

    @np.errstate(all="ignore")
    def gradient(self, upstream: np.ndarray) -> np.ndarray:
        upstream = upstream.reshape(self.result.shape)
        return self._slopes * (upstream - (upstream * self._shares).sum(self._axes, keepdims=True))


class Chois:
    """As `Squares`, for a quantum-state channel. With `lower`, entries above the diagonals are ignored."""

    def __init__(self, factor: np.ndarray, initial: np.ndarray, floor: float, *, lower: bool) -> None:
        size = initial.shape[-2]
        self._parts = _Choi(factor, factor.shape[-4], size, floor, lower), _Choi(initial, 1, 1, 0.0, lower)
        self.tensor = self._parts[0].result.reshape(*factor.shape[:-3], size * size, -1)
        self.start = self._parts[1].result.reshape(*initial.shape[:-3], -1)
        self.readout = _trace(size).copy()

    def gradients(self, *upstream: np.ndarray) -> list[np.ndarray]:
        return [part.gradient(outer) for part, outer in zip(self._parts, upstream, strict=True)]


class _Choi:
    """The `result` of one factor [..., side, rank, 2], for maps from `before` dimensions to side / before."""

    def __init__(self, factor: np.ndarray, outputs: int, before: int, floor: float, lower: bool) -> None:
        side, rank = factor.shape[-3:-1]
        values = factor.reshape(-1, outputs, side, rank, 2)
        count, after, width = len(values), side // before, padded(side)
        roots = np.zeros((count, before, outputs * after * rank), complex)
        self._state = lower, floor, roots, np.zeros((count, before, before), complex)
        self._flat_shape, self._shape = values.shape, factor.shape
        self.result = np.empty((count, outputs, after * after, before * before))
        scratch = ((width, 2 * rank), float), ((2 * rank, width), float), ((width, width), float)
        self._run(_forward, values, self.result, scratch)

    def gradient(self, upstream: np.ndarray) -> np.ndarray:
        out, (_, _, roots, chols) = np.zeros(self._flat_shape), self._state
        side, rank = self._shape[-3:-1]
        rows, width = side + 3, padded(2 * rank)  # a product takes its rows in fours
        matrices = ((rows, 2 * side), float), ((2 * side, width), float), ((rows, width), float)
        scratch = *matrices, (roots.shape[1:], complex), (chols.shape[1:], complex)
        self._run(_backward, upstream.reshape(self.result.shape), out, scratch)
        return out.reshape(self._shape)

    def _run(self, kernel: Callable[..., None], given: np.ndarray, out: np.ndarray, scratch: Layout) -> None:
        """The threads share out the inputs, if those are work enough."""
        lower, floor, roots, chols = self._state
        threads = min(pool.thread_count(), len(out)) if out.size > _WORTH_A_THREAD else 1

        def job(index: int) -> None:
            own = slice(len(out) * index // threads, len(out) * (index + 1) // threads)
            state = lower, floor, roots[own], chols[own]
            kernel(given[own], state, out[own], *(np.zeros(*each) for each in scratch))

        pool.run([partial(job, index) for index in range(threads)], threads)


@cache
def _trace(size: int) -> np.ndarray:
    return np.eye(size).reshape(-1)


@partial(inlined, fastmath={"reassoc", "contract"})  # the sum may be vectorised
def _overlap(first: Pointer, second: Pointer, length: int) -> complex:
    real = imaginary = 0.0
    for m in range(length):
        a, b = first[m], second[m]
        real += a.real * b.real + a.imag * b.imag
        imaginary += a.imag * b.real - a.real * b.imag
    return complex(real, imaginary)


@inlined
def _subtract(out: Pointer, factor: complex, row: Pointer, length: int) -> None:
    # Written out, since Numba's complex product has branches for infinities.
    for m in range(length):
        a = row[m]
        out[m] -= complex(
            factor.real * a.real - factor.imag * a.imag, factor.real * a.imag + factor.imag * a.real
        )


@inlined
def _divide(out: Pointer, divisor: float, length: int) -> None:
    factor = 1 / divisor
    for m in range(length):
        out[m] = complex(out[m].real * factor, out[m].imag * factor)


@inlined
def _place(y: int, row: int, after: int, rank: int, length: int) -> int:
    """Where the row (i, a) of output y's factor begins in an array [i, (y, a, k)] with rows of `length`."""
    return row // after * length + (y * after + row % after) * rank


@compiled
def _forward(
    factors: np.ndarray, state: _State, out: np.ndarray, left: np.ndarray, right: np.ndarray, both: np.ndarray
) -> None:
    """For each input: N = C^-1 L by Gram-Schmidt, then T[ab, ij] = Re J[ia, jb] + Im J[ja, ib], J = N N^H.

    `roots` is [input, i, (y, a, k)]. A density matrix is the case with one output and an i of one value.
    Re J + Im J is one real product, `both = left @ right`, and its symmetric part is Re J.
    """
    (lower, floor, roots, chols), (count, outputs, side, rank, _) = state, factors.shape
    _, before, length = roots.shape
    after = side // before
    for x in range(count):
        root, chol, given, result = at(roots, x), at(chols, x), at(factors, x), at(out, x)
        for y in range(outputs):
            for row in range(side):
                target = past(root, _place(y, row, after, rank, length))
                for k in range(min(rank, row + 1) if lower else rank):
                    target[k] = complex(given[2 * k], given[2 * k + 1])
                given = past(given, 2 * rank)
        for i in range(before):
            own = past(root, i * length)
            for j in range(i):
                chol[i * before + j] = _overlap(own, past(root, j * length), length)
                _subtract(own, chol[i * before + j], past(root, j * length), length)
            norm = math.sqrt(_overlap(own, own, length).real)
            chol[i * before + i] = norm
            _divide(own, norm, length)
        for y in range(outputs):
            for row in range(side):
                entries, pairs = past(root, _place(y, row, after, rank, length)), at(left, row)
                for k in range(rank):
                    real, imaginary = entries[k].real, entries[k].imag
                    pairs[2 * k], pairs[2 * k + 1] = real + imaginary, imaginary - real
                    at(right, 2 * k)[row], at(right, 2 * k + 1)[row] = real, imaginary
            clear(at(both, 0), both.size)
            add_product(at(both, 0), at(left, 0), 1, 2 * rank, at(right, 0), 2 * rank, side, len(both))
            for ab in range(after * after):
                a, b = ab // after, ab % after
                for i in range(before):
                    ia, ib = i * after + a, i * after + b
                    for j in range(before):
                        ja, jb = j * after + a, j * after + b
                        twice = at(both, ia)[jb] + at(both, jb)[ia] + at(both, ja)[ib] - at(both, ib)[ja]
                        reset = floor / (after * outputs) if ia == jb else 0.0
                        result[j] = (1 - floor) / 2 * twice + reset
                    result = past(result, before)


@compiled
def _backward(
    upstream: np.ndarray,
    state: _State,
    out: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    product: np.ndarray,
    gradient: np.ndarray,
    along: np.ndarray,
) -> None:
    """The gradient in L from that in T: back through J = N N^H, then through N = C^-1 L.

    `product = left @ right` holds complex numbers as pairs: each row of N is followed by that row times i.
    """
    (lower, floor, roots, chols), (count, outputs, side, rank, _) = state, out.shape
    _, before, length = roots.shape
    after, width, square = side // before, product.shape[1], before * before
    for x in range(count):
        root, chol, result = at(roots, x), at(chols, x), at(out, x)
        for y in range(outputs):
            outer = past(at(upstream, x), y * side * side)
            for row in range(side):
                i, a, entries = row // after, row % after, past(root, _place(y, row, after, rank, length))
                plain, turned = at(right, 2 * row), at(right, 2 * row + 1)
                for k in range(rank):
                    plain[2 * k], plain[2 * k + 1] = entries[k].real, entries[k].imag
                    turned[2 * k], turned[2 * k + 1] = -entries[k].imag, entries[k].real
                for j in range(before):
                    ij, ji = i * before + j, j * before + i
                    for b in range(after):
                        ab, ba = past(outer, (a * after + b) * square), past(outer, (b * after + a) * square)
                        pair = past(at(left, row), 2 * (j * after + b))
                        pair[0], pair[1] = ab[ij] + ba[ji], ab[ji] - ba[ij]
            clear(at(product, 0), product.size)
            add_product(at(product, 0), at(left, 0), 1, 2 * side, at(right, 0), 2 * side, side, width)
            for row in range(side):
                target = past(at(gradient, 0), _place(y, row, after, rank, length))
                for k in range(rank):
                    target[k] = complex(at(product, row)[2 * k], at(product, row)[2 * k + 1])
        for i in range(before):  # the part that only changes S, which C undoes
            for j in range(i + 1):
                overlap = _overlap(at(gradient, i), past(root, j * length), length)
                at(along, i)[j], at(along, j)[i] = overlap, overlap.conjugate()
            at(along, i)[i] = at(along, i)[i].real
        for i in range(before - 1, -1, -1):
            for j in range(before):
                _subtract(at(gradient, i), at(along, i)[j], past(root, j * length), length)
                if j > i:
                    _subtract(at(gradient, i), chol[j * before + i].conjugate(), at(gradient, j), length)
            _divide(at(gradient, i), chol[i * before + i].real, length)
        for y in range(outputs):
            for row in range(side):
                entries = past(at(gradient, 0), _place(y, row, after, rank, length))
                for k in range(min(rank, row + 1) if lower else rank):
                    result[2 * k] = (1 - floor) * entries[k].real
                    result[2 * k + 1] = (1 - floor) * entries[k].imag
                result = past(result, 2 * rank)
