"""The scaled forward recursion in plain torch: the definition that the fast back ends are tested against.

It takes one Python step a use, and autograd finds its gradient.
"""

import math

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.sequences import Sequences
from qsclearn.engine.words import ROUND_OFF


def forward_recursion(transfer: Tensor, start: Tensor, readout: Tensor, symbols: list[int]) -> Tensor:
    """`log2(u' T[s_n] ... T[s_1] v)`, eq. (52), for one model and one sequence; -inf if that is impossible.

    The product would underflow, so the message is divided by `lambda_t = u' a_t` after each use, and the
    logarithms of the lambda_t are summed. These are eqs. (21)-(23) and Algorithm 1 for a classical memory,
    and eqs. (72)-(73) and Algorithm 2 for a quantum one. Every lambda_t must be positive, as in any channel.
    """
    signed = any((tensor < 0).any() for tensor in (transfer, start, readout))
    round_off = ROUND_OFF * signed * readout.abs().max()
    matrices = transfer.unbind()

    message, log_probability = start, start.new_zeros(())
    for symbol in symbols:
        smallest = round_off * matrices[symbol].abs().max() * message.abs().max()
        message = matrices[symbol] @ message
        scale = readout @ message
        if not scale > smallest:
            return start.new_tensor(-math.inf)
        message = message / scale
        log_probability = log_probability + scale.log2()
    # By now u' a = 1, unless the sequence is empty.
    return log_probability + (readout @ message).log2()


def log_likelihood(transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences) -> Tensor:
    """The weighted sum of `forward_recursion` over the sequences, for each model in the leading axes."""
    if transfer.ndim > 3:
        models = zip(transfer, start, strict=True)
        return torch.stack([log_likelihood(*model, readout, sequences) for model in models])
    entries = torch.cat([transfer.flatten(), start, readout])
    zero = entries[:0].sum()  # part of the graph, so that a constant result has a gradient, of zero
    if not entries.isfinite().all():
        return zero - math.inf

    weights = np.ones(len(sequences.lengths)) if sequences.weights is None else sequences.weights
    rows = np.split(sequences.symbols, np.cumsum(sequences.lengths))[:-1]
    total = zero
    for symbols, weight in zip(rows, weights.tolist(), strict=True):
        if weight != 0:
            value = forward_recursion(transfer, start, readout, symbols.tolist())
            if not value > -math.inf:
                return zero - math.inf
            total = total + weight * value
    return total
