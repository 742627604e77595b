"""Choi algebra. The input index comes first: J[i*d + a, j*d + b] = sum_k K_k[a, i] conj(K_k[b, j]).

A factor L, with J = L L^H, has one Kraus operator in each column. Leading dimensions pass through. The
paper's eq. (56) is the same matrix with the output index first.
"""

import math

import torch
from torch import Tensor


def _blocks(choi: Tensor) -> Tensor:
    """J as [..., i, a, j, b]."""
    size = math.isqrt(choi.shape[-1])
    return choi.reshape(*choi.shape[:-2], size, size, size, size)


def factor_of_kraus(kraus: Tensor) -> Tensor:
    """[..., k, a, i] to [..., i*d + a, k]."""
    return kraus.transpose(-1, -3).flatten(-3, -2)


def kraus_of_factor(factor: Tensor) -> Tensor:
    size = math.isqrt(factor.shape[-2])
    return factor.unflatten(-2, (size, size)).transpose(-1, -3)


def root(matrices: Tensor) -> Tensor:
    """A factor of positive semidefinite matrices, strongest column first. Round-off becomes zero."""
    values, vectors = torch.linalg.eigh(matrices)
    values = torch.where(values > 1e-14 * values[..., -1:].abs(), values, 0)
    return (vectors * values.sqrt()[..., None, :]).flip(-1)


def triangular(factor: Tensor) -> Tensor:
    """The lower-triangular factor of the same matrix. QR, unlike Cholesky, accepts any rank."""
    lower = torch.linalg.qr(factor.mH, mode="r").R.mH
    phases = lower.diagonal(dim1=-2, dim2=-1).sgn()
    return lower * torch.where(phases == 0, 1, phases).conj()[..., None, :]


def output_trace(choi: Tensor) -> Tensor:
    """S[x] from J[x, y]: the identity when the channel preserves the trace, eq. (57)."""
    return _blocks(choi.sum(-3)).diagonal(dim1=-3, dim2=-1).sum(-1)


def to_real(hermitian: Tensor) -> Tensor:
    """Re + Im: the coordinates of a Hermitian matrix in an orthonormal basis of such matrices."""
    return hermitian.real + hermitian.imag


def from_real(coordinates: Tensor) -> Tensor:
    return torch.complex(coordinates + coordinates.mT, coordinates - coordinates.mT) / 2


def transfer_matrix(choi: Tensor) -> Tensor:
    """The map in the coordinates of `to_real`: T[ab, ij] = Re J[ia, jb] + Im J[ja, ib]. Compare eq. (49)."""
    blocks = _blocks(choi)
    mixed = blocks.real + blocks.imag.transpose(-4, -2)
    return torch.einsum("...iajb->...abij", mixed).reshape(choi.shape)


def least_root(choi: Tensor) -> Tensor:
    """A factor of J [x, y, d*d, d*d], with as many columns as the largest rank."""
    factor = root(choi)
    return factor[..., : int(factor.abs().amax((0, 1, 2)).count_nonzero())]
