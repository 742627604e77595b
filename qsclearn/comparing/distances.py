"""Distances between two channels: the diamond norm for one use, and the total variation of several."""

import cvxpy as cp
import numpy as np

Array = np.ndarray
_NEGLIGIBLE = 1e-7
_WORDS = 1 << 16  # of inputs and outputs, that are enumerated
_MOST_USES = 8
_SQUARINGS = 40  # the steady state is that after 2**40 steps


def diamond(difference: Array) -> float:
    """||N - M||, from 0 to 2, for Choi matrices [y, d*d, d*d] that differ by so much. The output y is seen.

    It is twice the least ||sum_y tr_out Z[y]|| with Z[y] >= 0 and Z[y] >= difference[y]: Watrous's
    semidefinite program for two maps that keep the trace.
    """
    size = round(difference.shape[-1] ** 0.5)
    scale = float(np.abs(np.linalg.eigvalsh(difference)).sum())  # the Choi matrices' trace norm is no less
    if scale < _NEGLIGIBLE or size == 1:
        return scale
    blocks = [block / scale for block in difference if block.any()]
    above = [cp.Variable(block.shape, hermitian=True) for block in blocks]
    largest = cp.Variable()
    constraints = [each >> 0 for each in above]
    constraints += [each >> (block + block.conj().T) / 2 for each, block in zip(above, blocks, strict=True)]
    traced = sum(each[level::size, level::size] for each in above for level in range(size))
    constraints.append(largest * np.eye(size) >> traced)
    problem = cp.Problem(cp.Minimize(largest), constraints)
    problem.solve(solver=cp.SCS, eps=1e-6)
    return min(2 * scale * float(problem.value), 2.0)


def steady_state(tensor: Array, start: Array, readout: Array) -> Array:
    """Where uniform inputs take the memory from `start`, on average over a long time."""
    step = (np.eye(len(start)) + tensor.sum(1).mean(0)) / 2  # lazy, so that a periodic memory settles too
    for _ in range(_SQUARINGS):
        step = step @ step
        step /= readout @ step @ start
    return step @ start


def enumerated_uses(inputs: int, outputs: int) -> int:
    return max(uses for uses in range(1, _MOST_USES + 1) if uses == 1 or (inputs * outputs) ** uses <= _WORDS)


def word_chances(tensor: Array, start: Array, readout: Array, uses: int) -> Array:
    """The chance of every word of so many inputs and outputs, if the inputs are uniform."""
    matrices, states = tensor.reshape(-1, len(start), len(start)) / len(tensor), start[:, None]
    for _ in range(uses - 1):
        states = np.hstack(list(matrices @ states))
    return (readout @ matrices @ states).ravel()
