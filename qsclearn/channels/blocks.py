"""The information rate of a short block, summed exactly over all its inputs and outputs.

    I_n = H(Y_n | Y_1..n-1) - H(Y_n | Y_1..n-1, X_1..n)

Source and channel start in their joint stationary state, so I_n tends to the information rate. Unlike a
simulation, it is a smooth function of both.
"""

import math

import torch
from torch import Tensor

from qsclearn.channels.transfer import Transfer, joined

_HORIZON = 1e6  # uses over which the state is averaged; unlike a limit, that exists for every channel
_LONGEST = 16
_TINY = 1e-300


def block_lengths(inputs: int, outputs: int, words: int) -> tuple[int, int]:
    """The longest blocks, for the first entropy and for the second, that have at most so many words."""
    first, second = (
        min(int(math.log(words + 0.5, max(symbols, 2))), _LONGEST) for symbols in (outputs, inputs * outputs)
    )
    return max(first, 1), max(second, 1)


def _last_entropy(matrices: Tensor, start: Tensor, readout: Tensor, length: int) -> Tensor:
    """H(Y_n | everything else in the block), for matrices [batch, x, y, D, D] of the joint law."""
    flat, forward, backward = matrices.flatten(1, 2), start[:, None], readout.expand(len(start), 1, -1)
    # The two halves of the block meet in one matrix product.
    for _ in range(length // 2):
        forward = torch.einsum("bkts,bws->bwkt", flat, forward).flatten(1, 2)
    for _ in range(length - length // 2):
        backward = torch.einsum("bkts,bwt->bkws", flat, backward).flatten(1, 2)
    words = (forward @ backward.mT).reshape(len(start), -1, matrices.shape[2]).clamp(min=_TINY)
    before = words.sum(2)
    return (before * before.log2()).sum(1) - (words * words.log2()).sum((1, 2))


def block_entropies(channel: Transfer, law: Tensor, lengths: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """The two terms of I_n, each as [batch], for sources `law` [batch, x, next state, state].

    The channel is one for all sources, or a batch as well. Each term has its own block length.
    """
    batch, states = len(law), law.shape[-1]
    joint = joined(law, channel.tensor, keep_inputs=True)
    output, readout = joint.sum(1, keepdim=True), channel.readout.repeat(states)
    first = channel.start.repeat(states).expand(batch, -1)
    resolvent = (1 + 1 / _HORIZON) * torch.eye(len(readout), dtype=law.dtype) - output.sum((1, 2))
    start = torch.linalg.solve_ex(resolvent, first[..., None]).result[..., 0]
    start = start / (start @ readout)[:, None]
    if len(readout) == 1:
        lengths = 1, 1
    return _last_entropy(output, start, readout, lengths[0]), _last_entropy(joint, start, readout, lengths[1])
