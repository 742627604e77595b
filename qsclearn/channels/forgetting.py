"""How fast a channel's memory forgets its initial state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from qsclearn.channels.base import Channel
from qsclearn.channels.sources import as_source

_MARGIN = 1e-9
_WORK = 3e8  # multiplications spent on products of the maps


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
        sizes = np.abs(self.eigenvalues)
        with np.errstate(divide="ignore"):
            return np.where(sizes > 1 - _MARGIN, np.inf, -1 / np.log(sizes))

    @property
    def warning(self) -> str | None:
        if self.indecomposable:
            return None
        if self.indecomposable is None:
            cause = "It could be neither proved nor refuted that the memory forgets under all inputs"
        else:
            cause = "The channel is not indecomposable: under some inputs its memory never forgets"
        return f"{cause}, so the rate may depend on the initial state."


def _radius_bounds(maps: np.ndarray) -> tuple[float, float]:
    """Bounds on the joint spectral radius, from all products up to the length that the budget allows."""
    from scipy.linalg import solve_discrete_lyapunov

    lower = float(np.abs(np.linalg.eigvals(maps)).max())
    if len(maps) == 1:
        return lower, lower
    # Any norm gives an upper bound; the one in which the mean map contracts is often much tighter.
    mean = maps.mean(0)
    shrink = np.abs(np.linalg.eigvals(mean)).max() + 0.01
    gram = solve_discrete_lyapunov(mean.T / shrink, np.eye(len(mean)))
    change = np.linalg.cholesky(gram).T if np.linalg.cond(gram) < 1e8 else np.eye(len(mean))
    back = np.linalg.inv(change)
    upper, words, length = 1.0, maps, 1
    while True:
        norm = min(np.linalg.norm(w, 2, (1, 2)).max() for w in (words, change @ words @ back))
        upper = min(upper, float(norm) ** (1 / length))
        # A product that is nilpotent but for round-off has eigenvalues far above the round-off.
        lower = min(upper, max(lower, float(np.abs(np.linalg.eigvals(words)).max()) ** (1 / length)))
        if upper - lower < 1e-6 or len(words) * len(maps) * (len(mean) + 30) ** 3 > _WORK:
            return lower, upper
        words, length = (maps[:, None] @ words).reshape(-1, *mean.shape), length + 1


def forgetting(channel: Channel, input_law: Any = None) -> Forgetting:
    """Test whether the channel is indecomposable, which makes its rate independent of the initial state.

    >>> from qsclearn import example
    >>> found = forgetting(example("gilbert-elliott", good_to_bad=0.1, bad_to_good=0.2))
    >>> found.indecomposable, round(found.upper, 6)
    (True, 0.7)
    """
    source = as_source(channel.source if input_law is None else input_law, channel.inputs)
    with torch.no_grad():
        tensor, _, readout = (part.cpu().numpy() for part in channel._transfer())
    if len(readout) == 1:
        return Forgetting(0.0, 0.0, np.zeros(0, complex))
    steps = tensor.sum(1)
    traceless = np.linalg.svd(readout[None])[2][1:]  # differences of states live here
    maps = traceless @ steps @ traceless.T
    _, different = np.unique(maps.round(13) + 0.0, axis=0, return_index=True)
    lower, upper = _radius_bounds(maps[different])
    if channel.kind == "classical":  # Dobrushin's coefficient is a norm too
        overlap = min(np.minimum(step[:, :, None], step[:, None, :]).sum(0).min() for step in steps)
        upper = max(lower, min(upper, 1 - float(overlap)))
    frequencies = source.law.sum(1) @ source.initial_state
    eigenvalues = np.linalg.eigvals(np.tensordot(frequencies, maps, 1)).astype(complex)
    return Forgetting(lower, upper, eigenvalues[np.argsort(-np.abs(eigenvalues), kind="stable")])
