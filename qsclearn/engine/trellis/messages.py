"""Messages `[..., states, H]` in plain torch, through one use or through many stretches of uses at once."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.trellis.graph import TINY

# Up to this many states times hidden values, a long stretch is cut into pieces that run side by side. Each
# piece needs its transfer matrix, which multiplies the arithmetic by that number.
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
        arrivals: `[states, E / states]`, the edges that add to each state. All states have equally many.
        moves: `[H, H]`, or None without a hidden chain.
        forward: whether the hidden value moves after the edges, or moves back before them.
        least: what a tiny entry is rounded to.
    """

    origins: Tensor
    arrivals: Tensor
    moves: Tensor | None
    forward: bool
    least: float

    def advance(self, message: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
        """The next message, scaled to sum 1, and the log of its sum. `factors` is `[..., E, H]`."""
        if self.moves is not None and not self.forward:
            message = message @ self.moves.T
        products = message.index_select(-2, self.origins) * factors
        # Unlike index_add_, this adds in a fixed order on CUDA.
        message = products[..., self.arrivals, :].sum(-2)
        if self.moves is not None and self.forward:
            message = message @ self.moves
        message = torch.where(message > TINY, message, self.least)
        total = message.sum((-2, -1), keepdim=True)
        return message / total.clamp_min(TINY), total[..., 0, 0].log()


class _Cut(NamedTuple):
    """Stretches in pieces. Only a piece that its stretch continues after is inner, and needs a matrix."""

    piece: int  # the uses in an inner piece
    owners: Tensor  # the stretch of each piece
    inner: Tensor
    begins: Tensor  # the first use of each inner piece
    opens: Tensor  # whether it is the first of its stretch


class Schedule(NamedTuple):
    """The stretches, or their pieces, from longest to shortest, and the uses that each step takes of them."""

    cut: _Cut | None
    order: Tensor
    steps: tuple[Tensor, ...]


def indices(array: np.ndarray, device: torch.device) -> Tensor:
    """A host array on the device."""
    return torch.from_numpy(array.copy()).to(device)


def piece_uses(size: int, longest: int) -> int | None:
    """The uses in a piece, for messages of `size` numbers; None if no stretch is worth cutting."""
    piece = max(PIECE_USES, size)
    return piece if size <= MOST_DENSE_STATES and longest >= _FEWEST_PIECES * piece else None


def schedule_for(firsts: np.ndarray, count: int, size: int, device: torch.device) -> Schedule:
    """For `count` uses in consecutive stretches, whose first uses ascend from 0."""
    uses, cut = np.arange(count), None
    if size == 1:  # such a message is always 1, so each use may start from that of the first stretch
        return Schedule(None, indices(0 * uses, device), (indices(uses, device),))
    if piece := piece_uses(size, np.diff(firsts, append=count).max()):
        owners = np.searchsorted(firsts, uses, side="right") - 1
        cuts = np.flatnonzero((uses - firsts[owners]) % piece == 0)
        inner = np.flatnonzero(owners[cuts[1:]] == owners[cuts[:-1]])
        arrays = owners[cuts], inner, cuts[inner], np.isin(cuts[inner], firsts)
        firsts, cut = cuts, _Cut(piece, *(indices(array, device) for array in arrays))
    lengths = np.diff(firsts, append=count)
    order = np.argsort(-lengths, kind="stable")
    running = np.searchsorted(-lengths[order], -np.arange(lengths.max()))
    uses = np.concatenate([firsts[order[:alive]] + step for step, alive in enumerate(running)])
    return Schedule(cut, indices(order, device), indices(uses, device).split(running.tolist()))


def recursion(
    transition: Transition, factors: Tensor, schedule: Schedule, starts: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Run consecutive stretches of uses, each from its own message.

    Args:
        factors: `[n, E, H]`, the prior times the metric on each edge.
        starts: `[stretches, states, H]`.

    Returns:
        The message before each use, the message after it, and the log of the sum that scaled the latter.
    """
    if starts[0].numel() == 1:
        starts = torch.ones_like(starts)
    elif schedule.cut is not None:
        starts = _before_pieces(transition, factors, schedule.cut, starts)
    message = starts[schedule.order]
    before, after = (starts.new_empty(len(factors), *starts.shape[1:]) for _ in range(2))
    log_totals = starts.new_empty(len(factors))
    for uses in schedule.steps:
        before[uses] = message = message[: len(uses)]
        message, log_totals[uses] = transition.advance(message, factors[uses])
        after[uses] = message
    return before, after, log_totals


def _before_pieces(transition: Transition, factors: Tensor, cut: _Cut, starts: Tensor) -> Tensor:
    """The message before each piece."""
    piece, owners, inner, begins, opens = cut
    result, size = starts[owners], starts[0].numel()
    # A stretch's first piece starts every row from the stretch's message, and so forgets all before it.
    basis = torch.eye(size, dtype=starts.dtype, device=starts.device).reshape(size, *starts.shape[1:])
    rows = torch.where(opens[:, None, None, None], result[inner][:, None], basis)
    log_scales = starts.new_zeros(len(inner), size)
    for step in range(piece):
        rows, log_totals = transition.advance(rows, factors[begins + step][:, None])
        log_scales += log_totals
    ends = _prefix_products(rows.flatten(2), log_scales, opens, transition.least)
    result[inner + 1] = ends[:, 0].reshape(-1, *starts.shape[1:])
    return result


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
