"""Two maps of each use's sample, compiled. In torch, each takes a dozen passes over the record.

The torch versions in `densities` are the definitions. They serve CUDA and many columns.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.densities import DEGREES, FARTHEST, Standardiser, log_tail, tail_constant
from qsclearn.engine.backends import takes_kernel
from qsclearn.engine.checks import on_host, read_only
from qsclearn.engine.jit import compiled
from qsclearn.engine.onepass import refuse_second_derivatives
from qsclearn.engine.simd import at

_FEW_COLUMNS = 4


def standardised(standardiser: Standardiser, samples: np.ndarray) -> Tensor:
    """`standardiser(samples)`."""
    if not takes_kernel(standardiser.centre) or samples.shape[1] > _FEW_COLUMNS:
        return standardiser(samples)
    out, buffers = np.empty(samples.shape), (standardiser.centre, standardiser.whitening)
    _standardise(read_only(samples), *(on_host(buffer.double()) for buffer in buffers), out)
    return torch.from_numpy(out)


def scaled_log_tail(z: Tensor, spread: Tensor) -> Tensor:
    """The logarithm of the floor's density with the scales `spread`, at z [use, column]."""
    if takes_kernel(z) and not spread.requires_grad:
        return _LogTail.apply(z, on_host(spread))
    return log_tail(z / spread) - spread.log().sum()


class _LogTail(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, spread: np.ndarray) -> Tensor:
        values, bases, columns = on_host(z), np.empty(len(z)), z.shape[1]
        ctx.state = values, 1 / (DEGREES * spread**2), bases
        _tail(*ctx.state, np.empty(0), values[:0])
        out = np.log(bases)
        out *= -(DEGREES + columns) / 2
        out += tail_constant(columns) - np.log(spread).sum()
        return torch.from_numpy(out)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None]:
        refuse_second_derivatives()
        gradient = np.empty(ctx.state[0].shape)
        _tail(*ctx.state, on_host(outer), gradient)
        return torch.from_numpy(gradient), None


@compiled
def _standardise(samples: np.ndarray, centre: np.ndarray, whitening: np.ndarray, out: np.ndarray) -> None:
    count, columns = samples.shape
    for t in range(count):
        for c in range(columns):
            value = 0.0
            for d in range(columns):
                value += (at(samples, t)[d] - at(centre, d)[0]) * at(whitening, d)[c]
            at(out, t)[c] = 0.0 if np.isnan(value) else min(max(value, -FARTHEST), FARTHEST)


@compiled
def _tail(
    z: np.ndarray, factors: np.ndarray, bases: np.ndarray, outer: np.ndarray, gradient: np.ndarray
) -> None:
    """Write `1 + z**2 @ factors` to `bases` or, given the gradient in the log-density, find that in z."""
    count, columns = z.shape
    for t in range(count):
        if len(outer):
            slope = -(DEGREES + columns) * at(outer, t)[0] / at(bases, t)[0]
            for c in range(columns):
                at(gradient, t)[c] = slope * at(factors, c)[0] * at(z, t)[c]
        else:
            base = 1.0
            for c in range(columns):
                base += at(factors, c)[0] * at(z, t)[c] ** 2
            at(bases, t)[0] = base
