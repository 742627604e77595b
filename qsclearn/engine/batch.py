"""The CPU back end for a batch of models: each thread takes whole models, in the way that suits them."""

import math
from functools import partial

import numpy as np

from qsclearn.engine import lanes, pool
from qsclearn.engine.plan import plan_for
from qsclearn.engine.recursion import Recursion
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.shots import ShotRecursion
from qsclearn.engine.tries import shots_for
from qsclearn.engine.vectors import LANES
from qsclearn.engine.workspace import Arrays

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
    if side_by_side and not shots:
        counter = np.zeros(1, np.int64)
        job = partial(lanes.evaluate, plan, counter, (transfers, starts, readout), values, gradients)
        pool.run([job] * min(threads, math.ceil(models / LANES)), threads)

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
