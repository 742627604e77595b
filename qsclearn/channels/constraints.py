"""The trace constraint, two ways: a closed-form normalisation and the paper's convex projection."""

import functools
import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.choi import from_real, output_trace, root, to_real

CONSTRAINTS = ("normalize", "cvxpylayers")

# SCS, because Clarabel returns wrong gradients through diffcp. Thread pools cost more than they save here.
_SOLVER = {"solve_method": "SCS", "eps": 1e-10, "max_iters": 20_000, "n_jobs_forward": 1}
_SLACK = 1e-6  # a solution that misses the constraints by more has not converged


def normalize(factor: Tensor) -> Tensor:
    """(C^-1 kron I) L, where S = C C^H, for factors [..., x, y, d*d, rank]. NaN where S is singular."""
    size = math.isqrt(factor.shape[-2])
    rows = factor.unflatten(-2, (size, size)).transpose(-4, -3)
    flat = rows.flatten(-3)
    # Cholesky, not eigh: eigh has no gradient at the identity, which is where S ends up.
    lower, failed = torch.linalg.cholesky_ex(flat @ flat.mH)
    lower = lower.masked_fill((failed != 0)[..., None, None], torch.nan)
    solved = torch.linalg.solve_triangular(lower, flat, upper=False)
    return solved.reshape(rows.shape).transpose(-4, -3).flatten(-3, -2)


def repair(choi: Tensor) -> Tensor:
    """Remove a solver's error: clip the negative eigenvalues, then normalise."""
    factor = normalize(root(choi))
    return factor @ factor.mH


def projection_program(outputs: int, size: int) -> tuple[Any, Any, Any]:
    """The cvxpy problem of the nearest valid channel for one input, with its parameter and variable.

    Both stack the outputs' matrices as Re J + Im J, which keeps Frobenius distances and is real.
    """
    import cvxpy as cp

    side = size * size
    target, nearest = cp.Parameter((outputs * side, side)), cp.Variable((outputs * side, side))
    blocks = [nearest[y * side : (y + 1) * side] for y in range(outputs)]
    constraints = [cp.bmat([[b + b.T, b.T - b], [b - b.T, b + b.T]]) >> 0 for b in blocks]
    total: Any = sum(blocks)
    constraints.append(sum(total[a::size, a::size] for a in range(size)) == np.eye(size))
    # The squared distance less its constant term: the solver's cone stays small however far the target is.
    distance = cp.sum_squares(nearest) - 2 * cp.sum(cp.multiply(target, nearest))
    return cp.Problem(cp.Minimize(distance), constraints), target, nearest


@functools.cache  # also keeps the layer out of the modules: it can't be deep-copied
def _layer(outputs: int, size: int) -> Any:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    problem, target, nearest = projection_program(outputs, size)
    with torch.inference_mode(False):  # the cached layer must serve training later
        return CvxpyLayer(problem, parameters=[target], variables=[nearest], solver=cp.DIFFCP)


@torch.no_grad()
def _is_valid(choi: Tensor) -> Tensor:
    totals = output_trace(choi)
    excess = (totals - torch.eye(totals.shape[-1], device=choi.device)).abs().amax((-1, -2))
    return (excess < _SLACK) & (torch.linalg.eigvalsh(choi.nan_to_num()).amin((-1, -2)) > -_SLACK)


def project(choi: Tensor) -> Tensor:
    """The nearest valid channel to J [..., x, y, d*d, d*d], through a cvxpylayers layer on the CPU.

    NaN where the solver fails, which is a rejected step to an optimiser: it would exploit an invalid channel.
    """
    from diffcp import SolverError

    outputs, side = choi.shape[-3:-1]
    target = to_real(choi).reshape(-1, outputs * side, side).cpu()
    usable = (target.abs() < 1 / _SLACK).all(-1).all(-1)
    target = target.where(usable[:, None, None], 0)
    # Without gradients, diffcp would hand this option on to SCS, which refuses it.
    options = {**_SOLVER, "n_jobs_backward": 1} if target.requires_grad else _SOLVER
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            (solution,) = _layer(outputs, math.isqrt(side))(target, solver_args=options)
        except SolverError:
            return choi * torch.nan
    nearest = from_real(solution.reshape(-1, outputs, side, side))
    nearest = nearest.where((usable & _is_valid(nearest))[:, None, None, None], torch.nan)
    return nearest.to(choi.device).reshape(choi.shape)
