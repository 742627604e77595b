"""Four float64 as one value in compiled code, with `+`, `-`, `*`, `/` and an exponential.

Numba's own loops do not vectorise an exponential or a sum, and pay for checks on every short row. These
portable LLVM vectors do neither. Arrays are reached through pointers, and nothing checks its bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from qsclearn.engine.jit import inlined

LANES = 4  # one AVX2 register

Vector = Any
Pointer = Any

_intrinsic: Callable[..., Any] = intrinsic  # its own annotation keeps the context argument that it drops
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_LANE = ir.IntType(32)
_POINTER = types.CPointer(types.float64)


def padded(size: int) -> int:
    """The next multiple of `LANES`."""
    return -(-size // LANES) * LANES


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("qsclearn_vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


_VECTOR = _VectorType()


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def declare(context: Any) -> Any:
        return lambda a, b: _VECTOR if a == b == _VECTOR else None

    @lower_builtin(function, _VectorType, _VectorType)
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Any:
        # "contract" allows a fused multiply-add, and assumes nothing about order, inf or NaN.
        return getattr(builder, instruction)(*args, flags=("contract",))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _operation(result: types.Type, *arguments: types.Type) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *values)` callable from compiled code as `emit(*values)`."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Any:
            casts = zip(cgutils.unpack_tuple(builder, args[0]), signature.args[0], arguments, strict=True)
            value = emit(builder, *(context.cast(builder, *cast) for cast in casts))
            return context.get_dummy_value() if value is None else value

        def declare(context: Any, *args: Any) -> Any:
            return result(types.StarArgTuple.from_types(args)), generate

        declare.__name__ = emit.__name__
        return _intrinsic(declare)

    return decorate


@_intrinsic
def pointers(context: Any, fields: Any) -> Any:
    """A named tuple with each contiguous array replaced by its address, which costs no reference count."""
    if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in fields):
        return None
    kinds = [types.CPointer(kind.dtype) if isinstance(kind, types.Array) else kind for kind in fields]
    result = types.BaseTuple.from_types(kinds, fields.instance_class)

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(fields, cgutils.unpack_tuple(builder, args[0]), strict=True)
        ]
        return context.make_tuple(builder, result, values)

    return result(fields), generate


@_operation(_POINTER, _POINTER, types.int64)
def shifted(builder: ir.IRBuilder, pointer: Any, offset: Any) -> Any:
    """The address of `pointer[offset]`."""
    return builder.gep(pointer, [offset])


@_operation(_VECTOR, _POINTER, types.int64)
def load(builder: ir.IRBuilder, pointer: Any, index: Any) -> Any:
    """`pointer[index : index + LANES]`."""
    address = builder.bitcast(builder.gep(pointer, [index]), _DOUBLES.as_pointer())
    return builder.load(address, align=8, typ=_DOUBLES)


@_operation(types.none, _POINTER, types.int64, _VECTOR)
def store(builder: ir.IRBuilder, pointer: Any, index: Any, vector: Any) -> None:
    """`pointer[index : index + LANES] = vector`."""
    builder.store(vector, builder.bitcast(builder.gep(pointer, [index]), _DOUBLES.as_pointer()), align=8)


@_operation(_VECTOR, _POINTER, types.CPointer(types.int64), types.int64)
def gather(builder: ir.IRBuilder, pointer: Any, table: Any, index: Any) -> Any:
    """`pointer[table[index : index + LANES]]`."""
    vector = _DOUBLES(ir.Undefined)
    for lane in range(LANES):
        offset = builder.load(builder.gep(table, [builder.add(index, index.type(lane))]), typ=index.type)
        value = builder.load(builder.gep(pointer, [offset]), typ=_DOUBLES.element)
        vector = builder.insert_element(vector, value, _LANE(lane))
    return vector


@_operation(_VECTOR, types.float64)
def splat(builder: ir.IRBuilder, value: Any) -> Any:
    """`value` in every lane."""
    first = builder.insert_element(_DOUBLES(ir.Undefined), value, _LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_LANE, LANES)(None))


@_operation(_VECTOR, _VECTOR)
def doubled(builder: ir.IRBuilder, vector: Any) -> Any:
    """`vector[[0, 0, 1, 1]]`."""
    return builder.shuffle_vector(vector, vector, ir.VectorType(_LANE, LANES)([0, 0, 1, 1]))


@_operation(_VECTOR, _VECTOR, _VECTOR)
def pair_sums(builder: ir.IRBuilder, first: Any, second: Any) -> Any:
    """The sums of adjacent pairs among the eight numbers."""
    even, odd = (ir.VectorType(_LANE, LANES)(list(range(start, 2 * LANES, 2))) for start in (0, 1))
    return builder.fadd(
        builder.shuffle_vector(first, second, even), builder.shuffle_vector(first, second, odd)
    )


@_operation(types.float64, _VECTOR, types.int32)
def lane(builder: ir.IRBuilder, vector: Any, index: Any) -> Any:
    """`vector[index]`."""
    return builder.extract_element(vector, index)


@_operation(_VECTOR, _VECTOR, _VECTOR, _VECTOR, _VECTOR)
def if_above(builder: ir.IRBuilder, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """`where(value > limit, then, otherwise)`."""
    return builder.select(builder.fcmp_ordered(">", value, limit), then, otherwise)


@_operation(types.boolean, _VECTOR, _VECTOR)
def any_above(builder: ir.IRBuilder, value: Any, limit: Any) -> Any:
    """`any(value > limit)`."""
    bits = builder.bitcast(builder.fcmp_ordered(">", value, limit), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@_operation(_VECTOR, _VECTOR, _VECTOR)
def _add_to_exponent(builder: ir.IRBuilder, value: Any, low_bits: Any) -> Any:
    """`value * 2**k`, where k is the integer in the low bits of the second argument."""
    exponent = builder.shl(builder.bitcast(low_bits, _INTEGERS), _INTEGERS([52] * LANES))
    return builder.bitcast(builder.add(builder.bitcast(value, _INTEGERS), exponent), _DOUBLES)


@_operation(_VECTOR, _VECTOR)
def magnitude(builder: ir.IRBuilder, vector: Any) -> Any:
    """`abs(vector)`."""
    return _masked(builder, vector, (1 << 63) - 1)


@_operation(_VECTOR, _VECTOR)
def leading_power(builder: ir.IRBuilder, vector: Any) -> Any:
    """The largest power of two up to each magnitude: 0 under the normal numbers, and infinity for NaN."""
    return _masked(builder, vector, 2047 << 52)


def _masked(builder: ir.IRBuilder, vector: Any, mask: int) -> Any:
    return builder.bitcast(
        builder.and_(builder.bitcast(vector, _INTEGERS), _INTEGERS([mask] * LANES)), _DOUBLES
    )


@_operation(_VECTOR, _VECTOR)
def exponent_of(builder: ir.IRBuilder, vector: Any) -> Any:
    """`floor(log2(vector))`, for positive normal numbers."""
    biased = builder.lshr(builder.bitcast(vector, _INTEGERS), _INTEGERS([52] * LANES))
    whole = builder.sitofp(builder.trunc(biased, ir.VectorType(_LANE, LANES)), _DOUBLES)
    return builder.fsub(whole, _DOUBLES([1023.0] * LANES))


@_operation(_VECTOR, _VECTOR)
def log2(builder: ir.IRBuilder, vector: Any) -> Any:
    """The library's `log2` of each lane."""
    signature = ir.FunctionType(_DOUBLES, [_DOUBLES])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, f"llvm.log2.v{LANES}f64"), [vector]
    )


