"""What a model says about each single use: its conditional probability, and posteriors."""

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from qsclearn.engine import pool
from qsclearn.engine.checks import check_model, on_host
from qsclearn.engine.jit import compiled
from qsclearn.engine.plan import BREAK, Tile, plan_for
from qsclearn.engine.recursion import Recursion
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.simd import at, combine, dot, padded, scale
from qsclearn.errors import InputError

_SMALLEST = 2.0**-1022  # below this, a float64 has too few digits to divide by


def _recursion(transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences) -> Recursion | None:
    """The symbol-by-symbol recursion, or None if the model is not finite."""
    check_model(transfer, start, readout, axes=1)
    sequences.require_alphabet(len(transfer))
    plan = plan_for(sequences, len(start), merge=False, weighted=False)
    recursion = Recursion(plan, len(start), pool.thread_count())
    return recursion if recursion.load(on_host(transfer), on_host(start), on_host(readout)) else None


def log_terms(transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences) -> np.ndarray:
    """The log-probability of each symbol, given those before it in its sequence.

        log2 lambda_t = log2(u' a_t / u' a_(t-1)),   a_t = T[s_t] a_(t-1),   a_0 = v

    The lambda_t are the scaling factors of the forward recursion, eqs. (21)-(23) and (72)-(73), whose
    logarithms Algorithms 1 and 2 average.

    Args:
        transfer: T, float64 `[K, D, D]`, indexed `[symbol, next, previous]`.
        start: v, `[D]`.
        readout: u, `[D]`.
        sequences: n symbols in all, each below K. Their weights are ignored.

    Returns:
        `[n]`, in bits, with no gradient. The terms are -inf from an impossible use to the end of its
        sequence, and everywhere if the model is not finite.
    """
    recursion = _recursion(transfer, start, readout, sequences)
    terms = np.full(len(sequences.symbols), -np.inf)
    if recursion is not None:
        done, possible = 0, True
        tables = recursion.rows, recursion.exponents, recursion.thresholds[BREAK]
        for tile in recursion.forward_tiles():
            done, possible = _terms(
                tile.tokens, *tables, recursion.forward, recursion.shifts, terms, done, possible
            )
    return terms


@compiled
def _terms(
    tokens: np.ndarray,
    rows: np.ndarray,
    exponents: np.ndarray,
    threshold: float,
    forward: np.ndarray,
    shifts: np.ndarray,
    terms: np.ndarray,
    done: int,
    possible: bool,
) -> tuple[int, bool]:
    width = forward.shape[1]
    probability = dot(at(forward, 0), at(rows, BREAK), width)
    for r in range(len(tokens)):
        before, message = probability, at(forward, r + 1)
        probability = dot(message, at(rows, BREAK), width)
        least = threshold * scale(message, message, 1.0, width)
        possible = (possible or tokens[r] == BREAK) and probability > least
        if tokens[r] != BREAK:
            if possible:
                terms[done] = math.log2(probability / before) + (exponents[tokens[r]] - shifts[0, r])
            done += 1
    return done, possible


def states(transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences) -> np.ndarray:
    """The forward message after each use, a_t / (u' a_t), as `[n, D]`. The arguments are `log_terms`'s.

    Raises:
        InputError: if the model is not finite, or a sequence is impossible under it.
    """
    recursion = _recursion(transfer, start, readout, sequences)
    if recursion is None:
        raise InputError("the model holds NaN or infinity. Fit it again, or load another.")
    result, done = np.empty((len(sequences.symbols), len(start))), 0
    for tile in recursion.forward_tiles():
        if recursion.tile_value(tile) == -np.inf:
            raise InputError(
                "a sequence is impossible under this model, so it has no states. "
                "Check that the model belongs to this record."
            )
        after = recursion.forward[1 + np.flatnonzero(tile.tokens != BREAK), : len(start)]
        result[done : done + len(after)] = after / (after @ on_host(readout))[:, None]
        done += len(after)
    return result


