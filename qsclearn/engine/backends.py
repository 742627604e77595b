"""Which tensors the compiled kernels serve. All others take the torch path, which is CUDA's."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

_torch_only: ContextVar[bool] = ContextVar("torch only", default=False)


def takes_kernel(tensor: Tensor) -> bool:
    """Whether the CPU's compiled code, and its shortcuts that read values, serve this tensor."""
    return tensor.is_cpu and not _torch_only.get()


@contextmanager
def torch_path() -> Iterator[None]:
    """Let this thread compute on the CPU with the code that a GPU would run."""
    token = _torch_only.set(True)
    try:
        yield
    finally:
        _torch_only.reset(token)
