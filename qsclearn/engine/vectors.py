"""Four or eight float64 as one value in compiled code, with `+`, `-`, `*`, `/` and an exponential.

Numba's own loops do not vectorise an exponential or a sum, and pay for checks on every short row. These
portable LLVM vectors do neither. Beside a vector, a number stands for itself in every lane. Arrays are
reached through pointers, and nothing checks its bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from qsclearn.engine.emitter import DOUBLE, INDEX, INDICES, NUMBERS, Emitter, Value, typed_intrinsic, zeros
from qsclearn.engine.jit import inlined

LANES, WIDE = 4, 8  # one AVX2 register; and two of them, or one of AVX-512

Vector = Any
Pointer = Any


def in_whole_vectors(size: int) -> int:
    """The next multiple of `LANES`."""
    return -(-size // LANES) * LANES


class _VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"qsclearn_vector{lanes}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(DOUBLE, kind.lanes))


_NARROW, _WIDE = _VectorType(LANES), _VectorType(WIDE)
_ANY = object()  # in a signature: the type of the first vector among the arguments


def _first_vector(kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, _VectorType)), None)


def _converted(context: Any, e: Emitter, value: Value, given: Any, wanted: Any) -> Value:
    if isinstance(wanted, _VectorType) and given != wanted:
        return e.spread(context.cast(e.builder, value, given, types.float64), wanted.lanes)
    return context.cast(e.builder, value, given, wanted)


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    type_callable(function)(lambda context: lambda a, b: _first_vector((a, b)))

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Value:
        e, kind = Emitter(context, builder), signature.return_type
        values = (_converted(context, e, *pair, kind) for pair in zip(args, signature.args, strict=True))
        # "contract" allows a fused multiply-add, and assumes nothing about order, inf or NaN.
        return getattr(builder, instruction)(*values, flags=("contract",))

    for pair in (_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType):
        lower_builtin(function, *pair)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def operation(result: Any, *arguments: Any) -> Callable[[Callable[..., Value]], Any]:
    """Make `emit(emitter, *values)` callable from compiled code as `emit(*values)`, with these types."""

    def decorate(emit: Callable[..., Value]) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Value:
            e, given = Emitter(context, builder), signature.args[0]
            wanted = [_first_vector(given) if kind is _ANY else kind for kind in arguments]
            casts = zip(cgutils.unpack_tuple(builder, args[0]), given, wanted, strict=True)
            value = emit(e, *(_converted(context, e, *cast) for cast in casts))
            return context.get_dummy_value() if result is types.none else value

        def declare(context: Any, *args: Any) -> Any:
            kind = _first_vector(args) if result is _ANY else result
            return kind(types.StarArgTuple.from_types(args)), generate

        declare.__name__ = emit.__name__
        return typed_intrinsic(declare)

    return decorate


@typed_intrinsic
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


@operation(_NARROW, NUMBERS, types.int64)
def load(e: Emitter, pointer: Value, index: Value) -> Value:
    """`pointer[index : index + LANES]`."""
    return e.load(e.offset(pointer, index), LANES)[0]


@operation(_WIDE, NUMBERS, types.int64)
def load_wide(e: Emitter, pointer: Value, index: Value) -> Value:
    """`pointer[index : index + WIDE]`."""
    return e.load(e.offset(pointer, index), WIDE)[0]


@operation(types.none, NUMBERS, types.int64, _ANY)
def store(e: Emitter, pointer: Value, index: Value, vector: Value) -> None:
    """Write a vector from `pointer[index]` on."""
    e.store([vector], e.offset(pointer, index))


@operation(_WIDE, NUMBERS, INDICES, types.int64, types.int64, types.int64)
def load_by(e: Emitter, pointer: Value, rows: Value, step: Value, index: Value, stop: Value) -> Value:
    """`pointer[step * rows[index : index + WIDE]]`. The row before `stop` stands in for the later ones."""
    b, vector = e.builder, ir.VectorType(DOUBLE, WIDE)(ir.Undefined)
    for lane in range(WIDE):
        i, last = b.add(index, INDEX(lane)), b.sub(stop, INDEX(1))
        row = e.index(rows, b.select(b.icmp_signed("<", i, last), i, last))
        vector = b.insert_element(vector, e.scalar(pointer, row, step), INDEX(lane))
    return vector


@operation(_WIDE, NUMBERS, types.int64, types.int64)
def load_until(e: Emitter, pointer: Value, index: Value, stop: Value) -> Value:
    """As `load_wide`, with 0 for `pointer[stop]` and later, which are not read."""
    cell = cgutils.alloca_once(e.builder, ir.VectorType(DOUBLE, WIDE))
    numbers, source, count = (
        e.builder.bitcast(cell, pointer.type),
        e.offset(pointer, index),
        e.builder.sub(stop, index),
    )
    whole = e.builder.icmp_signed(">=", count, INDEX(WIDE))
    with e.builder.if_then(e.builder.not_(whole), likely=False):
        e.store(zeros(WIDE), numbers)
        cgutils.raw_memcpy(e.builder, numbers, source, count, 8)
    return e.load(e.builder.select(whole, source, numbers), WIDE)[0]


@operation(types.none, NUMBERS, types.int64, types.int64, _WIDE)
def store_until(e: Emitter, pointer: Value, index: Value, stop: Value, vector: Value) -> None:
    """As `store`, but `pointer[stop]` and later are left alone."""
    numbers = e.builder.bitcast(cgutils.alloca_once(e.builder, vector.type), pointer.type)
    target, count = e.offset(pointer, index), e.builder.sub(stop, index)
    whole = e.builder.icmp_signed(">=", count, INDEX(WIDE))
    e.store([vector], e.builder.select(whole, target, numbers))
    with e.builder.if_then(e.builder.not_(whole), likely=False):
        cgutils.raw_memcpy(e.builder, target, numbers, count, 8)


@operation(_NARROW, NUMBERS, types.CPointer(types.int64), types.int64)
def gather(e: Emitter, pointer: Value, table: Value, index: Value) -> Value:
    """`pointer[table[index : index + LANES]]`."""
    vector = ir.VectorType(DOUBLE, LANES)(ir.Undefined)
    for lane in range(LANES):
        offset = e.builder.load(e.offset(e.offset(table, index), lane), typ=INDEX)
        vector = e.builder.insert_element(vector, e.scalar(pointer, offset), INDEX(lane))
    return vector


@operation(_NARROW, _NARROW)
def splat(e: Emitter, vector: Value) -> Value:
    """A number in each of `LANES` lanes."""
    return vector


@operation(_WIDE, _WIDE)
def splat_wide(e: Emitter, vector: Value) -> Value:
    return vector


@operation(_ANY, _ANY)
def doubled(e: Emitter, vector: Value) -> Value:
    """`vector[[0, 0, 1, 1, ...]]`."""
    return e.shuffled(vector, vector, [i // 2 for i in range(vector.type.count)])


@operation(_ANY, _ANY, _ANY)
def pair_sums(e: Emitter, first: Value, second: Value) -> Value:
    """The sums of adjacent pairs among the numbers of both."""
    return e.builder.fadd(
        *(e.shuffled(first, second, list(range(i, 2 * first.type.count, 2))) for i in (0, 1))
    )


@operation(types.float64, _ANY, types.int32)
def lane(e: Emitter, vector: Value, index: Value) -> Value:
    """`vector[index]`."""
    return e.builder.extract_element(vector, index)


@operation(types.float64, _ANY)
def total(e: Emitter, vector: Value) -> Value:
    return e.folded(e.builder.fadd, vector)


@operation(types.float64, _ANY)
def largest(e: Emitter, vector: Value) -> Value:
    return e.folded(e.larger, vector)


@operation(_ANY, _ANY, _ANY)
def larger(e: Emitter, first: Value, second: Value) -> Value:
    """In each lane. Where either is NaN, it is the second."""
    return e.larger(first, second)


@operation(_ANY, _ANY, _ANY, _ANY, _ANY)
def if_above(e: Emitter, value: Value, limit: Value, then: Value, otherwise: Value) -> Value:
    """`where(value > limit, then, otherwise)`."""
    return e.builder.select(e.builder.fcmp_ordered(">", value, limit), then, otherwise)


@operation(types.boolean, _ANY, _ANY)
def any_above(e: Emitter, value: Value, limit: Value) -> Value:
    """`any(value > limit)`."""
    bits = e.builder.bitcast(e.builder.fcmp_ordered(">", value, limit), ir.IntType(value.type.count))
    return e.builder.icmp_unsigned("!=", bits, bits.type(0))


def _on_bits(e: Emitter, instruction: Callable[..., Value], vector: Value, other: Value) -> Value:
    """An instruction for integers, on the bits of a vector and on another vector's or a constant."""
    kind = ir.VectorType(INDEX, vector.type.count)
    second = kind([other] * kind.count) if isinstance(other, int) else e.builder.bitcast(other, kind)
    return e.builder.bitcast(instruction(e.builder.bitcast(vector, kind), second), vector.type)


