"""Copies of a record's arrays on a device, kept so that a training step uploads nothing again."""

import weakref
from collections.abc import Callable, Hashable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.backends import is_transformed

MOST_BYTES = 1 << 30  # that a process keeps in all. Further arrays are uploaded each time
_CONSTANTS = 16

_kept: dict[Hashable, Tensor] = {}


def uploaded(
    source: np.ndarray, device: torch.device, make: Callable[[np.ndarray], np.ndarray], *key: Hashable
) -> Tensor:
    """`make(source)` on the device, to be read only. It is kept for as long as the memory behind `source`.

    Args:
        source: an array that never changes, or any view of one.
        key: tells this `make` from others of the same source.
    """
    if device.type == "cpu":
        return torch.from_numpy(make(source))
    key = (*key, device, source.ctypes.data, source.shape, source.strides, source.dtype)
    if key in _kept:
        return _kept[key]
    with torch.inference_mode(False):  # or it could not serve a later call outside that mode
        tensor = torch.from_numpy(make(source)).to(device)
    if tensor.nbytes + sum(other.nbytes for other in list(_kept.values())) <= MOST_BYTES:
        _kept[key] = tensor
        weakref.finalize(_owner(source), _kept.pop, key, None)
    return tensor


def moved(small: Tensor, device: torch.device) -> Tensor:
    """A small tensor on the device, to be read only. A constant from the host is uploaded only once."""
    if device.type == "cpu" or not small.is_cpu or small.requires_grad or is_transformed():
        return small.to(device)
    return _constant(small.numpy().tobytes(), small.dtype, device).view(small.shape)


@lru_cache(_CONSTANTS)
@torch.inference_mode(False)
def _constant(data: bytes, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.frombuffer(bytearray(data), dtype=dtype).to(device)


def _owner(array: np.ndarray) -> np.ndarray:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array
