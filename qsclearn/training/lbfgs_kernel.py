"""The two halves of an L-BFGS step, compiled for the CPU.

In torch they are sixty small operations, which take longer than a small model's likelihood. The version in
lbfgs.py is the definition and serves CUDA; the tests hold the two together. Row p of each array is problem p.
"""

import math
from functools import partial

import numpy as np

from qsclearn.engine.jit import compiled, inlined
from qsclearn.engine.simd import Pointer, at, past
from qsclearn.engine.workspace import Arrays


@partial(inlined, fastmath={"reassoc", "contract"})  # the sum may be vectorised; NaN and infinity still count
def _dot(first: Pointer, second: Pointer, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += first[i] * second[i]
    return total


@partial(inlined, fastmath={"contract"})
def _add(target: Pointer, weight: float, source: Pointer, size: int) -> None:
    for i in range(size):
        target[i] += weight * source[i]


@compiled
def propose(state: Arrays, oldest: int, longest: float, moved: np.ndarray, weights: np.ndarray) -> None:
    """Each problem's next move, by the two-loop recursion, and at most `longest` of its point's length.

    `weights` is room for a number for each slot of the history.
    """
    points, _, gradients, scales, lengths, moves, changes, products = state
    problems, history, size = moves.shape
    for p in range(problems):
        move, point = at(moved, p), at(points, p)
        for i in range(size):
            move[i] = at(gradients, p)[i]
        for age in range(history):
            slot = (oldest + history - 1 - age) % history
            curvature = at(products, p)[slot * history + slot]
            if curvature:
                weights[slot] = _dot(past(at(moves, p), slot * size), move, size) / curvature
                _add(move, -weights[slot], past(at(changes, p), slot * size), size)
        for i in range(size):
            move[i] *= scales[p]
        for turn in range(history):
            slot = (oldest + turn) % history
            curvature = at(products, p)[slot * history + slot]
            if curvature:
                weight = weights[slot] - _dot(past(at(changes, p), slot * size), move, size) / curvature
                _add(move, weight, past(at(moves, p), slot * size), size)
        length = min(lengths[p], longest * math.sqrt(_dot(point, point, size) / _dot(move, move, size)))
        for i in range(size):
            move[i] = -length * move[i] if math.isfinite(length * move[i]) else 0.0


@compiled
def accept(state: Arrays, slot: int, limits: tuple[float, float], trial: Arrays) -> None:
    """Take each move that lowers the loss enough, and learn its curvature; shorten the others."""
    points, losses, gradients, scales, lengths, moves, changes, products = state
    (decrease, least_curvature), (moved, new_losses, new_gradients) = limits, trial
    problems, history, size = moves.shape
    for p in range(problems):
        move, gradient, new_gradient = at(moved, p), at(gradients, p), at(new_gradients, p)
        kept_move, change = past(at(moves, p), slot * size), past(at(changes, p), slot * size)
        for i in range(size):
            change[i] = new_gradient[i] - gradient[i]
        derivative, curvature = _dot(gradient, move, size), _dot(move, change, size)
        square = _dot(change, change, size)
        loss = new_losses[p] if math.isfinite(new_losses[p] + square) else math.inf
        accepted = loss < losses[p] + decrease * min(derivative, 0.0)
        learned = accepted and curvature > least_curvature * math.sqrt(square * _dot(move, move, size))
        for i in range(size):
            kept_move[i], change[i] = (move[i], change[i]) if learned else (0.0, 0.0)
        for other in range(history):
            product = _dot(change, past(at(moves, p), other * size), size) if learned else 0.0
            at(products, p)[slot * history + other] = 0.0
            at(products, p)[other * history + slot] = product
        if learned:
            scales[p], lengths[p] = curvature / square, 1.0
        elif accepted:
            lengths[p] *= 2
        else:  # to the minimum of the parabola through both losses
            shorter = derivative / (2 * (losses[p] + derivative - loss))
            lengths[p] *= min(shorter, 0.5) if shorter > 0.1 else 0.1
        if accepted:
            losses[p] = loss
            for i in range(size):
                at(points, p)[i] += move[i]
                gradient[i] = new_gradient[i]