@operation(_ANY, _ANY, _ANY)
def _add_to_exponent(e: Emitter, value: Value, low_bits: Value) -> Value:
    """`value * 2**k`, where k is the integer in the low bits of the second argument."""
    return _on_bits(e, e.builder.add, value, _on_bits(e, e.builder.shl, low_bits, 52))


@operation(_ANY, _ANY)
def magnitude(e: Emitter, vector: Value) -> Value:
    """`abs(vector)`."""
    return e.call("fabs", vector.type, vector)


@operation(_ANY, _ANY)
def leading_power(e: Emitter, vector: Value) -> Value:
    """The largest power of two up to each magnitude: 0 under the normal numbers, and infinity for NaN."""
    return _on_bits(e, e.builder.and_, vector, 2047 << 52)


@operation(_ANY, _ANY)
def exponent_of(e: Emitter, vector: Value) -> Value:
    """`floor(log2(vector))`, for positive normal numbers."""
    # The biased exponent becomes the low bits of 2**52, which takes no conversion from integers.
    shifted = _on_bits(e, e.builder.or_, _on_bits(e, e.builder.lshr, vector, 52), (1023 + 52) << 52)
    return e.builder.fsub(shifted, e.spread(DOUBLE(2.0**52 + 1023), vector.type.count))


