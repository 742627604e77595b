"""A loss and its gradient, replayed from a CUDA graph.

A gradient is thousands of small operations, and Python takes longer to launch them than a GPU takes to run
them. A full batch repeats the same operations on new parameters, so they are recorded once.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from qsclearn.engine.chunked import Known
from qsclearn.training import graphs

Losses = Callable[[], Tensor]

PLAIN_CALLS = 1  # before the first recording: it lays the record out on the device


class Replay:
    """Evaluates a module's losses, from a graph if the same ones are asked for again and again.

    A graph that has taken the wrong branch for some calls in a row is recorded afresh. Their number doubles
    each time, so that a model which keeps changing its mind costs few recordings.
    """

    def __init__(self) -> None:
        self._restart(None)

    def _restart(self, key: Hashable) -> None:
        self._key = key
        self._graph: graphs.Graph | None = None
        self._plain_calls = 0  # in a row
        self._patience: float = PLAIN_CALLS

    def __reduce__(self) -> tuple[type, tuple]:
        return Replay, ()  # a graph can't be copied

    def __call__(self, module: nn.Module, find: Losses, settings: Hashable = None) -> tuple[Tensor, Tensor]:
        """The losses that `find` gives, and their sum, which is differentiable in the module's parameters.

        Args:
            settings: all that the losses depend on beside the module's tensors.
        """
        tensors = *module.parameters(), *module.buffers()
        key = settings, *((tensor.data_ptr(), tensor.requires_grad) for tensor in tensors)
        if key != self._key:
            self._restart(key)
        trained = {name: tensor for name, tensor in module.named_parameters() if tensor.requires_grad}
        if self._plain_calls >= self._patience:
            self._graph, self._plain_calls = None, 0  # the old graph's memory is free for the next
            self._graph = graphs.recorded(partial(_with_gradients, module, trained, find), tensors[0].device)
            self._patience = 2 * self._patience if self._graph else torch.inf
        results = self._graph and self._graph.replayed()
        if not results:
            self._plain_calls += 1
            losses = find()
            return losses, losses.sum()
        self._plain_calls = 0
        losses, *gradients = results
        used = [pair for pair in zip(gradients, trained.values(), strict=True) if pair[0] is not None]
        return losses, Known.apply(losses.sum(), [pair[0] for pair in used], *(pair[1] for pair in used))


class _Finding(nn.Module):
    """A module whose `forward` is `find`, as `functional_call` needs."""

    def __init__(self, module: nn.Module, find: Losses) -> None:
        super().__init__()
        self.module, self.forward = module, find


def _with_gradients(module: nn.Module, trained: dict[str, nn.Parameter], find: Losses) -> list[Any]:
    # New leaves on the same memory: autograd ties a parameter's own to the stream of its earlier gradients.
    leaves = {f"module.{name}": parameter.detach().requires_grad_() for name, parameter in trained.items()}
    losses = torch.func.functional_call(_Finding(module, find), leaves, ())
    return [losses.detach(), *torch.autograd.grad(losses.sum(), list(leaves.values()), allow_unused=True)]
