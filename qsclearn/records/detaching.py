"""The warning for a tensor whose gradient would vanish. This imports no torch unless it meets a tensor."""

import inspect
from collections.abc import Iterator
from typing import Any
from warnings import warn

_PACKAGE = __name__.partition(".")[0]
_DEEPEST = 6  # of nested lists: no array that a user gives has more axes
_ON_TENSORS = "For gradients in the inputs or the samples, call channel.log_prob(x, y) on the tensors."


def tensors_in(value: Any, depth: int = _DEEPEST) -> Iterator[Any]:
    """The value if it is a tensor, and else those in its nested lists."""
    if hasattr(type(value), "detach"):
        yield value
    elif isinstance(value, list | tuple) and depth:
        # A long list of plain values is passed over by its types alone.
        kinds = set(map(type, value))
        if any(issubclass(kind, list | tuple) or hasattr(kind, "detach") for kind in kinds):
            for item in value:
                yield from tensors_in(item, depth - 1)


def warn_if_detached(name: str, value: Any, remedy: str = _ON_TENSORS) -> None:
    """For a caller that keeps only the numbers of `value`. The warning points at the user's own line."""
    if not any(getattr(tensor, "requires_grad", False) for tensor in tensors_in(value)):
        return
    import torch

    if not torch.is_grad_enabled():
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    warn(
        f"{name} needs a gradient, but only its values are kept, so no gradient will reach it. {remedy} "
        "If the values are all you want, call .detach() first.",
        stacklevel=level,
    )
