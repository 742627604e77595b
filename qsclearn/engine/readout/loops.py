"""Compiled: the loops over the uses of one chunk.

The forward and the backward recursion are one loop, `pass_uses`, given transposed matrices and the other
order. As in the discrete engine, a message is rescaled only near the end of its range, by a power of two.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from qsclearn.engine.jit import compiled, inlined
from qsclearn.engine.readout.model import LARGEST_LOG_RATIO
from qsclearn.engine.simd import add_product, at, combine, dot, scale
from qsclearn.engine.words import BITS_PER_NAT, power, shift_to

# What `pass_uses` does besides passing the message. They can be combined, except the first two.
STORE = 1  # keep the message that enters each use in `own`
GRADIENT = 2  # combine it with the opposite message, in `other`, into the gradients
REACHABLE = 4  # drop the states in which the opposite message is zero
TERMS = 8  # write each use's log2 lambda_t to `terms`

# Messages stay far above 1, so that the smallest float64 coefficient does not underflow them. One that
# leaves the range from _LOW to _HIGH goes back to 2**_LEVEL. The product of two is still finite.
_LEVEL = 256
_LOW, _HIGH = 2.0**128, 2.0**384
_WAITING = 16  # outer products that a symbol collects, to add them as one matrix product

_LN2 = math.log(2)
_UNDERFLOW = -1100.0  # any exponent at which `power` gives 0
_TAYLOR = tuple(1 / math.factorial(n) for n in range(13, -1, -1))  # the next term is under 1e-17 at ln(2) / 2


def _declare_mix(context: Any, out: Any, coefficients: Any, rows: Any, count: Any, width: Any) -> Any:
    """`out = coefficients @ rows`, for `count` rows of `width` numbers, a multiple of 4.

    `simd.combine` does this only for a square matrix.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Any:
        out, coefficients, rows, count, width = args
        index, vector = ir.IntType(64), ir.VectorType(ir.DoubleType(), 4)

        def slot(pointer: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(pointer, [offset]), vector.as_pointer())

        total = cgutils.alloca_once(builder, vector)
        with cgutils.for_range_slice(builder, index(0), width, index(4)) as (column, _):
            builder.store(vector(None), total)
            with cgutils.for_range_slice(builder, index(0), count, index(1)) as (k, _):
                coefficient = builder.load(builder.gep(coefficients, [k]), typ=ir.DoubleType())
                spread = vector(ir.Undefined)
                for lane in range(4):
                    spread = builder.insert_element(spread, coefficient, index(lane))
                row = builder.load(
                    slot(rows, builder.add(builder.mul(k, width), column)), align=8, typ=vector
                )
                builder.store(builder.fadd(builder.load(total), builder.fmul(spread, row)), total)
            builder.store(builder.load(total), slot(out, column), align=8)
        return context.get_dummy_value()

    return types.void(out, coefficients, rows, types.int64, types.int64), generate


_mix: Any = intrinsic(_declare_mix)


@inlined
def _exp(x: float) -> float:
    """`exp(x)` for x below 700, and 0 where that is under 2**-1022.

    A loop over this is vectorised, and several times as fast as one over the library's function.
    """
    bits = max(x * BITS_PER_NAT, _UNDERFLOW)
    whole = np.floor(bits + 0.5)
    rest, series = (bits - whole) * _LN2, 0.0
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    return series * power(np.int32(whole))


