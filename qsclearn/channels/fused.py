"""The compiled maps of `factors` as single steps for autograd.

With one qubit, the same map in torch takes longer than the likelihood of 100,000 uses, and each further step
that autograd records costs a tenth of that.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qsclearn import engine
from qsclearn.channels.factors import Chois, Squares
from qsclearn.channels.sequences import pair_sequences
from qsclearn.channels.transfer import Transfer
from qsclearn.engine import batch
from qsclearn.engine.checks import on_host
from qsclearn.engine.onepass import refuse_second_derivatives
from qsclearn.records.symbols import Symbols

LARGEST = 8  # size of a quantum memory; past it, torch's matrix products are the faster

Map = Callable[[np.ndarray, np.ndarray, float], Chois | Squares]  # of the two factors and the floor


class _Assemble(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, factor: Tensor, initial: Tensor, form: Chois | Squares) -> tuple[Tensor, Tensor]:
        ctx.form = form
        return torch.from_numpy(form.tensor), torch.from_numpy(form.start)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        return *map(torch.from_numpy, ctx.form.gradients(*map(on_host, upstream))), None


class _Known(torch.autograd.Function):
    """A value whose gradients were found along with it."""

    @staticmethod
    def forward(ctx: Any, factor: Tensor, initial: Tensor, value: np.ndarray, gradients: list) -> Tensor:
        ctx.gradients = gradients
        return torch.from_numpy(value)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        scale = outer.item()
        return *(torch.from_numpy(gradient * scale) for gradient in ctx.gradients), None, None


def assemble(kind: Map, factor: Tensor, initial: Tensor, floor: float) -> Transfer:
    """The channel of these factors."""
    form = kind(on_host(factor), on_host(initial), floor)
    tensor, start = _Assemble.apply(factor, initial, form)
    return Transfer(tensor, start, torch.from_numpy(form.readout))


def evaluate(
    form: Chois | Squares, sequences: engine.Sequences, gradient: bool = True
) -> tuple[np.ndarray, list[np.ndarray]]:
    """log2 W(y | x) [channel] and, if asked, its gradients in the two factors. No output may be missing."""
    size = len(form.readout)
    starts = form.start.reshape(-1, size)
    tensors = form.tensor.reshape(len(starts), -1, size, size)
    sequences.require_alphabet(tensors.shape[1])
    values, *gradients = batch.evaluate(tensors, starts, form.readout, sequences, gradient)
    return values, form.gradients(*gradients[:2]) if gradient else []


def log_likelihood(kind: Map, factor: Tensor, initial: Tensor, floor: float, symbols: Symbols) -> Tensor:
    """log2 W(y | x) / n for the one channel of these factors. No output may be missing."""
    wanted = torch.is_grad_enabled() and (factor.requires_grad or initial.requires_grad)
    values, gradients = evaluate(
        kind(on_host(factor), on_host(initial), floor), pair_sequences(symbols), wanted
    )
    for array in values, *gradients:
        array /= symbols.uses
    value = values.reshape(())
    return _Known.apply(factor, initial, value, gradients) if wanted else torch.from_numpy(value)
