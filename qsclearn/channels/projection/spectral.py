"""Hermitian matrices, held as Re + Im [..., n, n], in and out of a basis of eigenvectors V [..., n, n]."""

from torch import Tensor

from qsclearn.channels.choi import from_real, to_real


def compose(values: Tensor, vectors: Tensor) -> Tensor:
    """V diag(values) V^H."""
    return to_real((vectors * values[..., None, :]) @ vectors.mH)


def to_eigenbasis(matrices: Tensor, vectors: Tensor) -> Tensor:
    """V^H M V."""
    return to_real(vectors.mH @ from_real(matrices) @ vectors)


def from_eigenbasis(matrices: Tensor, vectors: Tensor) -> Tensor:
    """V M V^H."""
    return to_real(vectors @ from_real(matrices) @ vectors.mH)


def weighting_matrix(weights: Tensor, vectors: Tensor) -> Tensor:
    """The map M -> V (weights * V^H M V) V^H, for symmetric weights, as a real array [..., i, j, k, l]."""
    side = vectors.shape[-1]
    projectors = (vectors[..., :, None, :] * vectors.conj()[..., None, :, :]).flatten(-3, -2)  # [ik, p]
    mapped = (projectors @ weights.to(vectors.dtype)) @ projectors.mH
    mapped = mapped.reshape(*mapped.shape[:-2], side, side, side, side).transpose(-3, -2)
    return mapped.real + mapped.imag.mT
