"""Checks on the tensors that the engine is given."""

import numpy as np
import torch
from torch import Tensor

from qsclearn.errors import InputError


def check_model(transfer: Tensor, start: Tensor, readout: Tensor, *, axes: int | None) -> None:
    """Check shapes, types and devices. `axes` counts those before the matrices; None allows a batch."""
    size = readout.shape[0] if readout.ndim == 1 else 0
    leading = transfer.shape[:-3] if axes is None else ()
    if (
        (transfer.ndim < 3 if axes is None else transfer.ndim != axes + 2)
        or 0 in transfer.shape
        or transfer.shape[-2:] != (size, size)
        or start.shape not in ((size,), (*leading, size))
    ):
        symbols, batch = {None: ("..., K", "..., "), 1: ("K", ""), 2: ("X, Y", "")}[axes]
        raise InputError(
            f"transfer, start and readout must have shapes [{symbols}, D, D], [{batch}D] and [D], "
            f"none empty; got {list(transfer.shape)}, {list(start.shape)} and {list(readout.shape)}."
        )
    for name, tensor in ("transfer", transfer), ("start", start), ("readout", readout):
        if tensor.dtype != torch.float64:
            raise InputError(f"{name} must be float64; got {tensor.dtype}. Convert it with .double().")
        if axes is None and tensor.device != transfer.device:
            raise InputError(
                f"{name} is on {tensor.device}. Move it to {transfer.device}, where transfer is."
            )


def refuse_second_derivatives() -> None:
    """For a backward pass. Autograd would take a gradient for a constant, and give a wrong Hessian."""
    if torch.is_grad_enabled():
        raise InputError("the log-likelihood has no second derivatives. Leave out create_graph=True.")


def read_only(values: np.ndarray) -> np.ndarray:
    """As contiguous float64. A mapped record is read-only, and one compiled kernel should serve both."""
    view = np.ascontiguousarray(values, np.float64).view()
    view.flags.writeable = False
    return view


def on_host(tensor: Tensor) -> np.ndarray:
    """The values as a contiguous NumPy array, copied only if need be."""
    return np.ascontiguousarray(tensor.numpy(force=True))
