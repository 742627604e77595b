"""A loss and its gradient as one CUDA graph.

A gradient is about a thousand small operations, and Python takes longer to launch them than a GPU takes to
run them. A full batch repeats the same operations on new parameters, so they are recorded once and replayed.
"""

import warnings
from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from qsclearn.engine.chunked import Known

Work = Callable[[], list[Tensor]]

_EAGER_CALLS = 2  # the first lays the record out on the device, and a batch that comes twice may come again


class Replay:
    """Evaluates `module(batch)`, from a graph once it has met the same batch a few times in a row.

    Whatever waits for the device can't be recorded, and goes on without a graph.
    """

    def __init__(self) -> None:
        self.graph: Graph | None = None
        self._key: Hashable = None
        self._calls = 0

    def __reduce__(self) -> tuple[type, tuple]:
        return Replay, ()  # a graph can't be copied

    def __call__(self, module: nn.Module, batch: Any, settings: Hashable) -> tuple[Tensor, Tensor]:
        """The module's losses, and their sum, which is differentiable in its parameters.

        Args:
            settings: all that the losses depend on beside the batch and the module's tensors.
        """
        tensors = *module.parameters(), *module.buffers()
        key = batch, settings, *((tensor.data_ptr(), tensor.requires_grad) for tensor in tensors)
        if key != self._key:
            self.graph, self._key, self._calls = None, key, 0
        trained = {name: tensor for name, tensor in module.named_parameters() if tensor.requires_grad}
        if self._calls == _EAGER_CALLS:
            self.graph = recorded(partial(_with_gradients, module, trained, batch), tensors[0].device)
        self._calls += 1
        if self.graph is None:
            losses = module(batch)
            return losses, losses.sum()
        losses, *gradients = self.graph.replayed()
        used = [pair for pair in zip(gradients, trained.values(), strict=True) if pair[0] is not None]
        gradients, parameters = zip(*used, strict=True)
        return losses, Known.apply(losses.sum(), gradients, *parameters)


def _with_gradients(module: nn.Module, trained: dict[str, nn.Parameter], batch: Any) -> list[Tensor]:
    # New leaves on the same memory: autograd ties a parameter's own to the stream of its earlier gradients.
    leaves = {name: parameter.detach().requires_grad_() for name, parameter in trained.items()}
    losses = torch.func.functional_call(module, leaves, (batch,))
    return [losses.detach(), *torch.autograd.grad(losses.sum(), list(leaves.values()), allow_unused=True)]


class Graph:
    """The operations of one call of `work`, which must be on a stream other than the default."""

    def __init__(self, work: Work) -> None:
        self._graph, self._operands = torch.cuda.CUDAGraph(), _Operands()
        self._graph.capture_begin(capture_error_mode="thread_local")
        try:
            with self._operands:
                self._results = work()
        finally:
            self._graph.capture_end()

    def replayed(self) -> list[Any]:
        self._graph.replay()
        return [None if result is None else result.clone() for result in self._results]


class _Operands(TorchDispatchMode):
    """Holds on to the memory that operations read but didn't make. A graph knows only its addresses."""

    def __init__(self) -> None:
        super().__init__()
        self._made: set[int] = set()
        self._held: dict[int, torch.UntypedStorage] = {}

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for storage in _storages((args, kwargs)):
            if storage.data_ptr() not in self._made:
                self._held[storage.data_ptr()] = storage
        result = function(*args, **(kwargs or {}))
        self._made.update(storage.data_ptr() for storage in _storages(result))
        return result


def _storages(values: Any) -> list[torch.UntypedStorage]:
    return [value.untyped_storage() for value in tree_leaves(values) if isinstance(value, Tensor)]


def recorded(work: Work, device: torch.device) -> Graph | None:
    """None if the work waits for the device, or has no room for a graph's own memory."""
    own, stream = torch.cuda.current_stream(device), _side_stream(device)
    stream.wait_stream(own)
    try:
        with torch.cuda.stream(stream):
            if _waits(work):
                return None
            torch.cuda.empty_cache()  # a graph can't use the memory that other work has freed
            return Graph(work)
    except RuntimeError:
        return None
    finally:
        own.wait_stream(stream)


@cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    """Always the same, since cuBLAS keeps a workspace for each stream."""
    return torch.cuda.Stream(device)


def _waits(work: Work) -> bool:
    """Whether a rehearsal copies to or from the host."""
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            work()
        finally:
            torch.cuda.set_sync_debug_mode(before)
    return any("called a synchronizing" in str(warning.message) for warning in caught)
