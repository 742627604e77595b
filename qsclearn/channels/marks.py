"""What a record says of each use beside its samples, as tensors that stay on the device between steps."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.uploads import uploaded
from qsclearn.records.symbols import Symbols

Mark = Callable[[Symbols, int, int], np.ndarray]  # for the uses from `begin` to `end`


def on_device(mark: Mark, symbols: Symbols, begin: int, end: int, device: torch.device) -> Tensor:
    """To be read only. No other `Symbols` shares these offsets, so the copy lasts as long as these do."""
    return uploaded(symbols.offsets, device, lambda _: mark(symbols, begin, end), mark, begin, end)


def present(symbols: Symbols, begin: int, end: int) -> np.ndarray:
    return symbols.y[begin:end] < symbols.outputs


def lost(symbols: Symbols, begin: int, end: int) -> np.ndarray:
    return np.zeros(end - begin, bool) if symbols.lost is None else symbols.lost[begin:end].copy()


def weights(symbols: Symbols, begin: int, end: int) -> np.ndarray:
    return symbols.between(begin, end).use_weights().astype(float, copy=False)


def pilots(symbols: Symbols, begin: int, end: int) -> np.ndarray:
    """The input of each pilot, and `symbols.inputs` at the other uses."""
    assert symbols.pilots is not None
    return np.where(symbols.pilots[begin:end], symbols.x[begin:end].astype(np.int64), symbols.inputs)
