"""From a small quantum channel's factors to its transfer form, in one compiled step with its own gradient.

With one qubit, the same map in torch takes twice as long as the likelihood of 100,000 uses. The torch version
in quantum.py is the definition. It serves CUDA and larger memories, and the tests hold the two together.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.jit import compiled, inlined
from qsclearn.errors import InputError

LARGEST = 4  # size; past it, torch's matrix products are the faster


@inlined
def _overlap(first: np.ndarray, i: int, second: np.ndarray, j: int) -> complex:
    total = 0j
    for m in range(first.shape[1]):
        total += first[i, m] * second[j, m].conjugate()
    return total


@compiled
def _forward(
    factors: np.ndarray, lower: bool, floor: float, roots: np.ndarray, chols: np.ndarray, out: np.ndarray
) -> None:
    """For each input: N = C^-1 L by Gram-Schmidt, then T[ab, ij] = Re J[ia, jb] + Im J[ja, ib], J = N N^H.

    `roots` is [input, i, (y, a, k)]. A density matrix is the case with one output and an i of one value.
    """
    count, outputs, side, rank, _ = factors.shape
    before = roots.shape[1]
    after = side // before
    for x in range(count):
        root, chol = roots[x], chols[x]
        for y in range(outputs):
            for row in range(side):
                i, first = row // after, (y * after + row % after) * rank
                for k in range(min(rank, row + 1) if lower else rank):
                    root[i, first + k] = complex(factors[x, y, row, k, 0], factors[x, y, row, k, 1])
        for i in range(before):
            for j in range(i):
                chol[i, j] = _overlap(root, i, root, j)
                for m in range(root.shape[1]):
                    root[i, m] -= chol[i, j] * root[j, m]
            chol[i, i] = np.sqrt(_overlap(root, i, root, i).real)
            for m in range(root.shape[1]):
                root[i, m] *= 1 / chol[i, i].real
        for y, i, j in np.ndindex(outputs, before, before):
            for a in range(after):
                for b in range(after):
                    entry, left, right = 0j, (y * after + a) * rank, (y * after + b) * rank
                    for k in range(rank):
                        entry += root[i, left + k] * root[j, right + k].conjugate()
                    entry = (1 - floor) * entry + (i == j and a == b) * floor / (after * outputs)
                    out[x, y, a * after + b, i * before + j] += entry.real
                    out[x, y, a * after + b, j * before + i] += entry.imag


@compiled
def _backward(
    upstream: np.ndarray, lower: bool, floor: float, roots: np.ndarray, chols: np.ndarray, out: np.ndarray
) -> None:
    """The gradient in L from that in T: back through J = N N^H, then through N = C^-1 L."""
    count, outputs, side, rank, _ = out.shape
    before = roots.shape[1]
    after = side // before
    for x in range(count):
        root, chol, gradient, along = roots[x], chols[x], np.zeros_like(roots[x]), np.zeros_like(chols[x])
        for y, i, j in np.ndindex(outputs, before, before):
            ij, ji = i * before + j, j * before + i
            for a in range(after):
                for b in range(after):
                    ab, ba = a * after + b, b * after + a
                    weight = complex(
                        upstream[x, y, ab, ij] + upstream[x, y, ba, ji],
                        upstream[x, y, ab, ji] - upstream[x, y, ba, ij],
                    )
                    left, right = (y * after + a) * rank, (y * after + b) * rank
                    for k in range(rank):
                        gradient[i, left + k] += weight * root[j, right + k]
        for i in range(before):  # the part that only changes S, which C undoes
            along[i, i] = _overlap(gradient, i, root, i).real
            for j in range(i):
                along[i, j] = _overlap(gradient, i, root, j)
                along[j, i] = along[i, j].conjugate()
        for i in range(before - 1, -1, -1):
            for m in range(root.shape[1]):
                entry = gradient[i, m]
                for j in range(before):
                    entry -= along[i, j] * root[j, m] + (j > i) * chol[j, i].conjugate() * gradient[j, m]
                gradient[i, m] = entry * (1 / chol[i, i].real)
        for y in range(outputs):
            for row in range(side):
                i, first = row // after, (y * after + row % after) * rank
                for k in range(min(rank, row + 1) if lower else rank):
                    entry = (1 - floor) * gradient[i, first + k]
                    out[x, y, row, k, 0], out[x, y, row, k, 1] = entry.real, entry.imag


class _Assemble(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, factor: Tensor, initial: Tensor, lower: bool, floor: float
    ) -> tuple[Tensor, Tensor]:
        size, results = initial.shape[-2], []
        ctx.saved = []
        for part, outputs, before, mixed in (factor, factor.shape[-4], size, floor), (initial, 1, 1, 0.0):
            values = np.ascontiguousarray(part.numpy(force=True)).reshape(-1, outputs, *part.shape[-3:])
            roots = np.zeros((len(values), before, outputs * size * part.shape[-2]), complex)
            state = lower, mixed, roots, np.zeros((len(values), before, before), complex)
            results.append(np.zeros((len(values), outputs, size * size, before * before)))
            _forward(values, *state, results[-1])
            ctx.saved.append((state, results[-1].shape, values.shape, part.shape))
        tensor, start = (
            results[0].reshape(*factor.shape[:-3], size * size, -1),
            results[1].reshape(*initial.shape[:-3], -1),
        )
        return torch.from_numpy(tensor), torch.from_numpy(start)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise InputError("A channel has no second derivatives. Leave out create_graph=True.")
        gradients = []
        for outer, (state, result_shape, flat_shape, shape) in zip(upstream, ctx.saved, strict=True):
            gradient = np.zeros(flat_shape)
            _backward(np.ascontiguousarray(outer.numpy()).reshape(result_shape), *state, gradient)
            gradients.append(torch.from_numpy(gradient.reshape(shape)))
        return *gradients, None, None


def assemble(factor: Tensor, initial_factor: Tensor, *, lower: bool, floor: float) -> tuple[Tensor, Tensor]:
    """The transfer tensor and start vector. With `lower`, entries above the diagonals are ignored."""
    return _Assemble.apply(factor, initial_factor, lower, floor)
