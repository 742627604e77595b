"""The two halves of an L-BFGS step, compiled for the CPU.

In torch they are sixty small operations, which take longer than a small model's likelihood. The version in
lbfgs.py is the definition and serves CUDA; the tests hold the two together. Row p of each array is problem p.
"""

import math

import numba
import numpy as np

from qsclearn.engine.jit import compiled

Arrays = tuple[np.ndarray, ...]


@numba.njit(fastmath={"reassoc", "contract"})  # the sum may be vectorised; NaN and infinity still count
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@numba.njit(fastmath={"contract"})
def _add(target: np.ndarray, weight: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += weight * source[i]


@compiled
def propose(state: Arrays, oldest: int, longest: float, moved: np.ndarray) -> None:
    """Each problem's next move, by the two-loop recursion, and at most `longest` of its point's length."""
    points, _, gradients, scales, lengths, moves, changes, products = state
    history = moves.shape[1]
    weights = np.zeros(history)
    for p in range(len(points)):
        move = moved[p]
        for i in range(len(move)):
            move[i] = gradients[p, i]
        for age in range(history):
            slot = (oldest + history - 1 - age) % history
            if products[p, slot, slot]:
                weights[slot] = _dot(moves[p, slot], move) / products[p, slot, slot]
                _add(move, -weights[slot], changes[p, slot])
        for i in range(len(move)):
            move[i] *= scales[p]
        for turn in range(history):
            slot = (oldest + turn) % history
            if products[p, slot, slot]:
                weight = weights[slot] - _dot(changes[p, slot], move) / products[p, slot, slot]
                _add(move, weight, moves[p, slot])
        length = min(lengths[p], longest * math.sqrt(_dot(points[p], points[p]) / _dot(move, move)))
        for i in range(len(move)):
            move[i] = -length * move[i] if math.isfinite(length * move[i]) else 0.0


@compiled
def accept(state: Arrays, slot: int, limits: tuple[float, float], trial: Arrays) -> None:
    """Take each move that lowers the loss enough, and learn its curvature; shorten the others."""
    points, losses, gradients, scales, lengths, moves, changes, products = state
    (decrease, least_curvature), (moved, new_losses, new_gradients) = limits, trial
    for p in range(len(points)):
        move, change, loss = moved[p], changes[p, slot], new_losses[p]
        for i in range(len(move)):
            change[i] = new_gradients[p, i] - gradients[p, i]
        derivative, curvature, square = _dot(gradients[p], move), _dot(move, change), _dot(change, change)
        loss = loss if math.isfinite(loss + square) else math.inf
        accepted = loss < losses[p] + decrease * min(derivative, 0.0)
        learned = accepted and curvature > least_curvature * math.sqrt(square * _dot(move, move))
        for i in range(len(move)):
            moves[p, slot, i], change[i] = (move[i], change[i]) if learned else (0.0, 0.0)
        for other in range(moves.shape[1]):
            products[p, slot, other] = 0.0
            products[p, other, slot] = _dot(change, moves[p, other]) if learned else 0.0
        if learned:
            scales[p], lengths[p] = curvature / square, 1.0
        elif accepted:
            lengths[p] *= 2
        else:  # to the minimum of the parabola through both losses
            shorter = derivative / (2 * (losses[p] + derivative - loss))
            lengths[p] *= min(shorter, 0.5) if shorter > 0.1 else 0.1
        if accepted:
            losses[p] = loss
            for i in range(len(move)):
                points[p, i] += move[i]
                gradients[p, i] = new_gradients[p, i]
