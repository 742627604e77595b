"""The entry points: validate, choose the solver, and keep a failed member from reaching the others."""

from collections.abc import Sequence
from math import isqrt
from typing import Any

import torch
from torch import Tensor

from qsclearn.channels.choi import from_real, to_real
from qsclearn.channels.projection.derivatives import differentiable_once
from qsclearn.channels.projection.request import Constraint, Request, parse

# Round-off in the result is about 1e-16 of the largest entry. Past this one it nears the solvers' tolerance.
LARGEST_ENTRY = 1e6


def project(choi: Tensor, subject_to: Sequence[Constraint] = ()) -> Tensor:
    """The valid channel P that minimises sum_xy |P[x, y] - J[x, y]|^2 and meets `subject_to`.

    This is the convex program in the paper's Algorithm 3, solved and differentiated by a `CvxpyLayer`. Where
    an eigenvalue is about to be clipped, as at a valid channel of low rank, the projection has a kink, and
    the gradient is exact only along directions that keep the rank and the constraints.

    Args:
        choi: Hermitian matrices J, complex128 [..., x, y, d*d, d*d], input index first. Leading dimensions
            hold independent channels, the members.
        subject_to: "unital", "ppt", or functions from `choi[x][y]`, Hermitian cvxpy expressions, to a cvxpy
            constraint or a list of them.

    Returns:
        P, with the shape and device of J. A member is all NaN, and gets a zero gradient, if its solve failed
        or an entry of it is not below 1e6. To an optimiser that is a rejected step, whereas it would exploit
        an invalid channel. The others meet the named constraints to 1e-9, or to 1e-8 if there is a function.

    >>> nearest = project(torch.zeros(1, 2, 4, 4, dtype=torch.complex128))
    >>> torch.allclose(nearest.real, torch.eye(4, dtype=torch.float64) / 4)
    True
    """
    from qsclearn.channels.projection import general, interface

    inputs, outputs, side = choi.shape[-4:-1]
    request = parse(subject_to, inputs, outputs, isqrt(side))
    if not choi.numel():
        return choi.clone()
    target = differentiable_once(to_real(choi).double()).reshape(-1, inputs, outputs, side, side)
    usable = _everywhere(target.abs() < LARGEST_ENTRY)
    solve = general.solve if request.functions else interface.solve
    nearest = solve(target.where(usable, 0), request)
    nearest = nearest.where(usable & _everywhere(nearest.isfinite()), torch.nan)
    return from_real(nearest).reshape(choi.shape)


def check(subject_to: Sequence[Constraint], inputs: int, outputs: int, size: int) -> None:
    """Raise an InputError that names the cause, unless `project` can enforce `subject_to`.

    Users' functions are called afresh, so `project` then sees the present values of whatever they refer to.

    Args:
        subject_to: as for `project`.
        inputs, outputs: the numbers of symbols.
        size: d, the dimension of the memory.
    """
    request = parse(subject_to, inputs, outputs, size)
    if request.functions:
        from qsclearn.channels.projection import general

        general.check(request, inputs, outputs, size)


def program(outputs: int, size: int) -> tuple[Any, Any, Any]:
    """The cvxpy problem of the nearest valid channel for one input, its parameter and its variable.

    Both are real, [outputs * size**2, size**2]: they stack the outputs' matrices as Re J + Im J, which keeps
    Frobenius distances.
    """
    from qsclearn.channels.projection import programs

    return programs.conic(Request(), 1, outputs, size)


def _everywhere(holds: Tensor) -> Tensor:
    """Whether a condition [members, x, y, d*d, d*d] holds throughout each member, in a shape to broadcast."""
    return holds.flatten(1).all(1)[:, None, None, None, None]
