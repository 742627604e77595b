"""Compiled: rows of n vectors, for n from 2 to 4, as `lanes` needs them.

A row is a tuple of four vectors, of which the first n count. Nothing here loops, so where n is a constant
the rest is never computed, and a row stays in registers. Indices count vectors.
"""

from qsclearn.engine.jit import inlined
from qsclearn.engine.vectors import LANES, Pointer, Vector, larger, load, magnitude, splat, store

Row = tuple[Vector, Vector, Vector, Vector]


@inlined
def get(values: Pointer, index: int) -> Vector:
    return load(values, LANES * index)


@inlined
def put(values: Pointer, index: int, vector: Vector) -> None:
    store(values, LANES * index, vector)


@inlined
def _spaced(values: Pointer, first: int, step: int, n: int) -> Row:
    third = get(values, first + 2 * step) if n > 2 else splat(0.0)
    fourth = get(values, first + 3 * step) if n > 3 else splat(0.0)
    return get(values, first), get(values, first + step), third, fourth


@inlined
def read(values: Pointer, first: int, n: int) -> Row:
    return _spaced(values, first, 1, n)


@inlined
def write(values: Pointer, first: int, row: Row, n: int) -> None:
    put(values, first, row[0])
    put(values, first + 1, row[1])
    if n > 2:
        put(values, first + 2, row[2])
    if n > 3:
        put(values, first + 3, row[3])


@inlined
def scaled(row: Row, factor: Vector) -> Row:
    return row[0] * factor, row[1] * factor, row[2] * factor, row[3] * factor


@inlined
def largest_of(row: Row, n: int) -> Vector:
    """The largest magnitude."""
    largest = larger(magnitude(row[0]), magnitude(row[1]))
    largest = larger(magnitude(row[2]), largest) if n > 2 else largest
    return larger(magnitude(row[3]), largest) if n > 3 else largest


@inlined
def inner(first: Row, second: Row, n: int) -> Vector:
    total = first[0] * second[0] + first[1] * second[1]
    total = total + first[2] * second[2] if n > 2 else total
    return total + first[3] * second[3] if n > 3 else total


@inlined
def times_matrix(row: Row, matrix: Pointer, down: int, across: int, n: int) -> Row:
    """Entry j is the sum of `row[i] * matrix[i * down + j * across]`."""
    third = inner(row, _spaced(matrix, 2 * across, down, n), n) if n > 2 else splat(0.0)
    fourth = inner(row, _spaced(matrix, 3 * across, down, n), n) if n > 3 else splat(0.0)
    return (
        inner(row, _spaced(matrix, 0, down, n), n),
        inner(row, _spaced(matrix, across, down, n), n),
        third,
        fourth,
    )


@inlined
def add(values: Pointer, first: int, row: Row, factor: Vector, n: int) -> None:
    """Add `factor * row` to the row at `first`."""
    a, b, c, d = read(values, first, n)
    sums = a + row[0] * factor, b + row[1] * factor, c + row[2] * factor, d + row[3] * factor
    write(values, first, sums, n)


@inlined
def add_outer(matrix: Pointer, left: Row, right: Row, n: int) -> None:
    add(matrix, 0, right, left[0], n)
    add(matrix, n, right, left[1], n)
    if n > 2:
        add(matrix, 2 * n, right, left[2], n)
    if n > 3:
        add(matrix, 3 * n, right, left[3], n)
