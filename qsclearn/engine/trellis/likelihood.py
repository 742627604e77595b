"""The differentiable log-likelihood of a trellis."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from qsclearn.engine.sequences import Sequences
from qsclearn.engine.trellis.backends import Evaluation, Indices
from qsclearn.engine.trellis.chunks import Samples, Signal
from qsclearn.engine.trellis.model import Trellis
from qsclearn.errors import InputError


def log_likelihood(
    trellis: Trellis,
    signal: Signal,
    sequences: Sequences,
    *,
    given_inputs: bool,
    pilots: np.ndarray | None = None,
    backend: str = "auto",
) -> Tensor:
    """The sum over sequences of `weight * log2 q(y | x)`, or of `weight * log2 sum_x Q(x) q(y | x)`.

    It is differentiable, once, in every tensor of the trellis and in whatever the signal depends on. A
    parameter that is out of range or not finite, or a sample that is not finite, gives -inf and a zero
    gradient. A sequence of weight 0 is left out.

    Args:
        trellis: the parameters.
        signal: the filtered outputs. On a record of several chunks the backward pass calls it again.
        sequences: the inputs x. The output law reads only their lengths and weights, and the pilots.
        given_inputs: True for q(y | x), False for the output law.
        pilots: `[n]`, true where the output law sums only over the recorded input, with its prior.
        backend: "kernel" is compiled for the CPU, "scan" is plain torch, and "auto" chooses by device.

    Returns:
        A scalar on the device of the trellis.
    """
    evaluation = Evaluation(trellis, signal, sequences, given_inputs, backend, pilots=pilots)
    values: dict[int, Tensor] = {}

    def add_chunk(total: Tensor, k: int) -> Tensor:
        tensors = *evaluation.samples(k), *evaluation.tables
        wanted = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        return _AddChunk.apply(evaluation, values, k, wanted, total, *tensors)

    total = trellis.means.new_zeros(())
    for k in range(len(evaluation.ranges)):
        if torch.is_grad_enabled() and k < len(evaluation.ranges) - 1:
            total = checkpoint(add_chunk, total, k, use_reentrant=False, preserve_rng_state=False)
        else:
            total = add_chunk(total, k)
    if not evaluation.ranges:  # an empty record still has a gradient, of zero
        total = total + sum(table.flatten()[:0].sum() for table in evaluation.tables)
    return torch.where(evaluation.valid & total.isfinite(), total / math.log(2), -math.inf)


class _AddChunk(torch.autograd.Function):
    """Adds a chunk to the running total, which makes the backward pass visit the chunks last to first.

    The last chunk needs no message from a later one, so it finds its gradient along with its value. The
    others keep their values, so that recomputing the signal does not repeat the recursion.
    """

    @staticmethod
    def forward(
        ctx: Any,
        evaluation: Evaluation,
        values: dict[int, Tensor],
        k: int,
        wanted: bool,
        total: Tensor,
        *tensors: Tensor,
    ) -> Tensor:
        samples = Samples(*tensors[: len(Samples._fields)])
        ctx.evaluation, ctx.k, ctx.finished = evaluation, k, wanted and k == len(evaluation.ranges) - 1
        if ctx.finished:
            chunk = evaluation.chunk(k)
            terms, gradients = evaluation.gradients(k, chunk, samples)
            ctx.save_for_backward(*gradients)
            return total + _weighted_sum(terms, chunk)
        if k not in values:
            chunk = evaluation.chunk(k)
            values[k] = _weighted_sum(evaluation.forward(k, chunk, samples), chunk)
        ctx.save_for_backward(*samples)
        return total + values[k]

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        # Autograd would take the gradient for a constant, and give a wrong Hessian in silence.
        if torch.is_grad_enabled():
            raise InputError("the log-likelihood has no second derivatives. Leave out create_graph=True.")
        gradients = ctx.saved_tensors
        if not ctx.finished:
            _, gradients = ctx.evaluation.gradients(ctx.k, ctx.evaluation.chunk(ctx.k), Samples(*gradients))
        z, log_floors, *tables = (torch.where(outer == 0, 0.0, outer * gradient) for gradient in gradients)
        return None, None, None, None, outer, z, log_floors, None, *tables


def _weighted_sum(terms: Tensor, chunk: Indices) -> Tensor:
    weights = torch.as_tensor(chunk.weights, device=terms.device)
    weighted = torch.where(weights == 0, 0.0, weights * terms)
    # Torch splits a long sum among its threads, so its last bits would depend on their number.
    return torch.as_tensor(weighted.numpy().sum()) if weighted.is_cpu else weighted.sum()
