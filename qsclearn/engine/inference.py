"""What a model says about each single use: its probability, and the shares of its parts."""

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
            done, alive = _terms(
                tile.tokens, *tables, recursion.forward, recursion.shifts, terms, done, alive
            )
    return terms


@compiled
def _terms(
    tokens: np.ndarray,
    rows: np.ndarray,
    exponents: np.ndarray,
    floor: float,
    forward: np.ndarray,
    shifts: np.ndarray,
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
                terms[done] = np.log2(mass / before) + (exponents[tokens[r]] - shifts[0, r])
            done += 1
    return done, alive


def posteriors(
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
    size = len(start)
    pad = (0, padded(size) - size)
    pieces = pieces[recursion.plan.symbols]
    # One-step predictions need only the readout of each part.
    pieces = pieces if smooth else (on_host(readout) @ pieces)[:, :, None]
    pieces = np.ascontiguousarray(np.pad(pieces, ((0, 0), (0, 0), pad if smooth else (0, 0), pad)))
    result = np.empty((len(sequences.symbols), parts.shape[1]))

    def filled(tiles: Iterator[Tile]) -> bool:
        edge = len(result) if smooth else 0
        for tile in tiles:
            count = int(np.count_nonzero(tile.tokens != BREAK))
            first, edge = (edge - count, edge - count) if smooth else (edge, edge + count)
            both = recursion.forward, recursion.backward
            if recursion.total(tile) == -np.inf or not _shares(
                tile.tokens, pieces, size, *both, result[first:]
            ):
                return False
        return True

    passes = (
        [recursion.descending(reached_only=only) for only in (False, True)]
        if smooth
        else [recursion.ascending()]
    )
    if not any(filled(tiles) for tiles in passes):
        raise InputError(
            "a sequence is impossible under this model, so it has no posteriors or predictions. "
            "Check that the model belongs to this record."
        )
    return result


@compiled
def _shares(
    tokens: np.ndarray,
    pieces: np.ndarray,
    size: int,
    forward: np.ndarray,
    backward: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Fill a row of `out` for each use, or return False at one whose shares are all zero."""
    count, width = out.shape[1], forward.shape[1]
    flat, spare = pieces.reshape(-1, pieces.shape[2] * width), np.empty(width)
    done = 0
    for r in range(len(tokens)):
        if tokens[r] != BREAK:
            mass = 0.0
            for c in range(count):
                effect = at(flat, (tokens[r] - 1) * count + c)
                if pieces.shape[2] > 1:
                    combine(at(spare, 0), at(backward, r + 1), effect, size, width)
                    effect = at(spare, 0)
                out[done, c] = max(dot(effect, at(forward, r), width), 0.0)  # round-off can go below 0
                mass += out[done, c]
            if not mass > _SMALLEST:
                return False
            for c in range(count):
                out[done, c] /= mass
            done += 1
    return True
