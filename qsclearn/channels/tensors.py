"""A user's tensors, checked and brought into the form that a `Layer` takes; and the way back."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from qsclearn.errors import InputError
from qsclearn.records.coding import Coding, Samples
from qsclearn.records.symbols import Symbols

# Of a weight or a sum of weights. It leaves room for float32's rounding, and for finite differences.
_TOLERANCE = 2e-4


def unwrapped(tensor: Tensor) -> Tensor:
    """The values, for a check. Under `torch.func.vmap` they are those of all its calls, in some order."""
    functorch = torch._C._functorch  # noqa: SLF001
    while functorch.is_functorch_wrapped_tensor(tensor):
        tensor = functorch.get_unwrapped(tensor)
    return tensor


def _described(tensor: Tensor) -> str:
    return f"{str(tensor.dtype).removeprefix('torch.')} {list(tensor.shape)}"


def _as_tensor(name: str, value: Any, device: torch.device) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value)).to(device)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(
                f"{name} must be one tensor of numbers; got a {type(value).__name__} that makes none. For "
                "labels, or sequences of unequal lengths, use log_likelihood, decode or simulate."
            ) from None
    if value.device != device:
        raise InputError(f"{name} is on {value.device}, but the channel is on {device}. Move one with .to().")
    if not value.numel():
        raise InputError(f"{name} is empty: it has the shape {list(value.shape)}.")
    return value


def _indices(name: str, tensor: Tensor, count: int, allowed: str, labels: str) -> Tensor:
    if tensor.ndim != 2 or tensor.is_floating_point() or tensor.is_complex():
        hint = ""
        if tensor.ndim == 1:
            hint = f" For one sequence, give {name}[None]."
        elif tensor.ndim == 2:
            hint = " Convert indices with .long()."
        raise InputError(f"{name} must be {allowed}; got {_described(tensor)}.{hint}")
    indices = tensor.long()
    lowest, highest = map(int, unwrapped(indices).aminmax())
    if lowest < 0 or highest >= count:
        raise InputError(
            f"{name} holds the index {lowest if lowest < 0 else highest}, which is out of the range 0 to "
            f"{count - 1}. An index is a place in the channel's {labels}, and not the label itself."
        )
    return indices


def checked_weights(name: str, value: Any, inputs: int, device: torch.device) -> Tensor:
    """Float64 [batch, n, X], each row a law of the inputs."""
    tensor = _as_tensor(name, value, device)
    if tensor.ndim != 3 or tensor.shape[2] != inputs or tensor.is_complex():
        raise InputError(
            f"{name} must be real weights of shape [batch, n, {inputs}], one for each of the channel's "
            f"inputs; got {_described(tensor)}."
        )
    rounding = torch.finfo(tensor.dtype).eps if tensor.is_floating_point() else 0.0
    tolerance, weights = max(_TOLERANCE, rounding), tensor.double()
    lowest = float(unwrapped(weights.detach()).min())
    # torch sums a few columns slowly, but multiplies them fast.
    totals = unwrapped(weights.detach() @ weights.new_ones(inputs))
    farthest = max(map(float, totals.aminmax()), key=lambda total: abs(total - 1))
    if not np.isfinite([lowest, farthest]).all():
        raise InputError(f"{name} holds NaN or infinity, but its weights must be probabilities.")
    if lowest < -tolerance or abs(farthest - 1) > tolerance:
        fault = f"one is negative: {lowest:.6g}" if lowest < -tolerance else f"some sum to {farthest:.6g}"
        raise InputError(
            f"The weights in {name} must be probabilities that sum to 1 at each use, but {fault}. For "
            "logits, give logits.softmax(-1)."
        )
    return weights


def checked_inputs(value: Any, inputs: int, device: torch.device) -> Tensor:
    """Int64 indices [batch, n], or `checked_weights`."""
    tensor = _as_tensor("x", value, device)
    if tensor.ndim == 3:
        return checked_weights("x", tensor, inputs, device)
    allowed = f"integer indices of shape [batch, n], or weights of shape [batch, n, {inputs}]"
    return _indices("x", tensor, inputs, allowed, "input_labels")


def checked_outputs(value: Any, coding: Coding, device: torch.device) -> Tensor:
    """Int64 indices [batch, n], or float64 samples [batch, n, column] with a NaN in each lost use."""
    tensor = _as_tensor("y", value, device)
    if isinstance(coding.outputs, Samples):
        return _samples(tensor, coding.outputs)
    allowed = "integer indices of shape [batch, n], since this channel's outputs are discrete"
    return _indices("y", tensor, coding.sizes[1], allowed, "output_labels")


def _samples(tensor: Tensor, samples: Samples) -> Tensor:
    columns = tensor[..., None] if tensor.ndim == 2 else tensor
    if columns.ndim == 3 and columns.is_complex() and samples.is_complex:
        columns = torch.stack([columns.real, columns.imag], 3).flatten(2)
    if columns.ndim != 3 or columns.is_complex() or columns.shape[2] != samples.columns:
        shape = "[batch, n]" if samples.count == 1 else f"[batch, n, {samples.count}]"
        pairs = f", or real [batch, n, {samples.columns}] for I and Q" if samples.is_complex else ""
        raise InputError(
            f"The channel reads {samples}, so y must have the shape {shape}{pairs}; got {_described(tensor)}."
        )
    columns = columns.double()
    values = unwrapped(columns.detach())
    if not values.sum().isfinite():
        if values.isinf().any():
            raise InputError("y holds infinity. Samples must be finite.")
        if values.isnan().any() and not samples.has_loss:
            raise InputError(
                "y holds NaN, which stands for a lost output, but this channel loses none. For outputs that "
                "were not observed, use log_likelihood on a Record."
            )
    return columns


def check_same_uses(name: str, inputs: Tensor, y: Tensor) -> None:
    if inputs.shape[:2] != y.shape[:2]:
        raise InputError(
            f"{name} and y must agree in their shape [batch, n]; got {list(inputs.shape[:2])} and "
            f"{list(y.shape[:2])}."
        )


def check_possible(posteriors: Tensor) -> None:
    is_impossible = unwrapped(~(posteriors[:, 0].sum(1) > 0))
    if is_impossible.any():
        raise InputError(
            f"{int(is_impossible.sum())} of the sequences in y are impossible under this channel and prior, "
            "so they have no posteriors. Their log_prob(prior, y) is -inf."
        )


def drawn_inputs(x: Tensor, rng: np.random.Generator) -> np.ndarray:
    """Checked inputs as indices on the host, end to end. Where they are weights, an index is drawn."""
    values = x.flatten(0, 1).numpy(force=True)
    if x.ndim == 2:
        return values
    cumulative = values.clip(0).cumsum(1)
    return (cumulative[:, :-1] <= rng.random((len(values), 1)) * cumulative[:, -1:]).sum(1)


def as_symbols(y: Tensor, coding: Coding) -> Symbols:
    """Checked outputs on the host, beside inputs of 0."""
    (batch, uses), (inputs, outputs) = y.shape[:2], coding.sizes
    x, lengths = np.zeros(batch * uses, np.uint8), np.full(batch, uses)
    values = y.flatten(0, 1).numpy(force=True).copy()
    if not coding.analogue:
        return Symbols(x, values, lengths, None, inputs, outputs)
    return Symbols.of_samples(
        x, values, lengths, inputs, np.isnan(values).any(1) if coding.has_loss else None
    )


def outputs_of(symbols: Symbols, coding: Coding) -> Tensor:
    """The outputs of sequences of one length, as a user gets them."""
    if isinstance(coding.outputs, Samples) and symbols.samples is not None:
        lost = coding.losses(symbols)[:, None]
        values = coding.outputs.decode(np.where(lost, np.nan, symbols.samples))
    else:
        values = symbols.y.astype(np.int64)
    return torch.from_numpy(values).unflatten(0, (len(symbols.lengths), -1))
