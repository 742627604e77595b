"""Compiled: the forward and backward recursions over blocks of uses."""

import numpy as np

from qsclearn.engine.jit import compiled, inlined
from qsclearn.engine.simd import at, dot, past
from qsclearn.engine.trellis import wide
from qsclearn.engine.trellis.graph import LEAST_OVERLAP
from qsclearn.engine.trellis.layout import AFTER, BEFORE, COLUMNS, SLOT, Buffers, Model, Sums, Uses
from qsclearn.engine.trellis.metrics import add_gradients, add_marginals, evaluate, rule_out
from qsclearn.engine.trellis.transitions import (
    add_move_gradients,
    edges_backward,
    edges_forward,
    move_hidden,
    normalise,
    register_backward,
    register_forward,
)
from qsclearn.engine.vectors import copy, pointers


@inlined
def _is_wide(model: Model, uses: Uses, t: int) -> bool:
    return model.wide and uses.present[t] != 0 and uses.pilots[t] < 0 and not uses.columns


@inlined
def _forward(model: Model, uses: Uses, buffers: Buffers, begin: int, end: int, keep: bool) -> int:
    """Advance the message in the first slot, with a new slot for each use if `keep`. Returns its last."""
    slot = 0
    for t in range(begin, end):
        layer = min(uses.positions[t], model.last_layer) * COLUMNS
        if uses.positions[t] == 0:
            copy(past(buffers.alphas, slot), model.start, model.layers[BEFORE] * model.message_width)
        if _is_wide(model, uses, t):
            # A gradient's first sweeps have been through every use.
            wide.evaluate(model, uses, t, past(buffers.gaussians, slot), keep)
            following = slot + model.cells * keep
            uses.totals[t] = wide.forward(
                model, buffers, slot, uses.floors[t], past(buffers.alphas, following)
            )
            slot = following
            continue
        evaluate(model, uses, t, layer, past(buffers.gaussians, slot))
        if uses.pilots[t] >= 0:  # with the floor, that makes a metric of 0
            rule_out(model, uses, t, layer, past(buffers.gaussians, slot), -uses.floors[t])
        if model.register:
            register_forward(model, buffers, slot, uses.floors[t])
        else:
            edges_forward(model, buffers, slot, uses.floors[t], layer, uses.known[t])
        message, rows = past(buffers.arrivals, slot), model.layers[layer + AFTER]
        if keep:
            slot += model.layers[layer + SLOT]
        alpha = past(buffers.alphas, slot)
        if model.hidden > 1:
            move_hidden(model, buffers, alpha, message, rows, True)
            message = alpha
        uses.totals[t] = normalise(model, alpha, message, rows * model.message_width)
    return slot


@inlined
def _backward(
    model: Model, uses: Uses, buffers: Buffers, sums: Sums, begin: int, end: int, slot: int, smooth: bool
) -> None:
    """Take `buffers.beta` back to `begin`. If `smooth`, combine it with the slots that end at `slot`."""
    for t in range(end - 1, begin - 1, -1):
        layer = min(uses.positions[t], model.last_layer) * COLUMNS
        rows, scale = model.layers[layer + AFTER], 0.0
        if uses.positions[t + 1] == 0:
            copy(buffers.beta, model.mask, rows * model.message_width)
        if _is_wide(model, uses, t) and not (smooth and uses.positions[t] == 0):
            if smooth:
                slot -= model.cells
                overlap = wide.overlap(model, buffers, slot)
                scale = uses.weights[t] / overlap if overlap > LEAST_OVERLAP else 0.0
                wide.smooth(model, uses, buffers, sums, t, slot, scale)
            else:
                wide.evaluate(model, uses, t, buffers.gaussians, smooth)
                wide.backward(model, buffers, uses.floors[t])
            continue
        if model.hidden > 1:
            move_hidden(model, buffers, buffers.beta, buffers.beta, rows, False)
        if smooth:
            slot -= model.layers[layer + SLOT]
            overlap = dot(past(buffers.arrivals, slot), buffers.beta, rows * model.message_width)
            if overlap > LEAST_OVERLAP:
                scale = (1.0 if uses.columns else uses.weights[t]) / overlap
            if model.hidden > 1:
                add_move_gradients(model, buffers, sums, slot, rows, scale)
        else:
            evaluate(model, uses, t, layer, buffers.gaussians)
            if uses.pilots[t] >= 0:
                rule_out(model, uses, t, layer, buffers.gaussians, -uses.floors[t])
        if model.register:
            register_backward(model, buffers, sums, slot, uses.floors[t], scale, smooth)
        else:
            edges_backward(model, buffers, sums, slot, uses.floors[t], scale, smooth, layer, uses.known[t])
        gaussians = past(buffers.gaussians, slot)
        size = model.layers[layer + BEFORE] * model.message_width
        if smooth and uses.pilots[t] >= 0:
            rule_out(model, uses, t, layer, buffers.sensitivities, 0.0)
        if smooth and uses.columns:
            add_marginals(model, uses, t, layer, gaussians, buffers.sensitivities)
        elif smooth and uses.present[t]:
            add_gradients(model, uses, sums, t, layer, gaussians, buffers.sensitivities)
        if smooth and uses.positions[t] == 0:
            for i in range(size):
                sums.start[i] += scale * buffers.departures[i]
        normalise(model, buffers.beta, buffers.departures, size)


@compiled
def sweep(
    model: Model,
    uses: Uses,
    buffers: Buffers,
    sums: Sums,
    bounds: np.ndarray,
    alphas: np.ndarray,
    betas: np.ndarray,
    first: int,
    last: int,
    ascending: bool,
    smooth: bool,
) -> None:
    """Carry a message through the blocks from `first` to `last - 1`, and note it at each of their bounds.

    Args:
        bounds: `[blocks + 1]`, the use at which each block begins.
        alphas: `[blocks + 1, message]`, the forward message at each bound. Written if `ascending`.
        betas: the same for the backward message. Written otherwise.
        smooth: also run each block the other way, from the message noted there, for gradients or marginals.
    """
    model_at, uses_at = pointers(model), pointers(uses)
    buffers_at, sums_at = pointers(buffers), pointers(sums)
    size = alphas.shape[1]
    for step in range(last - first):
        block = first + step if ascending else last - 1 - step
        begin, end, slot = bounds[block], bounds[block + 1], 0
        if ascending or smooth:
            copy(buffers_at.alphas, at(alphas, block), size)
            slot = _forward(model_at, uses_at, buffers_at, begin, end, smooth)
        if ascending:
            copy(at(alphas, block + 1), past(buffers_at.alphas, slot), size)
        if smooth or not ascending:
            copy(buffers_at.beta, at(betas, block + 1), size)
            _backward(model_at, uses_at, buffers_at, sums_at, begin, end, slot, smooth)
        if not ascending:
            copy(at(betas, block), buffers_at.beta, size)
