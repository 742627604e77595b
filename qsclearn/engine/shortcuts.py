"""Compiled code in the place of a torch function, with no loss of what autograd can do.

The compiled code gives the value and, if it can, the gradient. For anything more, such as a second
derivative, the torch function is run after all.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.backends import takes_kernel, torch_path

Arrays = Sequence[np.ndarray]
Definition = Callable[..., tuple[Tensor, ...]]
# From the gradients in the results to those in the arguments. One that is not wanted may be None.
Pullback = Callable[..., Sequence[np.ndarray | None]]
# Takes whether the gradient in each argument is wanted, and then the arguments as arrays.
Compiled = Callable[..., tuple[Arrays, Pullback | None]]


def _array(tensor: Tensor) -> np.ndarray:
    return np.asarray(tensor.numpy(force=True), order="C")


def shortcut(definition: Definition, compiled: Compiled, *tensors: Tensor) -> tuple[Tensor, ...]:
    """`definition(*tensors)`, found by `compiled` where that serves. No other tensor may need a gradient."""
    if not takes_kernel(tensors[0]):
        return definition(*tensors)
    wanted = [torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors]
    results, pullback = compiled(wanted, *map(_array, tensors))
    if not any(wanted):
        return tuple(map(torch.from_numpy, results))
    return _Shortcut.apply(definition, results, pullback, *tensors)


def through_autograd(function: Definition) -> Compiled:
    """For a torch function that calls compiled code by itself, unless it is on the torch path."""

    def compiled(wanted: Sequence[bool], *arrays: np.ndarray) -> tuple[Arrays, Pullback]:
        leaves = [torch.from_numpy(a).requires_grad_(want) for a, want in zip(arrays, wanted, strict=True)]
        results = function(*leaves)

        def pullback(*outers: np.ndarray) -> list[np.ndarray | None]:
            found = _gradients(results, leaves, wanted, [torch.from_numpy(outer) for outer in outers])
            return [None if gradient is None else _array(gradient) for gradient in found]

        return [_array(result) for result in results], pullback

    return compiled


class _Shortcut(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, definition: Definition, results: Arrays, pullback: Pullback | None, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.definition, ctx.pullback = definition, pullback
        ctx.save_for_backward(*tensors)
        return tuple(map(torch.from_numpy, results))

    @staticmethod
    def backward(ctx: Any, *outers: Tensor) -> tuple[Tensor | None, ...]:
        tensors, wanted = ctx.saved_tensors, ctx.needs_input_grad[3:]
        pullback = ctx.pullback
        if not torch._C._autograd._get_current_graph_task_keep_graph():  # noqa: SLF001
            ctx.pullback = None  # or a loss that is kept, as for a plot, would keep all messages
        if pullback is not None and _is_plain_gradient(outers):
            found: list[Tensor | None] = []
            for tensor, array in zip(tensors, pullback(*map(_array, outers)), strict=True):
                found.append(None if array is None else torch.from_numpy(array.reshape(tensor.shape)))
            return None, None, None, *found
        with torch.enable_grad(), torch_path():
            # One argument may be computed from another. In their aliases, the derivatives are partial.
            aliases = [tensor.view_as(tensor) for tensor in tensors]
            results = ctx.definition(*aliases)
        return None, None, None, *_gradients(results, aliases, wanted, outers)


def _is_plain_gradient(outers: Sequence[Tensor]) -> bool:
    """False with `create_graph`, and for a batch of gradients, as in a vectorised Jacobian."""
    is_batched = torch._C._functorch.is_legacy_batchedtensor  # noqa: SLF001
    return not torch.is_grad_enabled() and takes_kernel(outers[0]) and not any(map(is_batched, outers))


def _gradients(
    results: Sequence[Tensor], arguments: Sequence[Tensor], wanted: Sequence[bool], outers: Sequence[Tensor]
) -> list[Tensor | None]:
    """The gradient in each argument, or None where it is not wanted."""
    live = [index for index, result in enumerate(results) if result.requires_grad]
    if not live:
        return [None] * len(arguments)
    found = torch.autograd.grad(
        [results[index] for index in live],
        [argument for argument, want in zip(arguments, wanted, strict=True) if want],
        [outers[index] for index in live],
        retain_graph=True,
        create_graph=torch.is_grad_enabled(),
        allow_unused=True,
    )
    gradients = iter(found)
    return [next(gradients) if want else None for want in wanted]
