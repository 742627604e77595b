"""The convex program in the paper's Algorithm 3, stated in cvxpy.

cvxpylayers has no complex variables. A Hermitian J is held as the real matrix B = Re J + Im J, and it is
positive if [[Re J, -Im J], [Im J, Re J]] is. The parameter and the variable stack these matrices by rows.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from qsclearn.channels.projection import functions
from qsclearn.channels.projection.request import Request


class Program(NamedTuple):
    """A cvxpy problem, with its parameter and its variable [matrices * d*d, d*d]."""

    problem: Any
    target: Any
    nearest: Any


def conic(request: Request, inputs: int, outputs: int, size: int) -> Program:
    """The program for all inputs together, matrix by matrix, in the form that suits diffcp and SCS."""
    side = size * size
    shape = (inputs * outputs * side, side)
    target, nearest = cp.Parameter(shape), cp.Variable(shape)
    stack = [nearest[start : start + side] for start in range(0, shape[0], side)]
    rows = [stack[x * outputs : (x + 1) * outputs] for x in range(inputs)]
    positive = stack + ([cp.partial_transpose(b, (size, size), 0) for b in stack] if request.ppt else [])
    constraints = [cp.bmat([[b + b.T, b.T - b], [b - b.T, b + b.T]]) >> 0 for b in positive]
    for row in rows:
        total: Any = sum(row)
        constraints.append(sum(total[a::size, a::size] for a in range(size)) == np.eye(size))  # eq. (57)
        if request.unital:
            blocks = (total[i : i + size, i : i + size] for i in range(0, side, size))
            constraints.append(sum(blocks) == np.eye(size))
    for function in request.functions:
        choi = [[cp.hermitian_wrap((b + b.T) / 2 + 0.5j * (b - b.T)) for b in row] for row in rows]
        constraints += functions.constraints(function, choi)
    # The squared distance less its constant term: the solver's cone stays small however far the target is.
    distance = cp.sum_squares(nearest) - 2 * cp.sum(cp.multiply(target, nearest))
    return Program(cp.Problem(cp.Minimize(distance), constraints), target, nearest)


def quadratic(request: Request, outputs: int, size: int) -> Program:
    """The same program for one input and the named constraints, in the form that suits the Newton solvers.

    cvxpy compiles this form in linear time. `conic` takes time and memory that grow with the square of the
    number of entries, as does any form with a second-order cone or with the parameter in the linear term.
    """
    side = size * size
    target, nearest = cp.Parameter((outputs * side, side)), cp.Variable((outputs * side, side))
    entries = cp.vec(nearest, order="F")
    index = np.arange(nearest.size).reshape(nearest.shape, order="F").reshape(outputs, *[size] * 4)
    cones = np.concatenate([index, index.swapaxes(1, 3)] if request.ppt else [index])
    constraints = [_positive(entries, cones.reshape(-1, side, side))]
    for trace in ["yiaja->ijya", "yiaib->abyi"][: 1 + request.unital]:  # eq. (57), then unitality
        terms = np.einsum(trace, index).reshape(side, -1)
        constraints.append(_sums(entries, terms, np.ones(terms.shape)) == np.eye(size).ravel())
    return Program(cp.Problem(cp.Minimize(cp.sum_squares(nearest - target)), constraints), target, nearest)


def _sums(entries: Any, terms: np.ndarray, signs: np.ndarray) -> Any:
    """The expression sum_t signs[r, t] entries[terms[r, t]], for each r."""
    rows = np.repeat(np.arange(len(terms)), terms.shape[1])
    return sparse.csc_array((signs.ravel(), (rows, terms.ravel())), (len(terms), entries.size)) @ entries


def _positive(entries: Any, index: np.ndarray) -> Any:
    """One constraint, that every matrix `entries[index[k]]` stands for a positive one."""
    if index.shape[-1] == 1:
        return entries >= 0
    tiled, ones = np.tile(index, (2, 2)), np.ones(index.shape)
    signs = np.block([[ones, -ones], [ones, ones]])
    # cvxpy constrains the symmetric part, and that of [[B, -B], [B, B]] is [[Re J, -Im J], [Im J, Re J]].
    embedded = _sums(entries, tiled.reshape(-1, 1, order="F"), signs.reshape(-1, 1, order="F"))
    return cp.reshape(embedded, tiled.shape, order="F") >> 0
