"""Compiled: a whole use of a large `register` trellis in few loops, on vectors of 8.

The results are those of `metrics` and `transitions`, which serve every other case. The branches are taken
by the state that they enter, so that their sum stays in a register.
"""

from qsclearn.engine.jit import inlined
from qsclearn.engine.simd import past
from qsclearn.engine.trellis.graph import TINY
from qsclearn.engine.trellis.layout import Buffers, Model, Sums, Uses
from qsclearn.engine.trellis.metrics import NEGLIGIBLE
from qsclearn.engine.vectors import (
    LOWEST_EXPONENT,
    WIDE,
    Pointer,
    Vector,
    doubled,
    exp_above,
    lane,
    larger,
    largest,
    load_wide,
    pair_sums,
    splat,
    splat_wide,
    store,
    total,
)


@inlined
def evaluate(model: Model, uses: Uses, t: int, gaussians: Pointer, again: bool) -> None:
    """As `metrics.evaluate`. If `again`, the use's reference and floor are known, which saves a loop."""
    z, cells, paired = past(uses.z, t * model.dimensions), model.cells, model.dimensions > 1
    first, second = z[0], z[model.dimensions - 1]

    def exponent(b: int) -> Vector:
        error = first - load_wide(model.means, b)
        square = error * error
        if paired:
            error = second - load_wide(model.means, cells + b)
            square = error * error + square
        return load_wide(model.curvatures, b) * square + load_wide(model.heights, b)

    if not again:
        peak = other = splat_wide(uses.log_floors[t])
        for b in range(0, cells, 2 * WIDE):
            peak, other = larger(exponent(b), peak), larger(exponent(b + WIDE), other)
        uses.references[t] = largest(larger(peak, other))
        uses.floors[t] = lane(exp_above(splat(uses.log_floors[t] - uses.references[t]), LOWEST_EXPONENT), 0)
    reference = uses.references[t]
    limit = max(LOWEST_EXPONENT, uses.log_floors[t] - reference + NEGLIGIBLE)
    for b in range(0, cells, 2 * WIDE):
        early, late = (
            exp_above(exponent(b) - reference, limit),
            exp_above(exponent(b + WIDE) - reference, limit),
        )
        store(gaussians, b, early)
        store(gaussians, b + WIDE, late)


@inlined
def _at_origins(model: Model, alpha: Pointer, b: int) -> Vector:
    """`alpha[b // X]` for a vector of branches."""
    if model.inputs == 2:
        return doubled(load_wide(alpha, b >> 1))
    if model.inputs == 4:
        return doubled(doubled(load_wide(alpha, b >> 2)))
    return splat_wide(alpha[model.origins[b]])


@inlined
def _normalise(out: Pointer, message: Pointer, states: int) -> float:
    """As `transitions.normalise`."""
    sums = splat_wide(0.0)
    for s in range(0, states, WIDE):
        sums = sums + larger(load_wide(message, s), TINY)
    result = total(sums)
    factor = 1 / result
    for s in range(0, states, WIDE):
        store(out, s, larger(load_wide(message, s), TINY) * factor)
    return result


@inlined
def forward(model: Model, buffers: Buffers, slot: int, floor: float, out: Pointer) -> float:
    """Write the arrivals, and the next message to `out`. Returns its sum before scaling."""
    gaussians, alpha, arrivals = (
        past(buffers.gaussians, slot),
        past(buffers.alphas, slot),
        past(buffers.arrivals, slot),
    )
    for s in range(0, model.states, WIDE):
        sums, b = splat_wide(0.0), s
        while b < model.cells:
            weights = (load_wide(gaussians, b) + floor) * load_wide(model.priors, b)
            sums, b = sums + _at_origins(model, alpha, b) * weights, b + model.states
        store(arrivals, s, sums)
    return _normalise(out, arrivals, model.states)


@inlined
def _depart(model: Model, buffers: Buffers) -> None:
    """Sum the `products` of each state's branches into `departures`, and scale them into `beta`."""
    count, products = model.cells, buffers.products
    while count > model.states:
        count >>= 1
        halved = products if count > model.states else buffers.departures
        for i in range(0, count, WIDE):
            store(halved, i, pair_sums(load_wide(products, 2 * i), load_wide(products, 2 * i + WIDE)))
    _normalise(buffers.beta, buffers.departures, model.states)


@inlined
def backward(model: Model, buffers: Buffers, floor: float) -> None:
    """Take `buffers.beta` through the use whose Gaussians are in the first slot."""
    for b in range(0, model.cells, WIDE):
        later = load_wide(buffers.beta, b & (model.states - 1)) * load_wide(model.priors, b)
        store(buffers.products, b, later * (load_wide(buffers.gaussians, b) + floor))
    _depart(model, buffers)


@inlined
def overlap(model: Model, buffers: Buffers, slot: int) -> float:
    sums = splat_wide(0.0)
    for s in range(0, model.states, WIDE):
        sums = sums + load_wide(buffers.arrivals, slot + s) * load_wide(buffers.beta, s)
    return total(sums)


@inlined
def smooth(model: Model, uses: Uses, buffers: Buffers, sums: Sums, t: int, slot: int, scale: float) -> None:
    """As `backward`, and add the use's gradients."""
    gaussians, alpha = past(buffers.gaussians, slot), past(buffers.alphas, slot)
    z, cells, floor = past(uses.z, t * model.dimensions), model.cells, uses.floors[t]
    first, second = z[0], z[model.dimensions - 1]
    floor_sum = first_sum = second_sum = splat_wide(0.0)
    for b in range(0, cells, WIDE):
        gaussian, prior = load_wide(gaussians, b), load_wide(model.priors, b)
        later, earlier = load_wide(buffers.beta, b & (model.states - 1)), _at_origins(model, alpha, b) * scale
        passed = later * (gaussian + floor)
        store(buffers.products, b, passed * prior)
        store(sums.priors, b, load_wide(sums.priors, b) + earlier * passed)
        sensitivity = earlier * later * prior
        floor_sum, posterior = floor_sum + sensitivity, sensitivity * gaussian
        store(sums.heights, b, load_wide(sums.heights, b) + posterior)
        error, slope = first - load_wide(model.means, b), posterior * load_wide(model.curvatures, b) * 2.0
        square, first_sum = error * error, first_sum + slope * error
        store(sums.means, b, load_wide(sums.means, b) - slope * error)
        if model.dimensions > 1:
            error = second - load_wide(model.means, cells + b)
            square, second_sum = square + error * error, second_sum + slope * error
            store(sums.means, cells + b, load_wide(sums.means, cells + b) - slope * error)
        store(sums.curvatures, b, load_wide(sums.curvatures, b) + posterior * square)
    uses.z_gradient[(t + 1) * model.dimensions - 1] = total(second_sum)
    uses.z_gradient[t * model.dimensions] = total(first_sum)
    uses.floor_gradient[t] = floor * total(floor_sum)
    _depart(model, buffers)