@operation(_ANY, _ANY)
def log2(e: Emitter, vector: Value) -> Value:
    """The library's `log2` of each lane."""
    return e.call("log2", vector.type, vector)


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
def exp_above(x: Vector, limit: float) -> Vector:
    """`exp(x)` to 1e-15 where `x > limit`, and 0 elsewhere. Needs `limit >= LOWEST_EXPONENT` and x < 700."""
    rounded = x * _LOG2_E + _ROUNDER
    k = rounded - _ROUNDER
    r = x - k * _LOG_2_HIGH - k * _LOG_2_LOW
    # Even and odd powers apart: two short chains of dependent operations, not one long one.
    square = r * r
    even, odd = square * _C[10] + _C[8], square * _C[9] + _C[7]
    even, odd = even * square + _C[6], odd * square + _C[5]
    even, odd = even * square + _C[4], odd * square + _C[3]
    even, odd = even * square + _C[2], odd * square + _C[1]
    return if_above(x, limit, _add_to_exponent((even * r + odd) * r + _C[0], rounded), 0.0)


@inlined
def log(x: Vector) -> Vector:
    """The natural logarithm of positive normal numbers, to 1e-15."""
    raised = x * math.sqrt(2)
    unit = leading_power(raised)
    s = (x - unit) / (x + unit)  # the rest of the logarithm is 2 atanh(s), with |s| < 0.172
    square = s * s
    fourth = square * square
    even, odd = fourth * (2 / 17) + 2 / 13, fourth * (2 / 19) + 2 / 15
    even, odd = even * fourth + 2 / 9, odd * fourth + 2 / 11
    even, odd = even * fourth + 2 / 5, odd * fourth + 2 / 7
    even, odd = even * fourth + 2.0, odd * fourth + 2 / 3
    return exponent_of(raised) * math.log(2) + (odd * square + even) * s


@inlined
def copy(out: Pointer, values: Pointer, count: int) -> None:
    for i in range(0, count, LANES):
        store(out, i, load(values, i))
