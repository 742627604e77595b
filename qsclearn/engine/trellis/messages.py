"""Messages `[..., states, P]` in plain torch, through one use or through many stretches of uses at once."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv1d

from qsclearn.engine.trellis.graph import TINY

# Up to this many states times phases, a long stretch is cut into pieces that run side by side. Each piece
# needs its transfer matrix, which multiplies the arithmetic by that number.
MOST_DENSE_STATES = 256
# A piece has this many uses, or as many as there are states, so that the matrices take no more memory than
# the metrics.
PIECE_USES = 32
# Cutting runs each piece twice and multiplies their matrices, so it saves operations only with this many.
_FEWEST_PIECES = 4


class Transition(NamedTuple):
    """A layer's edges in one direction of time, on a device.

    Args:
        origins: `[E]`, the state that each edge reads.
        targets: `[E]`, the state that it adds to.
        states: the number of states that are added to.
        steps: `[2 w + 1]`, or None without a phase.
        forward: whether the phase moves after the edges, or moves back before them.
        least: what a tiny entry is rounded to.
    """

    origins: Tensor
    targets: Tensor
    states: int
    steps: Tensor | None
    forward: bool
    least: float

    def advance(self, message: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
        """The next message, scaled to sum 1, and the log of its sum. `factors` is `[..., E, P]`."""
        if not self.forward:
            message = move_phase(message, self.steps, forward=False)
        products = message.index_select(-2, self.origins) * factors
        shape = *products.shape[:-2], self.states, products.shape[-1]
        message = products.new_zeros(shape).index_add_(-2, self.targets, products)
        if self.forward:
            message = move_phase(message, self.steps, forward=True)
        message = torch.where(message > TINY, message, self.least)
        total = message.sum((-2, -1), keepdim=True)
        return message / total.clamp_min(TINY), total[..., 0, 0].log()


def move_phase(message: Tensor, steps: Tensor | None, forward: bool) -> Tensor:
    """The circular convolution of the last axis with the steps, or backward with their mirror image."""
    if steps is None:
        return message
    phases, reach = message.shape[-1], len(steps) // 2
    extended = message[..., torch.arange(-reach, phases + reach, device=message.device) % phases]
    taps = steps.flip(0) if forward else steps
    return conv1d(extended.reshape(-1, 1, phases + 2 * reach), taps[None, None]).reshape(message.shape)


def indices(array: np.ndarray, like: Tensor) -> Tensor:
    """A host array on the device of `like`."""
    return torch.from_numpy(np.ascontiguousarray(array)).to(like.device)


def recursion(
    transition: Transition, factors: Tensor, firsts: np.ndarray, starts: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Run consecutive stretches of uses, each from its own message.

    Args:
        factors: `[n, E, P]`, the prior times the metric on each edge.
        firsts: the first use of each stretch, ascending from 0.
        starts: `[stretches, states, P]`.

    Returns:
        The message before each use, the message after it, and the log of the sum that scaled the latter.
    """
    count, size = len(factors), starts[0].numel()
    lengths, piece = np.diff(firsts, append=count), max(PIECE_USES, size)
    if size == 1:  # such a message is always 1
        firsts, starts = np.arange(count), starts.new_ones(count, 1, 1)
    elif size <= MOST_DENSE_STATES and lengths.max() >= _FEWEST_PIECES * piece:
        firsts, starts = _cut(transition, factors, firsts, starts, piece)
    order, schedule = _schedule(firsts, np.diff(firsts, append=count), factors)
    message = starts[order]
    before, after = (starts.new_empty(count, *starts.shape[1:]) for _ in range(2))
    log_totals = starts.new_empty(count)
    for uses in schedule:
        before[uses] = message = message[: len(uses)]
        message, log_totals[uses] = transition.advance(message, factors[uses])
        after[uses] = message
    return before, after, log_totals


def _schedule(firsts: np.ndarray, lengths: np.ndarray, like: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
    """The stretches from longest to shortest, and for each step the uses of those that are still running."""
    order = np.argsort(-lengths, kind="stable")
    running = np.searchsorted(-lengths[order], -np.arange(lengths.max()))
    uses = np.concatenate([firsts[order[:count]] + step for step, count in enumerate(running)])
    return indices(order, like), indices(uses, like).split(running.tolist())


def _cut(
    transition: Transition, factors: Tensor, firsts: np.ndarray, starts: Tensor, piece: int
) -> tuple[np.ndarray, Tensor]:
    """Stretches of at most `piece` uses: the first use of each, and the message before it."""
    uses, size = np.arange(len(factors)), starts[0].numel()
    owners = np.searchsorted(firsts, uses, side="right") - 1
    cuts = np.flatnonzero((uses - firsts[owners]) % piece == 0)
    # Only a piece that its stretch continues after needs a matrix, and such a piece has the full length.
    inner = np.flatnonzero(owners[cuts[1:]] == owners[cuts[:-1]])
    result = starts[indices(owners[cuts], starts)]
    # A stretch's first piece starts every row from the stretch's message, and so forgets all before it.
    opens = indices(np.isin(cuts[inner], firsts), starts)[:, None, None, None]
    basis = torch.eye(size, dtype=starts.dtype, device=starts.device).reshape(size, *starts.shape[1:])
    rows = torch.where(opens, result[indices(inner, starts)][:, None], basis)
    log_scales, begins = starts.new_zeros(len(inner), size), indices(cuts[inner], starts)
    for step in range(piece):
        rows, log_totals = transition.advance(rows, factors[begins + step][:, None])
        log_scales += log_totals
    ends = _prefix_products(rows.flatten(2), log_scales, opens.flatten(), transition.least)
    result[indices(inner + 1, starts)] = ends[:, 0].reshape(-1, *starts.shape[1:])
    return cuts, result


def _prefix_products(rows: Tensor, log_scales: Tensor, complete: Tensor, least: float) -> Tensor:
    """The products of the matrices `exp(log_scales)[:, None] * rows` since the last that was `complete`.

    It takes log2(count) rounds. Each row of the result sums to 1.
    """
    reach = 1
    while reach < len(rows):
        logs = rows[:-reach].log() + log_scales[reach:, None, :]
        log_sums = logs.logsumexp(-1)
        product = (logs - log_sums[..., None]).exp().nan_to_num(0.0) @ rows[reach:]
        product, done = torch.where(product > TINY, product, least), complete[reach:]
        rows = torch.cat([rows[:reach], torch.where(done[:, None, None], rows[reach:], product)])
        later = torch.where(done[:, None], log_scales[reach:], log_scales[:-reach] + log_sums)
        log_scales = torch.cat([log_scales[:reach], later])
        complete = torch.cat([complete[:reach], done | complete[:-reach]])
        reach *= 2
    return rows
