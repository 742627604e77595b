"""Worker threads for kernels that release the interpreter's lock."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import torch

from qsclearn.errors import InputError

_override: ContextVar[int | None] = ContextVar("threads", default=None)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Let this thread's calls use `count` threads, whatever `torch.get_num_threads()` says.

    The count changes the time that a call takes, and not one bit of its result.

    Args:
        count: 1 or more. It holds inside the `with` block.
    """
    if count < 1:
        raise InputError(f"the number of threads must be 1 or more; got {count}.")
    token = _override.set(count)
    try:
        yield
    finally:
        _override.reset(token)


def thread_count() -> int:
    """How many threads a call from this thread may use."""
    return _override.get() or torch.get_num_threads()


@cache
def _executor(process: int, workers: int) -> ThreadPoolExecutor:
    """Keyed by process, since a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(workers, thread_name_prefix="qsclearn-engine")


def run(jobs: Sequence[Callable[[], object]], count: int) -> None:
    """Run independent jobs on up to `count` threads, the caller's among them."""
    if count == 1 or len(jobs) <= 1:
        for job in jobs:
            job()
        return
    waiting = iter(jobs)

    def work() -> None:
        for job in waiting:
            job()

    workers = [_executor(os.getpid(), count - 1).submit(work) for _ in range(min(count, len(jobs)) - 1)]
    try:
        work()
    finally:
        # Even after Ctrl-C, no worker may go on writing to memory that the next call will use.
        for _ in waiting:
            pass
        for worker in workers:
            if not worker.cancel():
                worker.result()