@inlined
def larger(first: Vector, second: Vector) -> Vector:
    return if_above(first, second, first, second)


@inlined
def total(vector: Vector) -> float:
    return (lane(vector, 0) + lane(vector, 2)) + (lane(vector, 1) + lane(vector, 3))


@inlined
def largest(vector: Vector) -> float:
    return max(max(lane(vector, 0), lane(vector, 2)), max(lane(vector, 1), lane(vector, 3)))


def _exp_coefficients() -> tuple[float, ...]:
    """Degree 10 on |x| < log(2) / 2: the Taylor series, with its later terms folded in as Chebyshev's."""
    taylor = np.array([1 / math.factorial(power) for power in range(16)])
    tail = np.polynomial.Polynomial(np.where(np.arange(16) > 10, taylor, 0))
    series = tail.convert(domain=[-math.log(2) / 2, math.log(2) / 2], kind=np.polynomial.Chebyshev)
    return tuple(map(float, taylor[:11] + series.truncate(11).convert(kind=np.polynomial.Polynomial).coef))


_C = _exp_coefficients()
_LOG2_E = 1 / math.log(2)
# Adding this rounds to an integer, and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
# log(2) in two parts. The first has 32 bits, so its product with an exponent is exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Below this the result would not be a normal number.
LOWEST_EXPONENT = -700.0


@inlined
def exp_above(x: Vector, limit: Vector) -> Vector:
    """`exp(x)` to 1e-15 where `x > limit`, and 0 elsewhere. Needs `limit >= LOWEST_EXPONENT` and x < 700."""
    rounded = x * splat(_LOG2_E) + splat(_ROUNDER)
    k = rounded - splat(_ROUNDER)
    r = x - k * splat(_LOG_2_HIGH) - k * splat(_LOG_2_LOW)
    # Even and odd powers apart: two short chains of dependent operations, not one long one.
    square, even, odd = r * r, splat(_C[10]), splat(_C[9])
    even, odd = even * square + splat(_C[8]), odd * square + splat(_C[7])
    even, odd = even * square + splat(_C[6]), odd * square + splat(_C[5])
    even, odd = even * square + splat(_C[4]), odd * square + splat(_C[3])
    even, odd = even * square + splat(_C[2]), odd * square + splat(_C[1])
    value = (even * r + odd) * r + splat(_C[0])
    return if_above(x, limit, _add_to_exponent(value, rounded), splat(0.0))


@inlined
def clear(out: Pointer, count: int) -> None:
    for i in range(0, count, LANES):
        store(out, i, splat(0.0))


@inlined
def copy(out: Pointer, values: Pointer, count: int) -> None:
    for i in range(0, count, LANES):
        store(out, i, load(values, i))


@inlined
def dot(first: Pointer, second: Pointer, count: int) -> float:
    sums = splat(0.0)
    for i in range(0, count, LANES):
        sums = sums + load(first, i) * load(second, i)
    return total(sums)
