"""What a user is told when a GPU's memory runs out."""

from collections.abc import Callable
from typing import TypeVar

import torch

T = TypeVar("T")

# Only torch's own allocator raises OutOfMemoryError. The driver, cuBLAS and NCCL give a RuntimeError.
_SIGNS = ("CUDA error: out of memory", "_STATUS_ALLOC_FAILED", "Cuda failure 2 'out of memory'")


class DeviceMemoryError(torch.OutOfMemoryError, MemoryError):
    """Torch's error, with the remedy."""


def explained(job: Callable[[], T]) -> T:
    try:
        return job()
    except RuntimeError as error:
        if not isinstance(error, torch.OutOfMemoryError) and not any(sign in str(error) for sign in _SIGNS):
            raise
        said = ". ".join(str(error).partition("\n")[0].split(". ")[:2]).rstrip(".")
        raise DeviceMemoryError(
            f"The GPU's memory ran out ({said}). Go on with --accelerator cpu --resume, which keeps the "
            "finished stages, or start again with a smaller --size, fewer --starts or a smaller --batch-size."
        ) from error
