"""Compiled: a message's way through one use, forward and backward."""

from qsclearn.engine.jit import inlined
from qsclearn.engine.simd import clear, past
from qsclearn.engine.trellis.graph import TINY
from qsclearn.engine.trellis.layout import AFTER, BEFORE, FIRST_EDGE, LAST_EDGE, ROWS, Buffers, Model, Sums
from qsclearn.engine.vectors import (
    LANES,
    Pointer,
    Vector,
    doubled,
    gather,
    if_above,
    load,
    pair_sums,
    splat,
    store,
    total,
)


@inlined
def _at_origins(model: Model, alpha: Pointer, b: int) -> Vector:
    """`alpha[b // X]` for a vector of branches, without a gather where X allows."""
    if model.inputs == 2:
        return doubled(load(alpha, b >> 1))
    if model.inputs % LANES == 0:
        return splat(alpha[model.origins[b]])
    return gather(alpha, model.origins, b)


@inlined
def _sum_by_origin(model: Model, out: Pointer, products: Pointer) -> None:
    """`out[s] = sum(products[s * X : (s + 1) * X])`. Overwrites `products`."""
    inputs, width = model.inputs, model.message_width
    if inputs > 1 and inputs & (inputs - 1) == 0:
        while inputs > 1:
            inputs >>= 1
            halved = products if inputs > 1 else out
            for i in range(0, model.states * inputs, LANES):
                store(halved, i, pair_sums(load(products, 2 * i), load(products, 2 * i + LANES)))
        return
    for s in range(0, width, LANES):
        sums = splat(0.0)
        for newest in range(inputs):
            sums = sums + gather(past(products, newest), model.first_branches, s)
        store(out, s, sums)


@inlined
def register_forward(model: Model, buffers: Buffers, slot: int, floor: float) -> None:
    """`arrivals[b % S] = sum alpha[b // X] priors[b] f[b]`."""
    gaussians, alpha = past(buffers.gaussians, slot), past(buffers.alphas, slot)
    arrivals, products = past(buffers.arrivals, slot), buffers.products
    for b in range(0, model.metric_width, LANES):
        metric = load(gaussians, b) + splat(floor)
        store(products, b, _at_origins(model, alpha, b) * load(model.priors, b) * metric)
    if model.states == 1:
        sums = splat(0.0)
        for b in range(0, model.metric_width, LANES):
            sums = sums + load(products, b)
        store(arrivals, 0, splat(total(sums)))
        return
    for oldest in range(1, model.inputs):
        partial, more = arrivals if oldest > 1 else products, past(products, oldest * model.states)
        for s in range(0, model.message_width, LANES):
            store(arrivals, s, load(partial, s) + load(more, s))


@inlined
def register_backward(
    model: Model, buffers: Buffers, sums: Sums, slot: int, floor: float, scale: float, smooth: bool
) -> None:
    """`departures[b // X] = sum priors[b] f[b] beta[b % S]`, and the sensitivities if `smooth`."""
    gaussians, alpha = past(buffers.gaussians, slot), past(buffers.alphas, slot)
    unpadded, target = model.states == model.message_width, 0
    for b in range(0, model.metric_width, LANES):
        beta = load(buffers.beta, target) if unpadded else gather(buffers.beta, model.targets, b)
        target = target + LANES if target + LANES < model.states else 0
        metric, prior = load(gaussians, b) + splat(floor), load(model.priors, b)
        store(buffers.products, b, prior * metric * beta)
        if smooth:
            both = _at_origins(model, alpha, b) * splat(scale) * beta
            store(buffers.sensitivities, b, both * prior)
            store(sums.priors, b, load(sums.priors, b) + both * metric)
    if model.states == 1:  # such a message has only a scale, which plays no part
        store(buffers.departures, 0, splat(1.0))
    else:
        _sum_by_origin(model, buffers.departures, buffers.products)


