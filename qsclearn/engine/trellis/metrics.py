"""Compiled: one use's branch metrics, and the gradients that pass through them."""

import math

from qsclearn.engine.jit import inlined
from qsclearn.engine.simd import past
from qsclearn.engine.trellis.layout import ROWS, STRIDE, Model, Sums, Uses
from qsclearn.engine.vectors import (
    LANES,
    LOWEST_EXPONENT,
    Pointer,
    Vector,
    any_above,
    exp_above,
    if_above,
    lane,
    largest,
    load,
    splat,
    store,
    total,
)

# A Gaussian below 1e-18 of the floor term is lost in their sum.
NEGLIGIBLE = math.log(1e-18)


@inlined
def _runs(model: Model, layer: int) -> tuple[int, int, int]:
    """The cells that a layer needs, as runs of adjacent ones: their number, width and distance."""
    rows, stride, width = model.layers[layer + ROWS], model.layers[layer + STRIDE], model.metric_width
    return (1, rows * width, 0) if stride == 1 else (rows, width, stride * width)


@inlined
def evaluate(model: Model, uses: Uses, t: int, layer: int, gaussians: Pointer) -> None:
    """Write the metrics as `exp(references[t]) * (gaussians + floors[t])`, with a largest term of 1."""
    rows, width, stride = _runs(model, layer)
    if not uses.present[t]:
        watched = splat(-uses.watched[t])
        for row in range(rows):
            arrivals = past(model.arrivals, uses.known[t] * model.metric_width + row * stride)
            for i in range(0, width, LANES):
                store(gaussians, row * width + i, watched * load(arrivals, i))
        uses.references[t], uses.floors[t] = 0.0, 1.0
        return
    peak, z = splat(uses.log_floors[t]), past(uses.z, t * model.dimensions)
    for row in range(rows):
        cell = uses.known[t] * model.metric_width + row * stride
        out, curvatures = past(gaussians, row * width), past(model.curvatures, cell)
        partial, row_peak = past(model.heights, cell), peak
        # Two dimensions a pass. Only the last pass sees whole exponents, so its peak is the one kept.
        for axis in range(0, model.dimensions, 2):
            paired = axis + 1 < model.dimensions
            first, second = splat(z[axis]), splat(z[axis + paired])
            means, row_peak = past(model.means, axis * model.cells + cell), peak
            for i in range(0, width, LANES):
                error = first - load(means, i)
                exponent = load(curvatures, i) * error * error + load(partial, i)
                if paired:
                    error = second - load(means, model.cells + i)
                    exponent = load(curvatures, i) * error * error + exponent
                store(out, i, exponent)
                row_peak = if_above(exponent, row_peak, exponent, row_peak)
            partial = out
        peak = row_peak
    reference = largest(peak)
    log_floor = uses.log_floors[t] - reference
    shift, limit = splat(reference), max(LOWEST_EXPONENT, log_floor + NEGLIGIBLE)
    for i in range(0, rows * width, LANES):
        exponent = load(gaussians, i) - shift
        # Along a grid of phases the negligible terms come in long runs. Elsewhere, the test costs more.
        if model.hidden > LANES and not any_above(exponent, limit):
            store(gaussians, i, splat(0.0))
        else:
            store(gaussians, i, exp_above(exponent, limit))
    uses.references[t] = reference
    uses.floors[t] = lane(exp_above(splat(log_floor), LOWEST_EXPONENT), 0)


@inlined
def rule_out(model: Model, uses: Uses, t: int, layer: int, cells: Pointer, value: float) -> None:
    """At a pilot, write `value` in the cells whose branches have another input."""
    width = model.metric_width
    for row in range(model.layers[layer + ROWS]):
        first = row * model.layers[layer + STRIDE] * width
        for i in range(width):
            if model.newest[first + i] != uses.pilots[t]:
                cells[row * width + i] = value


@inlined
def _add_moment(
    model: Model, sums: Sums, posterior: Vector, z: Vector, cell: int, axis: int
) -> tuple[Vector, Vector]:
    """Add to the gradient in the means. Returns the terms of the gradients in z and in the curvature."""
    index = axis * model.cells + cell
    error = z - load(model.means, index)
    moment = posterior * error
    gradient = (moment + moment) * load(model.curvatures, cell)
    store(sums.means, index, load(sums.means, index) - gradient)
    return gradient, moment * error


@inlined
def add_gradients(
    model: Model, uses: Uses, sums: Sums, t: int, layer: int, gaussians: Pointer, sensitivities: Pointer
) -> None:
    """Pass the gradient in each metric on to the tables and the sample."""
    rows, width, stride = _runs(model, layer)
    z, z_gradient = past(uses.z, t * model.dimensions), past(uses.z_gradient, t * model.dimensions)
    # The first two dimensions, which are usually all, share one pass.
    first, second = splat(z[0]), splat(z[min(1, model.dimensions - 1)])
    floor_sum = first_sum = second_sum = splat(0.0)
    for row in range(rows):
        start = uses.known[t] * model.metric_width + row * stride
        factors, terms = past(sensitivities, row * width), past(gaussians, row * width)
        for i in range(0, width, LANES):
            floor_sum = floor_sum + load(factors, i)
            if model.hidden > LANES and not any_above(load(terms, i), splat(0.0)):
                continue
            posterior, cell = load(factors, i) * load(terms, i), start + i
            gradient, squares = _add_moment(model, sums, posterior, first, cell, 0)
            first_sum = first_sum + gradient
            if model.dimensions > 1:
                gradient, more = _add_moment(model, sums, posterior, second, cell, 1)
                second_sum, squares = second_sum + gradient, squares + more
            store(sums.heights, cell, load(sums.heights, cell) + posterior)
            store(sums.curvatures, cell, load(sums.curvatures, cell) + squares)
        for axis in range(2, model.dimensions):
            other, other_sum = splat(z[axis]), splat(0.0)
            for i in range(0, width, LANES):
                posterior, cell = load(factors, i) * load(terms, i), start + i
                gradient, squares = _add_moment(model, sums, posterior, other, cell, axis)
                other_sum = other_sum + gradient
                store(sums.curvatures, cell, load(sums.curvatures, cell) + squares)
            z_gradient[axis] += total(other_sum)
    z_gradient[0] = total(first_sum)
    if model.dimensions > 1:
        z_gradient[1] = total(second_sum)
    uses.floor_gradient[t] = uses.floors[t] * total(floor_sum)


@inlined
def add_marginals(
    model: Model, uses: Uses, t: int, layer: int, gaussians: Pointer, sensitivities: Pointer
) -> None:
    """Add each cell's posterior to the column that it is labelled with."""
    width, out, floor = model.metric_width, past(uses.marginals, t * uses.columns), uses.floors[t]
    for row in range(model.layers[layer + ROWS]):
        cell = (uses.known[t] + row * model.layers[layer + STRIDE]) * width
        if uses.labels_by_row:
            posterior = splat(0.0)
            for j in range(row * width, (row + 1) * width, LANES):
                posterior = posterior + load(sensitivities, j) * (load(gaussians, j) + floor)
            out[uses.labels[cell]] += total(posterior)
            continue
        for i in range(width):
            j = row * width + i
            out[uses.labels[cell + i]] += sensitivities[j] * (gaussians[j] + floor)
