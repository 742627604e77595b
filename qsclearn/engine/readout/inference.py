"""What a model with a readout says about each single use: its conditional density, and posteriors."""

import math

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.checks import on_host
from qsclearn.engine.readout.chunks import LogDensities
from qsclearn.engine.readout.kernel import Kernel, Recursion
from qsclearn.engine.readout.loops import REACHABLE, STORE, TERMS
from qsclearn.engine.readout.model import checked_model
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.words import BITS_PER_NAT
from qsclearn.engine.workspace import aligned_empty
from qsclearn.errors import InputError

_ALL = slice(None)
_BLOCK_NUMBERS = 1 << 17  # of products `f_k b_i a_j` at a time, to stay near the cache
_SMALLEST = 2.0**-1022  # below this, a float64 has too few digits to divide by
_SAFE = 2.0**-600  # above this, a product of two messages owes nothing to an entry with so few digits


@torch.no_grad()
def log_terms(
    transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences, log_densities: LogDensities
) -> np.ndarray:
    """The log-density of each output, given those before it in its sequence.

        log2 lambda_t = log2(u' a_t / u' a_(t-1)),   a_t = M_t a_(t-1),   a_0 = v

    The lambda_t are the scaling factors of the forward recursion, eqs. (21)-(23) and (72)-(73).

    Args:
        transfer, start, readout, sequences, log_densities: as in `log_likelihood`. Weights are ignored.

    Returns:
        `[n]`, in bits, with no gradient. The terms are -inf from an impossible use to the end of its
        sequence, and everywhere if the model is not finite.
    """
    model = checked_model(transfer, start, readout, sequences, host=True)
    terms = np.full(len(sequences.symbols), -np.inf)
    if not model.finite:
        return terms
    kernel, message = Kernel(model, sequences, transfer.device, weighted=False), None
    for index in range(len(kernel.chunks)):
        chunk, part = kernel.chunks[index], terms[slice(*kernel.chunks.bounds(index))]
        mixture, offsets = kernel.mixture(chunk, kernel.chunks.log_densities(log_densities, index, transfer))
        forward = Recursion(kernel, chunk, message, forward=True)
        forward.cross(_ALL, mixture, TERMS, terms=part)
        part += offsets * BITS_PER_NAT
        message = forward.message
    return terms


@torch.no_grad()
def states(
    transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences, log_densities: LogDensities
) -> np.ndarray:
    """The forward message after each use, a_t / (u' a_t), as `[n, D]`. The arguments are `log_terms`'s.

    Raises:
        InputError: if the model is not finite, or a sequence is impossible under it.
    """
    model = checked_model(transfer, start, readout, sequences, host=True)
    if not model.finite:
        raise InputError("the model holds NaN or infinity. Fit it again, or load another.")
    kernel, message = Kernel(model, sequences, transfer.device, weighted=False), None
    chunks, result = kernel.chunks, np.empty((len(sequences.symbols), len(start)))
    for index in range(len(chunks)):
        chunk, after = chunks[index], result[slice(*chunks.bounds(index))]
        mixture = kernel.mixture(chunk, chunks.log_densities(log_densities, index, transfer))[0]
        before = aligned_empty(len(mixture), kernel.width)
        forward = Recursion(kernel, chunk, message, forward=True)
        forward.cross(_ALL, mixture, STORE, before)
        _require_possible(forward.value > -math.inf)
        # The kernel stores the message before each use, which leaves one more step to take.
        for symbol in np.unique(chunk.symbols):
            uses = np.flatnonzero(chunk.symbols == symbol)
            by_outcome = before[uses, : kernel.size] @ model.matrices[symbol].mT
            after[uses] = np.einsum("tk,ktd->td", mixture[uses], by_outcome)
        message = forward.message
    return result / (result @ model.readout)[:, None]


