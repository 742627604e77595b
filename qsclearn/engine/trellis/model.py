"""The parameters of a trellis, and the check of their shapes."""

from typing import NamedTuple

import torch
from torch import Tensor

from qsclearn.errors import InputError


class Hidden(NamedTuple):
    """A Markov chain of H values that runs beside the register, and does not depend on the inputs.

    Args:
        gains: `[H, 1]`, a factor on the means. If r is 2, it may be complex, as `[H, 2]`.
        log_scales: `[H]`, added to those of the branches.
        start: `[H]`, the distribution at the first use of a sequence.
        moves: `[H, H]`, the transition law `[from, to]`. The kernel's cost goes with its `bands.Band`, and
            an entry of 0 may get no gradient.
    """

    gains: Tensor
    log_scales: Tensor
    start: Tensor
    moves: Tensor


class Trellis(NamedTuple):
    """Float64 tensors on one device. Each distribution is divided by its sum, which must not be 0.

    Args:
        inputs: X, the number of input symbols.
        memory: m, the number of earlier inputs in the state.
        means: `[B, r]`, with B = X**(m + 1).
        log_scales: `[B]` or one shared value: the log of the deviation in each of the r dimensions.
        floor: the weight of the heavy-tailed density, from 0 to 1. At either end its gradient is not exact.
        initial: `[X**m]`, the distribution of the m inputs before a sequence.
        priors: `[B]`, Q(newest input), the same from every state. None if there is a `source`.
        hidden: None is a single value, which changes nothing.
        source: `[X, K, K]`, a finite-state source Q(x, next | state), indexed `[x, next, state]`.
        source_start: `[K]`, the distribution of its first state, which is independent of `initial`.
        arrivals: `[B]`, the chance that a use on this branch has samples; None is 1. It gets no gradient.
    """

    inputs: int
    memory: int
    means: Tensor
    log_scales: Tensor | float
    floor: Tensor | float
    initial: Tensor
    priors: Tensor | None
    hidden: Hidden | None = None
    source: Tensor | None = None
    source_start: Tensor | None = None
    arrivals: Tensor | None = None

    @property
    def hidden_values(self) -> int:
        """H."""
        return 1 if self.hidden is None else max(self.hidden.start.numel(), 1)


def check_trellis(trellis: Trellis) -> None:
    """Refuse wrong shapes, since the kernels do not check their indices. Reads no tensor's values."""
    inputs, memory, means = trellis.inputs, trellis.memory, trellis.means
    if inputs < 1 or memory < 0:
        raise InputError(f"inputs must be 1 or more, and memory 0 or more; got {inputs} and {memory}.")
    if (trellis.priors is None) == (trellis.source is None):
        raise InputError("give either priors or a source, and None for the other.")
    if (trellis.source is None) != (trellis.source_start is None):
        raise InputError("give source and source_start together.")
    states, branches = inputs**memory, inputs ** (memory + 1)
    dimensions = max(means.shape[-1], 1) if means.ndim == 2 else 1
    source_states = 1 if trellis.source_start is None else max(trellis.source_start.numel(), 1)
    allowed: dict[str, list[tuple[int, ...]]] = {
        "means": [(branches, dimensions)],
        "log_scales": [(branches,), (1,), ()],
        "floor": [(), (1,)],
        "initial": [(states,)],
        "priors": [(branches,)],
        "source": [(inputs, source_states, source_states)],
        "source_start": [(source_states,)],
        "arrivals": [(branches,)],
    }
    for name, shapes in allowed.items():
        tensor = getattr(trellis, name)
        if isinstance(tensor, Tensor):
            check_tensor(name, tensor, shapes, means.device)
    if trellis.hidden is not None:
        count = trellis.hidden_values
        gains: list[tuple[int, ...]] = [(count, 1), (count, 2)] if dimensions == 2 else [(count, 1)]
        allowed = {"gains": gains, "log_scales": [(count,)], "start": [(count,)], "moves": [(count, count)]}
        for name, shapes in allowed.items():
            check_tensor(f"hidden.{name}", getattr(trellis.hidden, name), shapes, means.device)


def check_tensor(
    name: str,
    tensor: Tensor,
    shapes: list[tuple[int, ...]],
    device: torch.device,
    dtype: torch.dtype = torch.float64,
) -> None:
    """Refuse a tensor that has none of `shapes`, or another device or type."""
    if tensor.shape not in shapes or tensor.dtype != dtype or tensor.device != device:
        raise InputError(
            f"{name} must be {dtype} {list(shapes[0])} on {device}; "
            f"got {tensor.dtype} {list(tensor.shape)} on {tensor.device}."
        )
