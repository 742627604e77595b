"""The layer has first derivatives only. cvxpylayers would give 0 for a second one, so that is refused."""

from typing import Any

import torch
from torch import Tensor

from qsclearn.errors import InputError


class _Gradient(torch.autograd.Function):
    """A gradient, which autograd then knows to depend on the target."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, target: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> Any:
        raise InputError("The cvxpylayers projection has no second derivatives. Use constraint='normalize'.")


class _Target(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, target: Tensor) -> Tensor:
        ctx.save_for_backward(target)
        return target.view_as(target)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Gradient.apply(gradient, *ctx.saved_tensors) if torch.is_grad_enabled() else gradient


def differentiable_once(target: Tensor) -> Tensor:
    """The same values, for the layer to project."""
    try:
        return _Target.apply(target)
    except RuntimeError as error:  # it computes nothing, so only a transform can have refused it
        raise InputError(
            "The cvxpylayers projection doesn't work under torch.func. Use torch.autograd.grad, or "
            "constraint='normalize'."
        ) from error
