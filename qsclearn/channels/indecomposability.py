"""How fast a channel's memory forgets its initial state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsclearn.channels.contraction import radius_bounds, squares_bound
from qsclearn.errors import InputError

_MARGIN = 1e-9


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
        """What `rate` says unless the channel is proved indecomposable."""
        if self.indecomposable:
            return None
        if self.indecomposable is None:
            cause = "It could be neither proved nor refuted that the memory forgets under all inputs"
        else:
            cause = "The channel is not indecomposable: under some inputs its memory never forgets"
        return f"{cause}, so the rate may depend on the initial state."

    def to_dict(self) -> dict[str, Any]:
        """What is proved, for JSON."""
        factor = [float(self.lower), float(self.upper)]
        return {"indecomposable": self.indecomposable, "forgetting_factor": factor}


def forgetting_of(
    tensor: np.ndarray, readout: np.ndarray, frequencies: np.ndarray, bound: Callable[[list[int]], float]
) -> Forgetting:
    """For transfer matrices [x, y, D, D]. `bound(inputs)` is the model's own bound on r for some inputs."""
    if len(readout) == 1:
        return Forgetting(0.0, 0.0, np.zeros(0, complex))
    if not np.isfinite(tensor).all():
        raise InputError("The channel's parameters hold NaN or infinity. Fit it again, or load another.")
    steps = tensor.sum(1)
    traceless = np.linalg.svd(readout[None])[2][1:]  # differences of states live here
    maps = traceless @ steps @ traceless.T
    changes = (maps - maps[0]).round(12) + 0.0  # adding 0 makes -0.0 the same bytes as 0.0
    different = list({change.tobytes(): x for x, change in enumerate(changes)}.values())
    upper = min(bound(different), squares_bound(maps[different]))
    lower, upper = radius_bounds(maps[different], upper)
    eigenvalues = np.linalg.eigvals(np.tensordot(frequencies, maps, 1)).astype(complex)
    eigenvalues *= np.minimum(1, upper / np.abs(eigenvalues).clip(1e-300))  # any excess is round-off
    return Forgetting(lower, upper, eigenvalues[np.argsort(-np.abs(eigenvalues), kind="stable")])