@compiled
def find_mixture(
    symbols: np.ndarray,
    log_densities: np.ndarray,
    log_norms: np.ndarray,
    out: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """Find the mixture and the offsets that `Model` defines. A use with a NaN or +inf gets a row of zeros."""
    outcomes = out.shape[1]
    for t in range(len(symbols)):
        given, norms, row = at(log_densities, t), at(log_norms, symbols[t]), at(out, t)
        offset, valid = -math.inf, True
        for k in range(outcomes):
            offset = max(offset, given[k] + norms[k])
            valid &= given[k] < math.inf
        valid &= offset > -math.inf
        offsets[t] = offset if valid else 0.0
        for k in range(outcomes):
            shifted = given[k] + (norms[k] if norms[k] > -math.inf else 0.0) - offset
            row[k] = min(shifted, LARGEST_LOG_RATIO) if valid else -math.inf
    flat = at(out, 0)
    for i in range(out.size):
        flat[i] = _exp(flat[i])


@compiled
def pass_uses(
    uses: tuple[int, int, int],
    tasks: int,
    chunk: tuple[np.ndarray, np.ndarray, np.ndarray],
    mixture: np.ndarray,
    size: int,
    matrices: np.ndarray,
    ends: np.ndarray,
    threshold: float,
    message: np.ndarray,
    value: float,
    own: np.ndarray,
    other: np.ndarray,
    terms: np.ndarray,
    gradients: np.ndarray,
    end_gradient: np.ndarray,
) -> float:
    """Carry `message` over `range(*uses)`, and return `value` plus their part of the log-likelihood.

    That leaves out the offsets. A step is `message @ matrices[s, k]`, mixed over k. A sequence opens with
    `ends[0]` and closes with `ends[1]`, whose gradient is added to `end_gradient`. A message that a step
    shrinks to `threshold` of its size is zero to the end of its sequence, where the value becomes -inf.

    With `GRADIENT`, the gradient in the transpose of each of `matrices` is added to `gradients`, and each row
    of `mixture` is replaced by the gradient in that use's log-densities.
    """
    symbols, edges, weights = chunk
    alphabet, outcomes, width = matrices.shape[:3]
    table, exit_side = matrices.reshape(-1, width * width), 1 if uses[2] > 0 else 0
    products = np.empty((outcomes, width))  # of the message with each outcome's matrix
    slots = alphabet * _WAITING if tasks & GRADIENT else 0
    left, right = np.empty((slots, outcomes, width)), np.empty((slots, width))
    left_rows, waiting = left.reshape(slots * outcomes, width), np.zeros(alphabet, np.int64)
    current, opening, closing = at(message, 0), at(ends, 0), at(ends, 1)
    largest, closing_size = scale(current, current, 1.0, width), scale(closing, closing, 1.0, width)
    opening_shift = shift_to(_LEVEL, scale(opening, opening, 1.0, width))

    for t in range(uses[0], uses[1], uses[2]):
        symbol, weight, row = at(symbols, t)[0], at(weights, t)[0], at(mixture, t)
        if edges[t + 1 - exit_side]:
            largest = scale(current, opening, power(opening_shift), width)
            value -= weight * opening_shift
        if tasks & STORE:
            scale(at(own, t), current, 1.0, width)
        before = dot(current, closing, width) if tasks & TERMS else 0.0
        for k in range(outcomes):
            combine(at(products, k), current, at(table, symbol * outcomes + k), size, width)

        slot = symbol * _WAITING + at(waiting, symbol)[0]
        if tasks & GRADIENT:
            scale(at(right, slot), current, 1.0, width)
        _mix(current, row, at(products, 0), outcomes, width)
        if tasks & GRADIENT:
            opposite = at(other, t)
            coefficient = weight * BITS_PER_NAT / dot(opposite, current, width) if weight else 0.0
            scale(at(right, slot), at(right, slot), coefficient, width)
            for k in range(outcomes):
                scale(at(left_rows, slot * outcomes + k), opposite, row[k], width)
                row[k] = row[k] * dot(opposite, at(products, k), width) * coefficient
            at(waiting, symbol)[0] += 1
            if at(waiting, symbol)[0] == _WAITING:
                first, rows = symbol * _WAITING, outcomes * width
                out = at(gradients, symbol)
                add_product(out, at(left, first), rows, 1, at(right, first), _WAITING, rows, width)
                at(waiting, symbol)[0] = 0
        if tasks & REACHABLE:
            for i in range(size):
                current[i] *= at(other, t)[i] != 0

        smallest, largest = threshold * largest, scale(current, current, 1.0, width)
        alive = largest > smallest
        if tasks & TERMS:
            after = dot(current, closing, width)
            alive = alive and before > 0 and after > threshold * largest * closing_size
            terms[t] = math.log2(after / before) if alive else -math.inf
        if not (alive and _LOW < largest < _HIGH):
            shift = shift_to(_LEVEL, largest)
            largest = scale(current, current, power(shift) if alive else 0.0, width)
            value -= weight * shift
        if edges[t + exit_side] and weight:
            probability = dot(current, closing, width)
            if probability > threshold * largest * closing_size:
                value += weight * math.log2(probability)
            else:
                value = -math.inf
            for i in range(size):
                end_gradient[i] += weight * BITS_PER_NAT * (current[i] / probability)

    for s in range(alphabet if slots else 0):
        first, rows = s * _WAITING, outcomes * width
        add_product(at(gradients, s), at(left, first), rows, 1, at(right, first), waiting[s], rows, width)
    return value


@compiled
def mix_scalars(
    symbols: np.ndarray,
    weights: np.ndarray,
    mixture: np.ndarray,
    scalars: np.ndarray,
    log_probabilities: np.ndarray,
    gradients: np.ndarray,
) -> None:
    """Without memory or signs, no message is needed: find each `log2(mixture[t] @ scalars[s_t])`.

    Unless `gradients` is empty, do as `pass_uses` does with `GRADIENT`.
    """
    outcomes = mixture.shape[1]
    for t in range(len(symbols)):
        row, entries, probability = at(mixture, t), at(scalars, symbols[t]), 0.0
        for k in range(outcomes):
            probability += row[k] * entries[k]
        log_probabilities[t] = math.log2(probability) if weights[t] else 0.0
        if len(gradients):
            coefficient = weights[t] * BITS_PER_NAT / probability if probability else 0.0
            out = at(gradients, symbols[t])
            for k in range(outcomes):
                out[k] += coefficient * row[k]
                row[k] *= coefficient * entries[k]
