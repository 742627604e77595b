"""How fast a channel's memory forgets its initial state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from qsclearn.channels.base import Channel, source_of
from qsclearn.channels.sources import stationary
from qsclearn.errors import InputError

_MARGIN = 1e-9
_WORK = 3e8  # multiplications spent on products of the maps, and ten times as many on plain matrix products


def time_scales(eigenvalues: np.ndarray) -> np.ndarray:
    sizes = np.abs(eigenvalues)
    with np.errstate(divide="ignore"):
        return np.where(sizes > 1 - _MARGIN, np.inf, -1 / np.log(sizes))


@dataclass(frozen=True)
class Forgetting:
    """Two initial states draw together like r**n, and under the worst inputs `lower` <= r <= `upper`.

    That much is proved, up to round-off. `eigenvalues` belong to the map averaged over the inputs, slowest
    first and without the trace's own 1: they only suggest how fast typical inputs forget.
    """

    lower: float
    upper: float
    eigenvalues: np.ndarray

    @property
    def indecomposable(self) -> bool | None:
        """True or False where the bounds prove it, else None."""
        return True if self.upper < 1 - _MARGIN else False if self.lower > 1 - _MARGIN else None

    @property
    def time_scales(self) -> np.ndarray:
        """The uses in which each mode of the averaged map decays by a factor e."""
        return time_scales(self.eigenvalues)

    @property
    def warning(self) -> str | None:
        if self.indecomposable:
            return None
        if self.indecomposable is None:
            cause = "It could be neither proved nor refuted that the memory forgets under all inputs"
        else:
            cause = "The channel is not indecomposable: under some inputs its memory never forgets"
        return f"{cause}, so the rate may depend on the initial state."


def _radius(matrices: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrices)).max())


def _rounds(maps: np.ndarray) -> range:
    """The lengths 1, 2, ... that a recursion over all the maps can afford."""
    return range(1, 1 + min(64, int(10 * _WORK / (len(maps) * (maps.shape[-1] + 30) ** 3))))


def _coupling_bound(steps: np.ndarray) -> float:
    """For a classical memory: the chance that two copies have not met, under the worst inputs."""
    from scipy.spatial.distance import pdist

    best = max(float(pdist(step.T, "cityblock").max()) / 2 for step in steps)  # Dobrushin's coefficient
    apart = different = 1 - np.eye(steps.shape[-1])
    for length in _rounds(steps):
        apart = (steps.swapaxes(1, 2) @ apart @ steps).max(0) * different
        best = min(best, float(apart.max()) ** (1 / length))
    return best


def _reset_bound(choi: np.ndarray, size: int) -> float:
    """For a quantum memory: 1 less the share of each use that resets it to the mixed state (Doeblin)."""
    return 1 - size * max(float(np.linalg.eigvalsh(choi.sum(1)).min()), 0.0)


def _squares_bound(maps: np.ndarray) -> float:
    """From the sum of P' P over all products P of a length. It finds a memory that ends after a few uses."""
    best, gram = 1.0, np.eye(maps.shape[-1])
    for length in _rounds(maps):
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


def _radius_bounds(maps: np.ndarray, upper: float) -> tuple[float, float]:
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


def forgetting(channel: Channel, input_law: Any = None) -> Forgetting:
    """Test whether the channel is indecomposable, which makes its rate independent of the initial state.

    >>> from qsclearn import example
    >>> found = forgetting(example("gilbert-elliott", good_to_bad=0.1, bad_to_good=0.2))
    >>> found.indecomposable, round(found.upper, 6)
    (True, 0.7)
    """
    source = source_of(channel, input_law)
    with torch.no_grad():
        tensor, _, readout = (part.cpu().numpy() for part in channel._transfer())
    if len(readout) == 1:
        return Forgetting(0.0, 0.0, np.zeros(0, complex))
    if not np.isfinite(tensor).all():
        raise InputError("The channel's parameters hold NaN or infinity. Fit it again, or load another.")
    steps = tensor.sum(1)
    traceless = np.linalg.svd(readout[None])[2][1:]  # differences of states live here
    maps = traceless @ steps @ traceless.T
    changes = (maps - maps[0]).round(12) + 0.0  # adding 0 makes -0.0 the same bytes as 0.0
    different = list({change.tobytes(): x for x, change in enumerate(changes)}.values())
    if channel.kind == "classical":
        upper = _coupling_bound(steps[different])
    else:
        upper = _reset_bound(channel._arrays()["choi"][different], channel.size)
    lower, upper = _radius_bounds(maps[different], min(upper, _squares_bound(maps[different])))
    frequencies = source.law.sum(1) @ stationary(source.law.sum(0), source.initial_state)
    eigenvalues = np.linalg.eigvals(np.tensordot(frequencies, maps, 1)).astype(complex)
    eigenvalues *= np.minimum(1, upper / np.abs(eigenvalues).clip(1e-300))  # any excess is round-off
    return Forgetting(lower, upper, eigenvalues[np.argsort(-np.abs(eigenvalues), kind="stable")])
