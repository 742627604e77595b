"""Draw outputs from a transfer tensor."""

import numpy as np
from torch import Tensor

from qsclearn.engine.checks import check_model, on_host
from qsclearn.engine.jit import compiled
from qsclearn.engine.plan import CHUNK
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.simd import at, combine, dot, padded, scale
from qsclearn.errors import InputError


def sample(
    transfer: Tensor, start: Tensor, readout: Tensor, x: Sequences, rng: np.random.Generator
) -> np.ndarray:
    """Simulate the channel, one use after another, as in eqs. (40)-(41).

        P(y_t = y) is proportional to u' T[x_t, y] a_(t-1),   a_t = T[x_t, y_t] a_(t-1),   a_0 = v

    Args:
        transfer: T, float64 `[X, Y, D, D]`, indexed `[input, output, next, previous]`.
        start: v, `[D]`, the state at the beginning of each sequence.
        readout: u, `[D]`.
        x: n inputs in all, each below X.
        rng: gives one uniform number for each use.

    Returns:
        The outputs, `[n]`, in the smallest unsigned type that holds them.

    Raises:
        InputError: if the model is not finite, or leaves no output possible at some use.
    """
    check_model(transfer, start, readout, axes=2)
    x.require_alphabet(len(transfer))
    matrices, size, outputs = on_host(transfer), len(start), transfer.shape[1]
    pad = (0, padded(size) - size)
    flat = matrices.reshape(-1, size, size)
    columns = np.pad(np.ascontiguousarray(flat.swapaxes(1, 2)), ((0, 0), pad, pad))
    effects = np.pad(on_host(readout) @ flat, ((0, 0), pad))
    states = np.pad(np.tile(on_host(start), (3, 1)), ((0, 0), pad))
    if not all(np.isfinite(array).all() for array in (columns, effects, states)):
        raise InputError("the model holds NaN or infinity, so nothing can be drawn. Use a valid channel.")
    firsts = np.cumsum(x.lengths) - x.lengths
    y = np.empty(len(x.symbols), np.min_scalar_type(outputs - 1))
    for begin in range(0, len(y), CHUNK):
        symbols = x.symbols[begin : begin + CHUNK].astype(np.int32)
        restarts = np.zeros(len(symbols), bool)
        low, high = np.searchsorted(firsts, [begin, begin + len(symbols)])
        restarts[firsts[low:high] - begin] = True
        draws = rng.random(len(symbols))
        done = _draw(symbols, restarts, draws, columns, effects, states, size, np.empty(outputs))
        if done < len(symbols):
            raise InputError(
                f"at use {begin + done}, no output is possible for input {symbols[done]}. "
                "Use a valid channel."
            )
        y[begin : begin + CHUNK] = symbols
    return y


@compiled
def _draw(
    symbols: np.ndarray,
    restarts: np.ndarray,
    draws: np.ndarray,
    columns: np.ndarray,
    effects: np.ndarray,
    states: np.ndarray,
    size: int,
    cumulative: np.ndarray,
) -> int:
    """Replace inputs by outputs, and return how many. `states` holds the start, the state and a spare."""
    outputs, width = len(cumulative), states.shape[1]
    state, spare = at(states, 1), at(states, 2)
    for t in range(len(symbols)):
        if restarts[t]:
            scale(state, at(states, 0), 1.0, width)
        first, total = symbols[t] * outputs, 0.0
        for y in range(outputs):
            total += max(dot(at(effects, first + y), state, width), 0.0)
            cumulative[y] = total
        if not total > 0:
            return t
        drawn = 0
        for y in range(outputs - 1):
            drawn += cumulative[y] <= draws[t] * total
        symbols[t] = drawn
        scale(state, spare, 1 / combine(spare, state, at(columns, first + drawn), size, width), width)
    return len(symbols)