@torch.no_grad()
def posteriors(
    transfer: Tensor,
    start: Tensor,
    readout: Tensor,
    sequences: Sequences,
    log_densities: LogDensities,
    parts: Tensor,
    *,
    smooth: bool,
) -> np.ndarray:
    """The probability of each value c of a hidden variable, at each use.

        P(c at use t) is proportional to the sum over k of f_k(y_t) b_t' parts[s_t, c, k] a_(t-1)

    where a and b are the forward and backward messages: the BCJR algorithm, eqs. (53)-(54). To decode, pass
    a single symbol, and `parts[0, x, k] = Q(x) T[x, k]`.

    Args:
        transfer, start, readout, sequences, log_densities: as in `log_likelihood`. Weights are ignored.
        parts: `[S, C, K, D, D]`, the matrix of each symbol and outcome together with each value c.
        smooth: whether to condition on the later outputs too. If not, u stands in for b_t, which gives
            filtered posteriors.

    Returns:
        `[n, C]`, with rows that sum to 1.

    Raises:
        InputError: if the model is not finite, or a sequence is impossible under it.
    """
    model = checked_model(transfer, start, readout, sequences, host=True)
    if parts.ndim != 5 or (len(parts), *parts.shape[2:]) != transfer.shape or not parts.shape[1]:
        raise InputError(
            f"parts must have shape [S, C, K, D, D] to match transfer {list(transfer.shape)}; "
            f"got {list(parts.shape)}."
        )
    if not (model.finite and parts.isfinite().all()):
        raise InputError("the model holds NaN or infinity. Fit it again, or load another.")
    matrices = on_host(parts.double())
    if not smooth:  # then only the readout of each part is needed
        matrices = (on_host(readout) @ matrices)[..., None, :]
    norms = np.abs(matrices).max((1, 3, 4))  # the parts are scaled as `Model` scales T
    matrices = matrices / np.where(norms > 0, norms, 1.0)[:, None, :, None, None]
    log_norms = np.log(norms, out=np.full(norms.shape, -np.inf), where=norms > 0)

    kernel = Kernel(model, sequences, transfer.device, weighted=False)
    chunks, size = kernel.chunks, kernel.size
    entering: list[np.ndarray | None] = [None]
    returning = None
    if smooth:
        for index in range(len(chunks) - 1):
            chunk, given = chunks[index], chunks.log_densities(log_densities, index, transfer)
            forward = Recursion(kernel, chunk, entering[-1], forward=True)
            forward.cross(_ALL, kernel.mixture(chunk, given)[0])
            entering.append(forward.message)
    result = np.empty((chunks.uses, parts.shape[1]))
    for index in reversed(range(len(chunks))) if smooth else range(len(chunks)):
        chunk, given = chunks[index], chunks.log_densities(log_densities, index, transfer)
        mixture, out = kernel.mixture(chunk, given)[0], result[slice(*chunks.bounds(index))]
        before, after = (aligned_empty(len(mixture), kernel.width) for _ in range(2))
        forward = Recursion(kernel, chunk, entering.pop(), forward=True)
        forward.cross(_ALL, mixture, STORE, before)
        _require_possible(forward.value > -math.inf)
        terms = matrices, chunk.symbols, kernel.mixture(chunk, given, log_norms)[0], before[:, :size]
        if not smooth:
            _require_possible(_fill(out, *terms, np.ones((len(out), 1)), _SMALLEST))
            entering.append(forward.message)
            continue
        # A state that is never reached may push the others out of range. If so, leave it out.
        for tasks, smallest in (STORE, _SAFE), (STORE | REACHABLE, _SMALLEST):
            backward = Recursion(kernel, chunk, returning, forward=False)
            backward.cross(_ALL, mixture, tasks, after, before)
            found = _fill(out, *terms, after[:, :size], smallest)
            if found:
                break
        _require_possible(found)
        returning = backward.message
    return result


def _require_possible(possible: bool) -> None:
    if not possible:
        raise InputError(
            "a sequence is impossible under this model, so it has no posteriors or states. "
            "Check that the model belongs to this record."
        )


def _fill(
    out: np.ndarray,
    matrices: np.ndarray,
    symbols: np.ndarray,
    mixture: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    smallest: float,
) -> bool:
    """Write each use's posteriors. Returns False unless every use's unscaled sum exceeds `smallest`."""
    flat, order = matrices.reshape(*matrices.shape[:2], -1), np.argsort(symbols, kind="stable")
    block = max(_BLOCK_NUMBERS // flat.shape[2], 1)
    for uses in np.split(order, np.flatnonzero(np.diff(symbols[order])) + 1):
        for begin in range(0, len(uses), block):
            t = uses[begin : begin + block]
            coefficients = np.minimum(mixture[t], 1.0)  # only a zero matrix has more, which could overflow
            left = (coefficients[:, :, None] * after[t, None, :]).reshape(len(t), -1)
            out[t] = (left[:, :, None] * before[t, None, :]).reshape(len(t), -1) @ flat[symbols[t[0]]].T
    totals = np.maximum(out, 0, out=out).sum(1, keepdims=True)  # round-off can go below 0
    if not (totals > smallest).all():
        return False
    out /= totals
    return True
