"""Sequences on a shift register whose branches carry weights, beside a hidden Markov chain.

With S states and X inputs, branch `b = state * X + x` leads to the state `b % S`. After each use the hidden
value moves. The probability of a sequence is the sum over all paths of the products of their weights.

The functions take the same float64 arguments, none of them negative:

- `weights`: `[batch, n, S X, H]`, for each branch and hidden value;
- `start`: `[batch, S, H]`;
- `moves`: `[H, H]`, the chain's transition law `[from, to]`. An entry of 0 may get no gradient.
"""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.layer.messages import normalised, passed, safe_log
from qsclearn.engine.layer.register_kernel import Passes, viterbi
from qsclearn.engine.shortcuts import Arrays, Pullback, shortcut


def log_probs(weights: Tensor, start: Tensor, moves: Tensor) -> Tensor:
    """The logarithm of each sequence's probability, as `[batch]`. An impossible one has no gradient."""
    return shortcut(_log_probs, _compiled_log_probs, weights, start, moves)[0]


def shares(weights: Tensor, start: Tensor, moves: Tensor) -> Tensor:
    """The posterior of each branch, as `[batch, n, S X]`; 0 in an impossible sequence."""
    return shortcut(_shares, _compiled_shares, weights, start, moves)[0]


def best_paths(scores: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """Viterbi's algorithm on the log-weights `scores` [batch, n, S X] and `start` [batch, S]. No gradient.

    Returns:
        `[batch, n + 1, S]`, the log-weight of the best path into each state, less that of the best of all;
        and `[batch, n]`, what each use adds to the latter, or 0 once no path is left.
    """
    levels, gains = shortcut(_best_paths, _compiled_best_paths, scores.detach(), start.detach())
    return levels, gains


def emptied(weights: Iterable[Tensor], start: Tensor, moves: Tensor, inputs: int) -> tuple[Tensor, Tensor]:
    """Pass the first uses of sequences whose own inputs are known, so that the state holds only earlier ones.

    Each use drops the oldest of those, and has weights `[batch, state, H]` for the states that are left.

    Returns:
        The message `[batch, 1, H]` after these uses, and the logarithm `[batch]` of its divisor.
    """

    def step(message: Tensor, use: Tensor) -> tuple[Tensor, float]:
        terms = message.view_as(use) * use
        return (terms.unflatten(1, (inputs, -1)).sum(1) @ moves).flatten(1), 0.0

    messages, log_divisor = passed(step, start.flatten(1), zip(weights))
    return messages[-1].unflatten(1, (-1, len(moves))).sum(1, keepdim=True), log_divisor


def _forward(moves: Tensor, message: Tensor, weights: Tensor) -> tuple[Tensor, float]:
    message = message.unflatten(1, (-1, 1, len(moves)))
    states = message.shape[1]
    terms = (message * weights.unflatten(1, (states, -1))).flatten(1, 2)
    return (terms.unflatten(1, (-1, states)).sum(1) @ moves).flatten(1), 0.0


def _on_branches(moves: Tensor, message: Tensor, branches: int) -> Tensor:
    """What a backward message [..., S H] gives each branch and hidden value of the use before it."""
    moved = message.unflatten(-1, (-1, len(moves))) @ moves.T
    return moved.tile(branches // moved.shape[-2], 1)


def _backward(moves: Tensor, message: Tensor, weights: Tensor) -> tuple[Tensor, float]:
    terms = weights * _on_branches(moves, message, weights.shape[1])
    return terms.unflatten(1, (message.shape[1] // len(moves), -1)).sum(2).flatten(1), 0.0


def _log_probs(weights: Tensor, start: Tensor, moves: Tensor) -> tuple[Tensor]:
    step = partial(_forward, moves)
    messages, log_divisor = passed(step, start.flatten(1), zip(weights.unbind(1)))
    return (safe_log(messages[-1].sum(1)) + log_divisor,)


def _shares(weights: Tensor, start: Tensor, moves: Tensor) -> tuple[Tensor]:
    uses, first = weights.unbind(1), start.flatten(1)
    forward, _ = passed(partial(_forward, moves), first, zip(uses))
    backward, _ = passed(partial(_backward, moves), torch.ones_like(first), zip(uses[::-1]))
    before = torch.stack(forward[:-1], 1).unflatten(2, (-1, 1, len(moves)))
    after = _on_branches(moves, torch.stack(backward[-2::-1], 1), weights.shape[2])
    paths = before * (weights * after).unflatten(2, (start.shape[1], -1))
    return (normalised(paths.sum(4).flatten(2)),)


def _best_paths(scores: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    levels, gains, states = [start], [], start.shape[1]
    for use in scores.unbind(1):
        paths = (levels[-1][..., None] + use.unflatten(1, (states, -1))).flatten(1)
        gains.append(paths.amax(1).nan_to_num(neginf=0.0))
        levels.append(paths.unflatten(1, (-1, states)).amax(1) - gains[-1][:, None])
    return torch.stack(levels, 1), torch.stack(gains, 1)


def _compiled_best_paths(
    wanted: Sequence[bool], scores: np.ndarray, start: np.ndarray
) -> tuple[Arrays, None]:
    batch, uses, _ = scores.shape
    levels, gains = np.full((batch, uses + 1, start.shape[1]), -np.inf), np.empty((batch, uses))
    levels[:, 0] = start
    viterbi(scores, levels, gains)
    return [levels, gains], None


def _compiled_log_probs(wanted: Sequence[bool], *arrays: np.ndarray) -> tuple[Arrays, Pullback]:
    passes = Passes(*arrays)
    return [passes.values.copy()], passes.gradients


def _compiled_shares(wanted: Sequence[bool], *arrays: np.ndarray) -> tuple[Arrays, None]:
    passes = Passes(*arrays)
    slopes = passes.gradients(np.ones(len(passes.values)))[0]
    return [normalised(torch.from_numpy((slopes * arrays[0]).sum(3))).numpy()], None
