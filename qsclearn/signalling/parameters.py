"""A source, an ensemble and a POVM as modules that any values of their parameters leave valid.

Each holds a batch of starts along its first dimension.
"""

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn.signalling.contexts import Contexts
from qsclearn.signalling.costs import LEAST_PROBABILITY


def _projectors(vectors: Tensor) -> Tensor:
    return vectors[..., :, None] * vectors.conj()[..., None, :]


def vectors_of(matrices: np.ndarray) -> np.ndarray:
    """The vectors v [..., A] of matrices |v><v| of rank one."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors[..., -1] * np.sqrt(values[..., -1:].clip(0))


class Table(nn.Module):
    """Q(x | context) as [start, context, x]: the normalised squares of the parameters, where x is allowed."""

    def __init__(self, contexts: Contexts, tables: np.ndarray) -> None:
        super().__init__()
        self.allowed = torch.from_numpy(contexts.allowed)
        self.roots = nn.Parameter(torch.from_numpy(np.sqrt(tables)))

    def forward(self) -> Tensor:
        weights = (self.roots.square() + LEAST_PROBABILITY) * self.allowed
        return weights / weights.sum(-1, keepdim=True)


class _Vectors(nn.Module):
    """Complex vectors [start, symbol, dimension], held as their real and imaginary parts."""

    def __init__(self, vectors: np.ndarray) -> None:
        super().__init__()
        parts = torch.view_as_real(torch.tensor(vectors, dtype=torch.complex128))
        self.vectors = nn.Parameter(parts.contiguous())


class Ensemble(_Vectors):
    """Pure states [start, x, A, A], from vectors [start, x, A] of any length."""

    def forward(self) -> Tensor:
        lengths = self.vectors.square().sum((-1, -2), keepdim=True).sqrt()
        return _projectors(torch.view_as_complex(self.vectors / lengths))


class Povm(_Vectors):
    """Effects of rank one [start, y, B, B], from any vectors [start, y, B] that span the output's space.

    With sum_y |v_y><v_y| = C C^H, the vectors C^-1 v_y are the columns of an isometry. Splitting an effect of
    higher rank never loses information.
    """

    def forward(self) -> Tensor:
        columns = torch.view_as_complex(self.vectors).mT
        lower, failed = torch.linalg.cholesky_ex(columns @ columns.mH)
        lower = lower.masked_fill((failed != 0)[:, None, None], torch.nan)
        return _projectors(torch.linalg.solve_triangular(lower, columns, upper=False).mT)


class Fixed(nn.Module):
    """The same values for every start."""

    def __init__(self, values: np.ndarray, starts: int) -> None:
        super().__init__()
        self.values = torch.from_numpy(values).expand(starts, *values.shape)

    def forward(self) -> Tensor:
        return self.values
