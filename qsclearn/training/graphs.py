"""Work on a GPU, recorded as a CUDA graph.

A graph can't ask the device anything. Where the work branches on a boolean tensor, the graph takes the
branch of a rehearsal, and each replay checks that this was right. So a replay gives the work's own result to
the last bit, or none.
"""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

Work = Callable[[], list[Any]]  # gives tensors, or None for some

_MOST_OPERATIONS = 200_000  # a larger graph takes long to record, and much of the host's memory
_READ = torch.ops.aten._local_scalar_dense.default  # noqa: SLF001


class Graph:
    """The operations of one call of `work`, whose branches have these `answers`."""

    def __init__(self, work: Work, answers: list[bool]) -> None:
        self._recording = recording = _Recording(answers)

        def checked_work() -> None:
            with recording:
                self._results = work()
            self._is_right = torch.stack(recording.checks).all() if answers else True

        self._replay = _captured(checked_work)

    def replayed(self) -> list[Any] | None:
        """The results for what the work's tensors now hold. None if it would now take another branch."""
        self._replay()
        if not self._is_right:
            return None
        return [None if result is None else result.clone() for result in self._results]


def recorded(work: Work, device: torch.device) -> Graph | None:
    """None off CUDA, or if the work copies to or from the host, is too long, or finds no memory."""
    if not _has_graphs(device):
        return None
    # What autograd runs in threads of its own could not be captured beside other threads' work.
    with _on_a_side_stream(device), torch.autograd.set_multithreading_enabled(False), suppress(RuntimeError):
        with _sync_debug_mode("warn"), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with _Rehearsal() as rehearsal:
                work()
        waited = any("called a synchronizing" in str(warning.message) for warning in caught)
        if not waited and rehearsal.operations <= _MOST_OPERATIONS:
            return Graph(work, rehearsal.answers)
    return None


def _is_branch(function: Any, args: Any) -> bool:
    return function is _READ and args[0].dtype == torch.bool and _has_graphs(args[0].device)


def _has_graphs(device: torch.device) -> bool:
    return device.type == "cuda"


class _Rehearsal(TorchDispatchMode):
    """Counts the operations, and notes the answer at each branch."""

    def __init__(self) -> None:
        super().__init__()
        self.answers: list[bool] = []
        self.operations = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.operations += 1
        if not _is_branch(function, args):
            return function(*args, **(kwargs or {}))
        with _sync_debug_mode("default"):
            self.answers.append(function(*args))
        return self.answers[-1]


class _Recording(TorchDispatchMode):
    """Answers the branches. It holds on to all memory from outside, of which a graph knows only addresses."""

    def __init__(self, answers: list[bool]) -> None:
        super().__init__()
        self.checks: list[Tensor] = []
        self._answers = answers
        self._made: set[int] = set()
        self._held: dict[int, torch.UntypedStorage] = {}

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        for storage in _storages([*args, *kwargs.values()]):
            if storage.data_ptr() not in self._made:
                self._held[storage.data_ptr()] = storage
        if _is_branch(function, args):
            answer = self._answers[len(self.checks)]
            self.checks.append(args[0].view(()) == answer)
            return answer
        result = function(*args, **kwargs)
        self._made.update(storage.data_ptr() for storage in _storages([result]))
        return result


def _storages(values: Any) -> Iterator[torch.UntypedStorage]:
    for value in values:
        if isinstance(value, Tensor):
            yield value.untyped_storage()
        elif isinstance(value, list | tuple):
            yield from _storages(value)


def _captured(work: Callable[[], object]) -> Callable[[], None]:
    """What replays the work."""
    torch.cuda.empty_cache()  # a graph can't use the memory that other work has freed
    try:
        return _graph_of(work).replay
    except RuntimeError:
        # After a broken capture, torch refuses to draw random numbers until another one has ended.
        _graph_of(lambda: torch.zeros(1, device="cuda"))
        raise


def _graph_of(work: Callable[[], object]) -> torch.cuda.CUDAGraph:
    graph, was_collecting = torch.cuda.CUDAGraph(), gc.isenabled()
    gc.disable()  # to free an older graph would break the capture
    try:
        graph.capture_begin(capture_error_mode="thread_local")
        try:
            work()
        finally:
            graph.capture_end()
    finally:
        if was_collecting:
            gc.enable()
    return graph


@contextmanager
def _on_a_side_stream(device: torch.device) -> Iterator[None]:
    """The default stream can't be captured."""
    own, side = torch.cuda.current_stream(device), _side_stream(device)
    side.wait_stream(own)
    try:
        with torch.cuda.stream(side):
            yield
    finally:
        own.wait_stream(side)


@cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    """Always the same, since cuBLAS keeps a workspace for each stream."""
    return torch.cuda.Stream(device)


@contextmanager
def _sync_debug_mode(mode: str) -> Iterator[None]:
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(action="ignore"):  # torch calls it a prototype
        torch.cuda.set_sync_debug_mode(mode)
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode(before)
