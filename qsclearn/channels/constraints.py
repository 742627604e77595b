"""The trace constraint, the paper's eq. (57), in closed form. `projection` has the convex program."""

import math

import torch
from torch import Tensor

from qsclearn.channels.choi import root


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
