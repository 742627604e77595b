"""The CPU back end for a batch of models: each thread takes whole models, in the way that suits them."""

import math
from functools import partial

import numpy as np

from qsclearn.engine import lanes, pool
from qsclearn.engine.jit import compiled
from qsclearn.engine.messages import (
    BACKWARD,
    FORWARD,
    NARROW,
    add_word_gradients,
    find_coefficients,
    gradient_scratch,
    pass_messages,
    tile_log_likelihood,
)
from qsclearn.engine.plan import Plan, plan_for
from qsclearn.engine.recursion import Recursion, message_layout
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.shots import ShotRecursion
from qsclearn.engine.simd import at, claim, clear, padded
from qsclearn.engine.steps import PAIRED
from qsclearn.engine.tables import table_layout
from qsclearn.engine.tries import shots_for
from qsclearn.engine.vectors import LANES
from qsclearn.engine.words import backpropagate, load_symbols, multiply_words, unload_gradients
from qsclearn.engine.workspace import Arrays, workspace

# In processor cycles, roughly: the work above which waking a second thread pays, and a step's fixed cost.
_WORTH_A_THREAD, _STEP_OVERHEAD = 700_000, 20


def evaluate(
    transfers: np.ndarray, starts: np.ndarray, readout: np.ndarray, sequences: Sequences, gradient: bool
) -> list[np.ndarray]:
    """The log-likelihood of each model `transfers[m], starts[m]` and, if asked, its three gradients."""
    models, size = starts.shape
    values = np.full(models, math.nan)  # until a model's value is known
    gradients = tuple(np.zeros(array.shape) for array in (transfers, starts, starts) if gradient)
    plan = plan_for(sequences, size, merge=True)
    work = models * len(plan.stream) * (_STEP_OVERHEAD + size * size)
    threads = pool.thread_count() if work > _WORTH_A_THREAD else 1

    side_by_side = lanes.suits(plan, size, models)
    shots = [] if side_by_side and models > 2 else shots_for(sequences, size)
    # A single model takes two threads only where its passes go separately.
    whole_models = models > 1 or threads == 1 or size <= NARROW
    if whole_models and not shots and len(plan.tile_bounds) == 1:
        arguments = plan, np.zeros(1, np.int64), (transfers, starts, readout), values, gradients
        job = partial(lanes.evaluate if side_by_side else _in_one_call, *arguments)
        jobs = math.ceil(models / LANES) if side_by_side else models
        pool.run([job] * min(threads, jobs), threads)

    def finish(m: int) -> None:
        model, outputs = (transfers[m], starts[m], readout), tuple(array[m] for array in gradients)
        own = threads if models == 1 else 1
        if shots:
            recursion = ShotRecursion(plan, shots, size, own)
            if recursion.load(*model):
                values[m] = recursion.value(*outputs)
        if math.isnan(values[m]):
            for output in outputs:
                output.fill(0)
            values[m] = _tile_by_tile(sequences, model, outputs, own)

    pool.run([partial(finish, m) for m, value in enumerate(values.tolist()) if math.isnan(value)], threads)
    return [values, *gradients]


def _tile_by_tile(sequences: Sequences, model: Arrays, gradients: Arrays, threads: int) -> float:
    """The general case: one model's value, with its gradients if there are arrays for them."""
    size = len(model[1])
    # A message that vanishes over long words may only have run out of digits: single symbols decide.
    for merge in True, False:
        recursion = Recursion(plan_for(sequences, size, merge=merge), size, threads)
        if not recursion.load(*model):
            break
        value = recursion.value_and_gradient(*gradients) if gradients else recursion.value()
        if value > -math.inf or not len(recursion.plan.extensions):
            return value
    return -math.inf


def _in_one_call(
    plan: Plan, counter: np.ndarray, models: Arrays, values: np.ndarray, gradients: Arrays
) -> None:
    """The usual case, with no Python between the steps, where threads would wait for the interpreter."""
    tile, (transfers, starts, readout) = plan.tile(0), models
    stream = plan.symbols, plan.extensions, tile.tokens, tile.weights, *tile.by_word
    size, width = len(readout), padded(len(readout))
    scratch = ((width, width), np.float64), *gradient_scratch(width)
    arrays = workspace.arrays(table_layout(plan, size) + message_layout(plan, size) + scratch)
    outputs = gradients or (transfers[:0], starts[:0], starts[:0])
    _evaluate_models(counter, models, stream, arrays, values, outputs)


@compiled
def _evaluate_models(
    counter: np.ndarray, models: Arrays, stream: Arrays, arrays: Arrays, values: np.ndarray, outputs: Arrays
) -> None:
    """The steps of `Recursion` on a single tile, for each model that this thread is first to claim.

    Gradients are found unless `outputs` are empty. A model that meets an infinity is left without a value.
    """
    transfers, starts, readout = models
    symbols, extensions, tokens, weights, order, offsets = stream
    rows, columns, gradients, rescalings, thresholds, exponents = arrays[:6]
    forward, backward, coefficients, shifts, spare, left, right, queue = arrays[6:]
    size, width, wanted = len(readout), rows.shape[1], len(outputs[0]) > 0
    tables, singles = (rows, columns, rescalings), len(symbols) + 1
    # Both directions in one loop, or one after the other, so that only one table has to stay in the cache.
    together = wanted and size <= PAIRED
    for _ in range(len(values)):
        m = claim(at(counter, 0))
        if m >= len(values):
            break
        if not load_symbols(transfers[m], starts[m], readout, symbols, *tables, exponents, thresholds):
            continue
        multiply_words(singles, len(rows), size, extensions, *tables, exponents, thresholds)
        clear(at(forward, 0), width)
        clear(at(backward, len(tokens)), width)
        for turn in range(2 if wanted and not together else 1):
            directions = FORWARD | BACKWARD if together else BACKWARD if turn else FORWARD
            pass_messages(directions, size, tokens, rows, columns, thresholds, forward, backward, shifts)
        value = tile_log_likelihood(tokens, weights, rows, exponents, thresholds, forward, shifts)
        if value == -math.inf:
            continue
        if wanted:
            clear(at(gradients, 0), gradients.size)
            find_coefficients(tokens, weights, forward, backward, shifts, coefficients, gradients)
            if width != NARROW:
                messages = forward, backward, coefficients
                add_word_gradients(
                    1, len(rows), size, order, offsets, *messages, gradients, left, right, queue
                )
            backpropagate(singles, len(rows), 0, size, size, extensions, *tables, gradients, spare)
            own = outputs[0][m], outputs[1][m], outputs[2][m]
            if not unload_gradients(symbols, rescalings, gradients, *own):
                continue
        values[m] = value
