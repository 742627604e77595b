"""A long record's log-likelihood as a sum over chunks, differentiable in bounded memory.

This drives the readout and the trellis alike. It tries the single pass of `onepass` first. Otherwise each
chunk is a node for autograd, and its inputs are computed again in the backward pass.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from qsclearn.engine.backends import takes_kernel
from qsclearn.engine.checks import refuse_second_derivatives


class Part(NamedTuple):
    """One chunk's value, and its gradients in the model's tensors and in the chunk's inputs.

    The last inputs may have no gradient.
    """

    value: Tensor
    in_model: Sequence[Tensor]
    in_inputs: Sequence[Tensor]


class Chunked(Protocol):
    """One evaluation. It keeps the messages that pass between the chunks, which are numbered from 0."""

    model: Sequence[Tensor]
    count: int

    def inputs(self, index: int) -> Sequence[Tensor]:
        """What the caller says about a chunk's uses, with its graph."""

    def value(self, index: int, inputs: Sequence[Tensor]) -> Tensor:
        """Called once for a chunk, after those before it."""

    def part(self, index: int, inputs: Sequence[Tensor]) -> Part:
        """Called after the values of all earlier chunks, and the parts of all later ones."""

    def guessed(self) -> Iterable[tuple[Sequence[Tensor], Part] | None]:
        """Each chunk's inputs and part, from `onepass.guessed`. None says that two passes are needed."""


def total_of(first: Tensor, chunks: Chunked, parameters: Sequence[Tensor] | None) -> Tensor:
    """`first` plus the chunks' values. If that is not finite, it is -inf with a zero gradient.

    Args:
        parameters: all the tensors on which the inputs depend. Without them, there are always two passes.
    """
    if parameters is not None and chunks.count > 1 and _wanted(*chunks.model, *parameters):
        found = _in_one_pass(first, chunks, [tensor for tensor in parameters if tensor.requires_grad])
        if found is not None:
            return found
    values: dict[int, Tensor] = {}  # kept, since a checkpoint asks twice

    def add(total: Tensor, index: int) -> Tensor:
        inputs = chunks.inputs(index)
        wanted = _wanted(total, *chunks.model, *inputs)
        if index not in values and not (wanted and index == chunks.count - 1):
            with torch.no_grad():
                values[index] = chunks.value(index, inputs)
        if not wanted:
            return total + values[index]
        return _Link.apply(chunks, index, values.get(index), total, *chunks.model, *inputs)

    total = first
    for index in range(chunks.count):
        if torch.is_grad_enabled() and index < chunks.count - 1:
            total = checkpoint(add, total, index, use_reentrant=False, preserve_rng_state=False)
        else:
            total = add(total, index)
    if takes_kernel(total) and math.isfinite(total.item()):
        return total
    return torch.where(total.isfinite(), total, -math.inf)


def _wanted(*tensors: Tensor) -> bool:
    """Whether autograd will ask for a gradient in any of these."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


@np.errstate(all="ignore")
def _scaled(outer: Tensor, gradient: Tensor) -> Tensor:
    """Their product, which is zero if `outer` is, even where the gradient is not finite."""
    if takes_kernel(outer) and outer.item() != 0:  # on CUDA, to ask would be to wait
        # NumPy starts sooner, and takes large arrays in huge pages.
        return torch.from_numpy(np.asarray(gradient.numpy(force=True) * outer.item()))
    return torch.where(outer == 0, 0.0, outer * gradient)


def _in_one_pass(first: Tensor, chunks: Chunked, parameters: Sequence[Tensor]) -> Tensor | None:
    """The total, or None after a wrong guess or if it is not finite."""
    total, sums = first.detach(), [torch.zeros_like(tensor) for tensor in (*chunks.model, *parameters)]
    for found in chunks.guessed():
        if found is None:
            return None
        inputs, part = found
        total, gradients = total + part.value, list(part.in_model)
        if not total.isfinite():
            return None
        pairs = [pair for pair in zip(inputs, part.in_inputs, strict=False) if pair[0].requires_grad]
        if parameters and pairs:
            outputs, outer = zip(*pairs, strict=True)
            gradients += torch.autograd.grad(
                outputs, parameters, outer, retain_graph=True, materialize_grads=True
            )
        for tensor, gradient in zip(sums, gradients, strict=False):
            tensor += gradient
    return Known.apply(total, [torch.ones_like(first), *sums], first, *chunks.model, *parameters)


class Known(torch.autograd.Function):
    """A value whose `gradients` in the `tensors` were found along with it."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: list[Tensor], *tensors: Tensor) -> Tensor:
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        return None, None, *(_scaled(outer, gradient) for gradient in ctx.gradients)


class _Link(torch.autograd.Function):
    """Adds one chunk to the running total, which makes autograd visit the chunks from last to first.

    The last chunk comes without a value, and finds it along with its gradients. The others wait for their
    backward message.
    """

    @staticmethod
    def forward(
        ctx: Any, chunks: Chunked, index: int, value: Tensor | None, total: Tensor, *tensors: Tensor
    ) -> Tensor:
        ctx.chunks, ctx.index, inputs = chunks, index, tensors[len(chunks.model) :]
        if value is not None:
            ctx.save_for_backward(*inputs)
            return total + value
        part = chunks.part(index, inputs)
        ctx.save_for_backward(*part.in_model, *part.in_inputs)
        return total + part.value

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        if ctx.index == ctx.chunks.count - 1:
            gradients = ctx.saved_tensors
        else:
            part = ctx.chunks.part(ctx.index, ctx.saved_tensors)
            gradients = *part.in_model, *part.in_inputs
        scaled = [
            _scaled(outer, gradients[i]) if needed and i < len(gradients) else None
            for i, needed in enumerate(ctx.needs_input_grad[4:])
        ]
        return None, None, None, outer, *scaled