def posteriors(
    transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences, parts: Tensor, *, smooth: bool
) -> np.ndarray:
    """The probability of each value c of a hidden variable, at each use.

        P(c at use t) is proportional to b_t' parts[s_t, c] a_(t-1)

    where a and b are the forward and backward messages: the BCJR algorithm, eqs. (53)-(54). To decode, let
    the symbols be the outputs and `parts[y, x] = Q(x) T[x, y]`.

    Args:
        transfer: T, float64 `[K, D, D]`, indexed `[symbol, next, previous]`. The messages follow it.
        start: v, `[D]`.
        readout: u, `[D]`.
        sequences: n symbols in all, each below K. Their weights are ignored.
        parts: `[K, C, D, D]`, the matrix of each symbol together with each value c.
        smooth: whether to condition on the later symbols too. If not, u stands in for b_t, which gives
            filtered posteriors, or one-step predictions if the parts do not depend on the symbol.

    Returns:
        `[n, C]`, with rows that sum to 1.

    Raises:
        InputError: if the model is not finite, or a sequence is impossible under it.
    """
    recursion = _recursion(transfer, start, readout, sequences)
    if parts.ndim != 4 or (len(parts), *parts.shape[2:]) != transfer.shape or not parts.shape[1]:
        raise InputError(
            f"parts must have shape [K, C, D, D] to match transfer {list(transfer.shape)}; "
            f"got {list(parts.shape)}."
        )
    matrices = on_host(parts).astype(np.float64, copy=False)
    if recursion is None or not np.isfinite(matrices).all():
        raise InputError("the model holds NaN or infinity. Fit it again, or load another.")
    size = len(start)
    pad = (0, padded(size) - size)
    matrices = matrices[recursion.plan.symbols]
    # One-step predictions need only the readout of each part.
    matrices = matrices if smooth else (on_host(readout) @ matrices)[:, :, None]
    matrices = np.ascontiguousarray(np.pad(matrices, ((0, 0), (0, 0), pad if smooth else (0, 0), pad)))
    matrices = matrices.reshape(-1, *matrices.shape[2:])
    result, spare = np.empty((len(sequences.symbols), parts.shape[1])), np.empty(padded(size))

    def filled(tiles: Iterator[Tile]) -> bool:
        edge = len(result) if smooth else 0
        for tile in tiles:
            count = int(np.count_nonzero(tile.tokens != BREAK))
            first, edge = (edge - count, edge - count) if smooth else (edge, edge + count)
            if recursion.tile_value(tile) == -np.inf:
                return False
            both = recursion.forward, recursion.backward
            if not _posteriors(tile.tokens, matrices, size, *both, result[first:], spare):
                return False
        return True

    passes = (
        [recursion.backward_tiles(reachable_only=only) for only in (False, True)]
        if smooth
        else [recursion.forward_tiles()]
    )
    if not any(filled(tiles) for tiles in passes):
        raise InputError(
            "a sequence is impossible under this model, so it has no posteriors or predictions. "
            "Check that the model belongs to this record."
        )
    return result


@compiled
def _posteriors(
    tokens: np.ndarray,
    matrices: np.ndarray,
    size: int,
    forward: np.ndarray,
    backward: np.ndarray,
    out: np.ndarray,
    spare: np.ndarray,
) -> bool:
    """Fill a row of `out` for each use, or return False at one where every value of c has probability 0."""
    count, width = out.shape[1], forward.shape[1]
    done = 0
    for r in range(len(tokens)):
        if tokens[r] != BREAK:
            probability = 0.0
            for c in range(count):
                effect = at(matrices, (tokens[r] - 1) * count + c)
                if matrices.shape[1] > 1:
                    combine(at(spare, 0), at(backward, r + 1), effect, size, width)
                    effect = at(spare, 0)
                at(out, done)[c] = max(dot(effect, at(forward, r), width), 0.0)  # round-off can go below 0
                probability += at(out, done)[c]
            if not probability > _SMALLEST:
                return False
            for c in range(count):
                at(out, done)[c] /= probability
            done += 1
    return True
