"""Which tensors the compiled kernels serve. All others take the torch path, which is CUDA's."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

_torch_only: ContextVar[bool] = ContextVar("torch only", default=False)


def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode differentiation is at work. Neither can follow compiled code."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0  # noqa: SLF001


def takes_kernel(tensor: Tensor) -> bool:
    """Whether the CPU's compiled code, and its shortcuts that read values, serve this tensor."""
    return tensor.is_cpu and not _torch_only.get() and not is_transformed()


@contextmanager
def torch_path() -> Iterator[None]:
    """Let this thread compute on the CPU with the code that a GPU would run."""
    token = _torch_only.set(True)
    try:
        yield
    finally:
        _torch_only.reset(token)
