"""A long record's gradient in one pass over its chunks, for a model that forgets.

A chunk's gradient needs the backward message at its end, so in general the whole record must go forward
first, and each chunk then goes forward again. Here that message is *guessed*, from the first uses of the next
chunk, and compared with what that whole chunk gives. If they differ, the caller takes the two passes after
all. The value needs only forward messages, so it never rests on a guess.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qsclearn.errors import InputError

LOOKAHEAD_PARTS = 32  # a guess reads one part in so many of a full chunk
_AGREEMENT = 1e-12


def wanted(*tensors: Tensor) -> bool:
    """Whether autograd will ask for a gradient in any of these."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def agree(guess: np.ndarray, found: np.ndarray, *, signed: bool) -> bool:
    """Whether two messages point the same way.

    Without signs, entries are compared one by one, since a state that is all but ruled out may matter later.
    """
    with np.errstate(all="ignore"):
        guess, found = guess / np.abs(guess).max(), found / np.abs(found).max()
        return bool((np.abs(guess - found) <= _AGREEMENT * (1.0 if signed else found)).all())


class Part(NamedTuple):
    """One chunk's value, its gradients in the model's tensors, and its inputs each with its gradient."""

    value: Tensor
    gradients: Sequence[Tensor]
    inputs: Sequence[tuple[Tensor, Tensor]]


def total_of(
    first: Tensor, parts: Iterable[Part | None], model: Sequence[Tensor], parameters: Sequence[Tensor]
) -> Tensor | None:
    """`first` plus the parts, differentiable in the model and in the `parameters` of the parts' inputs.

    It is None if a part is, as after a wrong guess, or is not finite.
    """
    parameters = [tensor for tensor in parameters if tensor.requires_grad]
    total, sums = first.detach(), [torch.zeros_like(tensor) for tensor in (*model, *parameters)]
    for part in parts:
        if part is None or not part.value.isfinite():
            return None
        total, gradients = total + part.value, list(part.gradients)
        if parameters and (inputs := [pair for pair in part.inputs if pair[0].requires_grad]):
            outputs, outer = zip(*inputs, strict=True)
            gradients += torch.autograd.grad(
                outputs, parameters, outer, retain_graph=True, materialize_grads=True
            )
        for tensor, gradient in zip(sums, gradients, strict=False):
            tensor += gradient
    return _Known.apply(total, [torch.ones_like(first), *sums], first, *model, *parameters)


def refuse_second_derivatives() -> None:
    """For a backward pass. Autograd would take a gradient for a constant, and give a wrong Hessian."""
    if torch.is_grad_enabled():
        raise InputError("the log-likelihood has no second derivatives. Leave out create_graph=True.")


class _Known(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, total: Tensor, gradients: list[Tensor], *tensors: Tensor) -> Tensor:
        ctx.gradients = gradients
        return total.clone()

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        return None, None, *(torch.where(outer == 0, 0.0, outer * gradient) for gradient in ctx.gradients)
