"""Bounds on the factor by which a use shrinks the distance between two states of a memory."""

import numpy as np

_WORK = 3e8  # multiplications spent on products of the maps, and ten times as many on plain matrix products


def _radius(matrices: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrices)).max())


def _lengths(maps: np.ndarray) -> range:
    """The lengths 1, 2, ... that a recursion over all the maps can afford."""
    return range(1, 1 + min(64, int(10 * _WORK / (len(maps) * (maps.shape[-1] + 30) ** 3))))


def coupling_bound(steps: np.ndarray) -> float:
    """For a classical memory: the chance that two copies have not met, under the worst inputs."""
    from scipy.spatial.distance import pdist

    best = max(float(pdist(step.T, "cityblock").max()) / 2 for step in steps)  # Dobrushin's coefficient
    apart = different = 1 - np.eye(steps.shape[-1])
    for length in _lengths(steps):
        apart = (steps.swapaxes(1, 2) @ apart @ steps).max(0) * different
        best = min(best, float(apart.max()) ** (1 / length))
    return best


def reset_bound(choi: np.ndarray, size: int) -> float:
    """For a quantum memory: 1 less the probability that a use resets it to the mixed state (Doeblin)."""
    return 1 - size * max(float(np.linalg.eigvalsh(choi.sum(1)).min()), 0.0)


def squares_bound(maps: np.ndarray) -> float:
    """From the sum of P' P over all products P of a length. It finds a memory that ends after a few uses."""
    best, gram = 1.0, np.eye(maps.shape[-1])
    for length in _lengths(maps):
        gram = (maps.swapaxes(1, 2) @ gram @ maps).sum(0)
        best = min(best, abs(float(gram.trace())) ** (0.5 / length))
        if gram.trace() < 1e-10:  # further on, round-off would decide
            break
    return best


def _contracting_basis(step: np.ndarray) -> np.ndarray:
    """Coordinates in which the norm of `step` is near its spectral radius, if they are well conditioned."""
    gram, power = np.eye(len(step)), step / (_radius(step) + 0.01)
    for _ in range(10):
        longer = gram + power.T @ gram @ power
        if longer.trace() > 1e8:
            break
        gram, power = longer, power @ power
    return np.linalg.cholesky(gram).T


def radius_bounds(maps: np.ndarray, upper: float) -> tuple[float, float]:
    """Bounds on the joint spectral radius, from all products up to the length that the budget allows."""
    affordable = max(2, int(_WORK / (maps.shape[-1] + 30) ** 3))
    if len(maps) == 1 or len(maps) > affordable:
        # A product that is nilpotent but for round-off has eigenvalues far above the round-off.
        lower = min(upper, _radius(maps[:affordable]))
        return lower, lower if len(maps) == 1 else upper
    # Any norm gives an upper bound; the one in which the mean map contracts is often much tighter.
    change = _contracting_basis(maps.mean(0))
    back = np.linalg.inv(change)
    lower, words, length = 0.0, maps, 1
    while True:
        norm = min(np.linalg.norm(w, 2, (1, 2)).max() for w in (words, change @ words @ back))
        upper = min(upper, float(norm) ** (1 / length))
        lower = min(upper, max(lower, _radius(words) ** (1 / length)))
        if upper - lower < 1e-6 * (1 - upper) + 1e-12 or len(words) * len(maps) > affordable:
            return lower, upper
        words, length = (maps[:, None] @ words).reshape(-1, *change.shape), length + 1
