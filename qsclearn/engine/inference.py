"""What a model says about each single use: its probability, and the shares of its parts."""

import numpy as np
from torch import Tensor

from qsclearn.engine import pool
from qsclearn.engine.checks import check_model, on_host
from qsclearn.engine.jit import compiled
from qsclearn.engine.plan import BREAK, plan_for
from qsclearn.engine.recursion import Recursion
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.simd import at, dot, scale
from qsclearn.errors import InputError


def _recursion(transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences) -> Recursion | None:
    """The symbol-by-symbol recursion, or None if the model is not finite."""
    check_model(transfer, start, readout, axes=1)
    sequences.require_alphabet(len(transfer))
    plan = plan_for(sequences, len(start), merge=False, weighted=False)
    recursion = Recursion(plan, len(start), pool.thread_count())
    return recursion if recursion.load(on_host(transfer), on_host(start), on_host(readout)) else None


def log_terms(transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences) -> np.ndarray:
    """For each use, `log2(u' a_t / u' a_(t-1))` with `a_t = T[s_t] a_(t-1)` and `a_0 = v`.

    The terms carry no weights and no gradient. They are -inf from an impossible use to the end of its
    sequence. Shapes are as in `log_likelihood`, for one model.
    """
    recursion = _recursion(transfer, start, readout, sequences)
    terms = np.full(len(sequences.symbols), -np.inf)
    if recursion is not None:
        done, alive = 0, True
        tables = recursion.rows, recursion.exponents, recursion.floors[BREAK]
        for tile in recursion.ascending():
            done, alive = _terms(tile.tokens, *tables, recursion.forward, recursion.gains, terms, done, alive)
    return terms


@compiled
def _terms(
    tokens: np.ndarray,
    rows: np.ndarray,
    exponents: np.ndarray,
    floor: float,
    forward: np.ndarray,
    gains: np.ndarray,
    terms: np.ndarray,
    done: int,
    alive: bool,
) -> tuple[int, bool]:
    width = forward.shape[1]
    mass = dot(at(forward, 0), at(rows, BREAK), width)
    for r in range(len(tokens)):
        before, message = mass, at(forward, r + 1)
        mass = dot(message, at(rows, BREAK), width)
        alive = (alive or tokens[r] == BREAK) and mass > floor * scale(message, message, 1.0, width)
        if tokens[r] != BREAK:
            if alive:
                exponent = exponents[tokens[r]] - (0.0 if gains[r] == 1 else np.log2(gains[r]))
                terms[done] = np.log2(mass / before) + exponent
            done += 1
    return done, alive


def shares(
    transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences, parts: Tensor, *, smooth: bool
) -> np.ndarray:
    """For each use, `b_t' parts[s_t, c] a_(t-1)` for every c, scaled to sum to 1. Returns `[n, C]`.

    `parts` is `[K, C, D, D]`, and a is the forward message. With `smooth`, b is the backward message, which
    gives posteriors (BCJR). Without, b is the readout, which gives one-step predictions.
    """
    recursion = _recursion(transfer, start, readout, sequences)
    if parts.ndim != 4 or (len(parts), *parts.shape[2:]) != transfer.shape or not parts.shape[1]:
        raise InputError(
            f"parts must have shape [K, C, D, D] to match transfer {list(transfer.shape)}; "
            f"got {list(parts.shape)}."
        )
    pieces = on_host(parts).astype(np.float64, copy=False)
    if recursion is None or not np.isfinite(pieces).all():
        raise InputError("the model holds NaN or infinity. Fit it again, or load another.")
    size, plan = len(start), recursion.plan
    # One-step predictions need only the readout of each part.
    effects = None if smooth else on_host(readout) @ pieces
    result = np.empty((len(sequences.symbols), parts.shape[1]))
    done = len(result) if smooth else 0
    for tile in recursion.descending() if smooth else recursion.ascending():
        used = tile.tokens != BREAK
        count = np.count_nonzero(used)
        first = done - count if smooth else done
        done = first if smooth else done + count
        place = first + np.cumsum(used) - 1
        for word in np.flatnonzero(np.diff(tile.offsets[1:-1])) + 1:
            rows, symbol = tile.order[tile.offsets[word] : tile.offsets[word + 1]], plan.symbols[word - 1]
            before = recursion.forward[rows, :size]
            if effects is None:
                after = recursion.backward[rows + 1, :size]
                for c, piece in enumerate(pieces[symbol]):
                    result[place[rows], c] = np.einsum("ti,ti->t", after @ piece, before)
            else:
                result[place[rows]] = before @ effects[symbol].T
        block = result[first : first + count]
        np.maximum(block, 0, out=block)  # round-off can take an exact zero below it
        sums = block.sum(axis=1, keepdims=True)
        if recursion.total(tile) == -np.inf or not (sums > 0).all():
            raise InputError(
                "a sequence is impossible under this model, so it has no posteriors or predictions. "
                "Check that the model belongs to this record."
            )
        block /= sums
    return result
