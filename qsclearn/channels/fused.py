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
from qsclearn.engine.checks import on_host, refuse_second_derivatives
from qsclearn.engine.chunked import Known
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
    form = kind(on_host(factor), on_host(initial), floor)
    values, gradients = evaluate(form, pair_sequences(symbols), wanted)
    for array in values, *gradients:
        array /= symbols.uses
    value = torch.from_numpy(values.reshape(()))
    if not wanted:
        return value
    return Known.apply(value, [torch.from_numpy(gradient) for gradient in gradients], factor, initial)
