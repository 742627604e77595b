"""The scaled recursion in torch, for a batch of messages [batch, state]. It takes one Python step a use."""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

# From a message and one use's tensors to the next message, and the size [batch] up to which that is zero.
Step = Callable[..., tuple[Tensor, Tensor | float]]


def safe_log(values: Tensor) -> Tensor:
    """Where a value is not positive, this is -inf, with zero derivatives. Those of torch would be NaN."""
    positive = values > 0
    return torch.where(positive, torch.where(positive, values, 1.0).log(), -math.inf)


def passed(step: Step, message: Tensor, uses: Iterable[tuple[Tensor, ...]]) -> tuple[list[Tensor], Tensor]:
    """The message before each use and after the last, and the logarithm [batch] of the last one's divisor.

    A step is linear, so autograd may take the divisors for constants. An impossible sequence ends in zeros.
    """
    messages, divisors = [message], [message.new_ones(len(message))]
    for use in uses:
        message, least = step(message, *use)
        peak = message.detach().abs().amax(1)
        divisors.append(torch.where(peak > least, peak, math.inf))
        message = message / divisors[-1][:, None]
        messages.append(message)
    return messages, torch.stack(divisors).log().nan_to_num(posinf=0.0).sum(0)


def normalised(shares: Tensor) -> Tensor:
    """Rows that sum to 1. Those of an impossible sequence stay 0."""
    totals = shares.sum(-1, keepdim=True)
    return shares / torch.where(totals > 0, totals, 1.0)
