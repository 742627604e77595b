"""Writing a stage's checkpoint whole, and reading it back without running any code."""

import io
import re
from contextlib import AbstractContextManager
from pathlib import PosixPath, WindowsPath
from typing import Any

import numpy as np
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from qsclearn.io.files import atomic

# What a callback's state may hold beside Python's own values and tensors. NumPy has no public names for the
# functions that rebuild its scalars and arrays.
_PLAIN: list[Any] = [
    np.float64(0).__reduce__()[0],
    np.zeros(0).__reduce__()[0],
    np.ndarray,
    np.dtype,
    *{type(np.dtype(code)) for code in np.typecodes["All"]},
    PosixPath,
    WindowsPath,
]


def _allowing_plain_values() -> AbstractContextManager[Any]:
    allowed = torch.serialization.get_safe_globals()  # torch would withdraw these too, at the block's end
    return torch.serialization.safe_globals([each for each in _PLAIN if each not in allowed])


def load(source: Any) -> Any:
    with _allowing_plain_values():
        return torch.load(source, map_location="cpu", weights_only=True)


def would_load(state: Any) -> bool:
    stream = io.BytesIO()
    try:
        torch.save(state, stream)
        stream.seek(0)
        load(stream)
    except Exception:  # torch raises many kinds
        return False
    return True


def fault(error: Exception) -> str:
    """Why `load` failed, without torch's advice to load it unsafely."""
    match = re.search(r"GLOBAL (\S+)", str(error))
    return f"it holds a {match[1]}, which torch doesn't load safely" if match else "it is damaged"


class CheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()  # torch would turn a full disk into a RuntimeError about its own position
        torch.save(checkpoint, content)
        with atomic(path) as stream:
            stream.write(content.getbuffer())

    def load_checkpoint(self, *arguments: Any, **options: Any) -> dict[str, Any]:
        with _allowing_plain_values():
            return super().load_checkpoint(*arguments, **options)
