"""The differentiable log-likelihood of a trellis."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from qsclearn.engine import onepass
from qsclearn.engine.backends import takes_kernel
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.trellis.backends import Evaluation, Indices
from qsclearn.engine.trellis.chunks import Chunk, Samples, Signal, with_broken
from qsclearn.engine.trellis.kernel import Kernel
from qsclearn.engine.trellis.model import Trellis


def log_likelihood(
    trellis: Trellis,
    signal: Signal,
    sequences: Sequences,
    *,
    given_inputs: bool,
    pilots: np.ndarray | None = None,
    backend: str = "auto",
    parameters: Sequence[Tensor] | None = None,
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
        parameters: all the tensors on which the signal and the floor depend, none of them computed from
            another. With them, the kernel reads a long record only once if the model forgets: see
            `engine.onepass`.

    Returns:
        A scalar on the device of the trellis.
    """
    evaluation = Evaluation(trellis, signal, sequences, given_inputs, backend, pilots=pilots)
    values: dict[int, Tensor] = {}

    def add_chunk(total: Tensor, k: int) -> Tensor:
        tensors = *evaluation.samples(k), *evaluation.tables
        return _AddChunk.apply(evaluation, values, k, onepass.wanted(*tensors), total, *tensors)

    total, found = trellis.means.new_zeros(()), None
    if (
        parameters is not None
        and len(evaluation.ranges) > 1
        and onepass.wanted(*evaluation.tables, *parameters)
    ):
        found = onepass.total_of(total, _parts(evaluation), evaluation.tables, parameters)
    if found is not None:
        total = found
    for k in range(len(evaluation.ranges) if found is None else 0):
        if torch.is_grad_enabled() and k < len(evaluation.ranges) - 1:
            total = checkpoint(add_chunk, total, k, use_reentrant=False, preserve_rng_state=False)
        else:
            total = add_chunk(total, k)
    if not evaluation.ranges:  # an empty record still has a gradient, of zero
        total = total + sum(table.flatten()[:0].sum() for table in evaluation.tables)
    return torch.where(evaluation.valid & total.isfinite(), total / math.log(2), -math.inf)


def _parts(evaluation: Evaluation) -> Iterator[onepass.Part | None]:
    """The chunks from first to last, each with a guess for the backward message at its end."""
    kernel, count = evaluation.backend, len(evaluation.ranges)
    if not isinstance(kernel, Kernel):
        yield None
        return

    def read(k: int) -> tuple[Chunk, Samples, Samples, Tensor]:
        samples = evaluation.samples(k)
        return evaluation.chunk(k), samples, *samples.cleaned()

    following, alpha = read(0), None
    guess: np.ndarray | None = None
    for k in range(count):
        (chunk, samples, clean, broken), earlier, guess = following, guess, None
        if k + 1 < count:
            following = read(k + 1)
            guess = kernel.guess(following[0], following[2])
        terms, gradients, alpha, beta = kernel.both_ways(chunk, clean, alpha, guess)
        if earlier is not None and not kernel.agree(chunk, earlier, beta):
            yield None
        value = _weighted_sum(with_broken(terms, broken), chunk)
        yield onepass.Part(value, gradients[2:], list(zip(samples[:2], gradients[:2], strict=True)))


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
        onepass.refuse_second_derivatives()
        gradients = ctx.saved_tensors
        if not ctx.finished:
            _, gradients = ctx.evaluation.gradients(ctx.k, ctx.evaluation.chunk(ctx.k), Samples(*gradients))
        if takes_kernel(outer) and outer != 0:  # on CUDA, to ask would be to wait
            z, log_floors, *tables = (outer * gradient for gradient in gradients)
        else:
            z, log_floors, *tables = (
                torch.where(outer == 0, 0.0, outer * gradient) for gradient in gradients
            )
        return None, None, None, None, outer, z, log_floors, None, None, *tables


def _weighted_sum(terms: Tensor, chunk: Indices) -> Tensor:
    if takes_kernel(terms):
        # Torch splits a long sum among its threads, so its last bits would depend on their number.
        weights = np.asarray(chunk.weights)
        weighted = terms.numpy() if weights.all() else np.where(weights == 0, 0.0, terms.numpy())
        with np.errstate(all="ignore"):
            return torch.as_tensor((weights * weighted).sum())
    factors = torch.as_tensor(chunk.weights, device=terms.device)
    return torch.where(factors == 0, 0.0, factors * terms).sum()
