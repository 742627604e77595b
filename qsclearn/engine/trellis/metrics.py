"""Compiled: one use's branch metrics, and the gradients that pass through them."""

import math

from qsclearn.engine.jit import inlined
from qsclearn.engine.trellis.layout import ROWS, STRIDE, Model, Sums, Uses
from qsclearn.engine.trellis.vectors import (
    LANES,
    LOWEST_EXPONENT,
    Pointer,
    any_above,
    clear,
    exp_above,
    if_above,
    lane,
    largest,
    load,
    shifted,
    splat,
    store,
    total,
)

# A Gaussian below 1e-18 of the floor term is lost in their sum.
_NEGLIGIBLE = math.log(1e-18)


@inlined
def evaluate(model: Model, uses: Uses, t: int, layer: int, gaussians: Pointer) -> None:
    """Write the metrics as `exp(references[t]) * (gaussians + floors[t])`, with a largest term of 1."""
    rows, stride, width = model.layers[layer + ROWS], model.layers[layer + STRIDE], model.metric_width
    if stride == 1:
        rows, width = 1, rows * width
    if not uses.present[t]:
        clear(gaussians, rows * width)
        uses.references[t], uses.floors[t] = 0.0, 1.0
        return
    peak = splat(uses.log_floors[t])
    for row in range(rows):
        cell = (uses.known[t] + row * stride) * model.metric_width
        out, curvatures = shifted(gaussians, row * width), shifted(model.curvatures, cell)
        partial, row_peak = shifted(model.heights, cell), peak
        for axis in range(model.dimensions):
            z = splat(uses.z[t * model.dimensions + axis])
            means, row_peak = shifted(model.means, axis * model.cells + cell), peak
            for i in range(0, width, LANES):
                error = z - load(means, i)
                exponent = load(curvatures, i) * error * error + load(partial, i)
                store(out, i, exponent)
                row_peak = if_above(exponent, row_peak, exponent, row_peak)
            partial = out
        peak = row_peak
    reference = largest(peak)
    log_floor = uses.log_floors[t] - reference
    shift, limit = splat(reference), splat(max(LOWEST_EXPONENT, log_floor + _NEGLIGIBLE))
    for i in range(0, rows * width, LANES):
        exponent = load(gaussians, i) - shift
        # Along the phases the negligible terms come in long runs. Along branches, the test costs more.
        if model.phases > 1 and not any_above(exponent, limit):
            store(gaussians, i, splat(0.0))
        else:
            store(gaussians, i, exp_above(exponent, limit))
    uses.references[t] = reference
    uses.floors[t] = lane(exp_above(splat(log_floor), splat(LOWEST_EXPONENT)), 0)


@inlined
def add_gradients(
    model: Model, uses: Uses, sums: Sums, t: int, layer: int, gaussians: Pointer, sensitivities: Pointer
) -> None:
    """Pass the gradient in each metric on to the tables and the sample. Overwrites `sensitivities`."""
    rows, stride, width = model.layers[layer + ROWS], model.layers[layer + STRIDE], model.metric_width
    if stride == 1:
        rows, width = 1, rows * width
    floor_sum = splat(0.0)
    for row in range(rows):
        cell = (uses.known[t] + row * stride) * model.metric_width
        posteriors, terms = shifted(sensitivities, row * width), shifted(gaussians, row * width)
        height_sums, curvature_sums = shifted(sums.heights, cell), shifted(sums.curvatures, cell)
        for i in range(0, width, LANES):
            floor_sum = floor_sum + load(posteriors, i)
            posterior = load(posteriors, i) * load(terms, i)
            store(posteriors, i, posterior)
            store(height_sums, i, load(height_sums, i) + posterior)
        curvatures = shifted(model.curvatures, cell)
        for axis in range(model.dimensions):
            z, z_sum = splat(uses.z[t * model.dimensions + axis]), splat(0.0)
            first = axis * model.cells + cell
            means, mean_sums = shifted(model.means, first), shifted(sums.means, first)
            for i in range(0, width, LANES):
                error = z - load(means, i)
                moment = load(posteriors, i) * error
                pull = moment * load(curvatures, i)
                store(curvature_sums, i, load(curvature_sums, i) + moment * error)
                store(mean_sums, i, load(mean_sums, i) - splat(2.0) * pull)
                z_sum = z_sum + pull
            uses.z_gradient[t * model.dimensions + axis] += 2 * total(z_sum)
    uses.floor_gradient[t] = uses.floors[t] * total(floor_sum)


@inlined
def add_marginals(
    model: Model, uses: Uses, t: int, layer: int, gaussians: Pointer, sensitivities: Pointer
) -> None:
    """Add each cell's posterior to the column that it is labelled with."""
    width, out, floor = model.metric_width, shifted(uses.marginals, t * uses.columns), uses.floors[t]
    for row in range(model.layers[layer + ROWS]):
        cell = (uses.known[t] + row * model.layers[layer + STRIDE]) * width
        for i in range(width):
            j = row * width + i
            out[uses.labels[cell + i]] += sensitivities[j] * (gaussians[j] + floor)