@inlined
def edges_forward(model: Model, buffers: Buffers, slot: int, floor: float, layer: int, known: int) -> None:
    """`arrivals[target] = sum alpha[origin] prior f[row]`, at every hidden value."""
    width = model.message_width
    clear(past(buffers.arrivals, slot), model.layers[layer + AFTER] * width)
    for edge in range(4 * model.layers[layer + FIRST_EDGE], 4 * model.layers[layer + LAST_EDGE], 4):
        alpha = past(buffers.alphas, slot + model.edges[edge] * width)
        out = past(buffers.arrivals, slot + model.edges[edge + 1] * width)
        gaussians = past(buffers.gaussians, slot + model.edges[edge + 2] * width)
        prior = splat(model.priors[known + model.edges[edge + 3]])
        for p in range(0, width, LANES):
            store(out, p, load(out, p) + load(alpha, p) * prior * (load(gaussians, p) + splat(floor)))


@inlined
def edges_backward(
    model: Model,
    buffers: Buffers,
    sums: Sums,
    slot: int,
    floor: float,
    scale: float,
    smooth: bool,
    layer: int,
    known: int,
) -> None:
    """`departures[origin] = sum prior f[row] beta[target]`, and the sensitivities if `smooth`."""
    width = model.message_width
    clear(buffers.departures, model.layers[layer + BEFORE] * width)
    if smooth:
        clear(buffers.sensitivities, model.layers[layer + ROWS] * width)
    for edge in range(4 * model.layers[layer + FIRST_EDGE], 4 * model.layers[layer + LAST_EDGE], 4):
        origin, row = model.edges[edge] * width, model.edges[edge + 2] * width
        alpha, out = past(buffers.alphas, slot + origin), past(buffers.departures, origin)
        gaussians, sensitivities = past(buffers.gaussians, slot + row), past(buffers.sensitivities, row)
        beta, index = past(buffers.beta, model.edges[edge + 1] * width), known + model.edges[edge + 3]
        prior, prior_sum = splat(model.priors[index]), splat(0.0)
        for p in range(0, width, LANES):
            metric, later = load(gaussians, p) + splat(floor), load(beta, p)
            store(out, p, load(out, p) + prior * metric * later)
            if smooth:
                both = load(alpha, p) * splat(scale) * later
                store(sensitivities, p, load(sensitivities, p) + both * prior)
                prior_sum = prior_sum + both * metric
        sums.priors[index] += total(prior_sum)


@inlined
def _extended_width(model: Model) -> int:
    return (model.message_width + model.band + LANES - 1) // LANES * LANES


@inlined
def move_hidden(
    model: Model, buffers: Buffers, out: Pointer, message: Pointer, rows: int, forward: bool
) -> None:
    """Multiply each row by the moves, or backward by their transpose. Fills `buffers.extended`."""
    width, span = model.message_width, _extended_width(model)
    chances = model.entering if forward else model.leaving
    for row in range(rows):
        extended = past(buffers.extended, row * span)
        for p in range(0, span, LANES):
            store(extended, p, gather(past(message, row * width), model.wrapped, p))
    # In a loop of its own: a load across two stores that were just made would wait for both.
    for row in range(rows):
        extended = past(buffers.extended, row * span)
        for p in range(0, width, LANES):
            moved = splat(0.0)
            for k in range(model.band):
                moved = moved + load(chances, k * width + p) * load(extended, k + p)
            store(out, row * width + p, moved)


@inlined
def add_move_gradients(
    model: Model, buffers: Buffers, sums: Sums, slot: int, rows: int, scale: float
) -> None:
    """Pair the arrivals with the backward message that `move_hidden` left in `buffers.extended`."""
    width, span = model.message_width, _extended_width(model)
    for row in range(rows):
        for p in range(0, width, LANES):
            arrived = load(buffers.arrivals, slot + row * width + p) * scale
            for k in range(model.band):
                later = load(buffers.extended, row * span + k + p)
                store(sums.leaving, k * width + p, load(sums.leaving, k * width + p) + arrived * later)


@inlined
def normalise(model: Model, out: Pointer, message: Pointer, size: int) -> float:
    """Round tiny entries, clear the padding and scale to sum 1. Returns the sum before scaling."""
    sums = splat(0.0)
    for i in range(0, size, LANES):
        value = load(message, i)
        value = if_above(value, splat(TINY), value, splat(model.least)) * load(model.mask, i)
        store(out, i, value)
        sums = sums + value
    result = total(sums)
    factor = splat(1 / result if result > 0 else 0.0)
    for i in range(0, size, LANES):
        store(out, i, load(out, i) * factor)
    return result
