"""Sequences whose matrices mix: W = u' M_n ... M_1 v, with M_t = sum over k of w[t, k] T[s_t, k].

The functions take the same arguments:

- `matrices`: T, float64 `[S, K, D, D]`, indexed `[symbol, alternative, next, previous]`;
- `start`, `readout`: v and u, each `[D]`;
- `symbols`: s, int64 `[batch, n]`. The caller must have checked that they are below S;
- `weights`: w, float64 `[batch, n, K]`, of at most about 1.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.layer.messages import normalised, passed, safe_log
from qsclearn.engine.layer.mixed_kernel import Passes, plain_model
from qsclearn.engine.layer.words import Words, best_length
from qsclearn.engine.shortcuts import Arrays, Pullback, shortcut
from qsclearn.engine.words import ROUND_OFF


def log_probs(matrices: Tensor, start: Tensor, readout: Tensor, symbols: Tensor, weights: Tensor) -> Tensor:
    """ln W as `[batch]`. An impossible sequence has -inf and no gradient."""
    return shortcut(_log_probs, _compiled_log_probs, matrices, start, readout, symbols, weights)[0]


def unmixed_log_probs(matrices: Tensor, start: Tensor, readout: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """As `log_probs`, where M_t = T[x_t, y_t]."""
    return shortcut(_unmixed_log_probs, _by_words, matrices, start, readout, x, y)[0]


def shares(matrices: Tensor, start: Tensor, readout: Tensor, symbols: Tensor, weights: Tensor) -> Tensor:
    """The part of W that each alternative contributes, as `[batch, n, K]`; 0 in an impossible sequence."""
    return shortcut(_shares, _compiled_shares, matrices, start, readout, symbols, weights)[0]


def _products(matrices: Tensor, messages: Tensor, symbols: Tensor) -> Tensor:
    """`T[s, k] a` as [row, K, D]. To select the matrices first would make autograd keep one for each row."""
    every = (messages @ matrices.flatten(0, 2).T).unflatten(1, matrices.shape[:3])
    return every[torch.arange(len(messages), device=symbols.device), symbols]


def _step(
    matrices: Tensor, noise: Tensor, message: Tensor, symbols: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    mixed = (weights[:, :, None] * _products(matrices, message, symbols)).sum(1)
    return mixed, (weights.detach().abs() * noise[symbols]).sum(1)


def _messages(
    matrices: Tensor, start: Tensor, symbols: Tensor, weights: Tensor
) -> tuple[list[Tensor], Tensor]:
    values = matrices.detach()
    noise = values.abs().amax((2, 3)) * (values < 0).any() * ROUND_OFF
    uses = zip(symbols.unbind(1), weights.unbind(1), strict=True)
    return passed(partial(_step, matrices, noise), start.expand(len(symbols), -1), uses)


def _log_probs(
    matrices: Tensor, start: Tensor, readout: Tensor, symbols: Tensor, weights: Tensor
) -> tuple[Tensor]:
    messages, log_divisor = _messages(matrices, start, symbols, weights)
    return (safe_log(messages[-1] @ readout) + log_divisor,)


def _unmixed_log_probs(
    matrices: Tensor, start: Tensor, readout: Tensor, x: Tensor, y: Tensor
) -> tuple[Tensor]:
    pairs, ones = x * matrices.shape[1] + y, start.new_ones(()).expand(*x.shape, 1)
    return _log_probs(matrices.flatten(0, 1)[:, None], start, readout, pairs, ones)


def _shares(
    matrices: Tensor, start: Tensor, readout: Tensor, symbols: Tensor, weights: Tensor
) -> tuple[Tensor]:
    forward, _ = _messages(matrices, start, symbols, weights)
    backward, _ = _messages(matrices.mT, readout, symbols.flip(1), weights.flip(1))
    before, after = torch.stack(forward[:-1], 1), torch.stack(backward[-2::-1], 1)
    products = _products(matrices, before.flatten(0, 1), symbols.flatten()).unflatten(0, symbols.shape)
    slopes = (products * after[:, :, None]).sum(3).clamp(min=0)  # round-off can go below 0
    is_possible = forward[-1] @ readout > 0
    return (normalised(weights * slopes * is_possible[:, None, None]),)


def _compiled_log_probs(wanted: Sequence[bool], *arrays: np.ndarray) -> tuple[Arrays, Pullback]:
    passes = Passes(plain_model(*arrays[:3]), *arrays[3:], keep=any(wanted))

    def pullback(outer: np.ndarray) -> list[np.ndarray | None]:
        in_matrices, in_ends, in_weights = passes.gradients(outer, in_matrices=wanted[0])
        return [in_matrices if wanted[0] else None, *in_ends, None, in_weights if wanted[4] else None]

    return [passes.values.copy()], pullback


def _by_words(wanted: Sequence[bool], *arrays: np.ndarray) -> tuple[Arrays, Pullback]:
    tensor, start, readout, x, y = arrays
    length = best_length(tensor, *x.shape)
    if length > 1:
        words = Words(tensor, start, readout, x, y, length)
        passes = Passes(words.model, words.codes, ends=words.ends, keep=any(wanted))

        def pullback(outer: np.ndarray) -> list[np.ndarray | None]:
            return [*words.gradients(*passes.gradients(outer)[:2]), None, None]

        if passes.values.min() > -np.inf:
            return [passes.values.copy()], pullback
    # A message that vanishes over long words may only have run out of digits: single symbols decide.
    singles = tensor.reshape(-1, 1, *tensor.shape[2:])
    return _compiled_log_probs(wanted, singles, start, readout, x * tensor.shape[1] + y)


def _compiled_shares(wanted: Sequence[bool], *arrays: np.ndarray) -> tuple[Arrays, None]:
    passes = Passes(plain_model(*arrays[:3]), *arrays[3:], keep=True)
    slopes = passes.gradients(np.ones(len(passes.values)), in_matrices=False)[2]
    return [normalised(torch.from_numpy(slopes.clip(0) * arrays[4])).numpy()], None
