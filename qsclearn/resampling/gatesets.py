"""Refits of a gate set, to counts that it draws for the file's own circuits."""

from dataclasses import replace

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.errors import InputError
from qsclearn.gates.gateset import GateSet
from qsclearn.gates.result import GateFit
from qsclearn.gates.scoring import improve

_STEPS, _NEGLIGIBLE_DEVIANCE = 200, 0.02  # one standard error is a deviance of 1
_NOISE = 0.01  # over the longest string: a zero column of a factor never gets a gradient


def _factor(matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(values.clip(0))[..., None, :]


def gateset_of(channel: Channel) -> GateSet:
    """The inverse of `GateSet.channel`."""
    arrays, size = channel.arrays(), channel.size
    choi, start = arrays["choi"], arrays["initial_state"]
    effects = np.einsum("yiaja->yij", choi[-1, :-1].reshape(-1, size, size, size, size))
    return GateSet.of_factors(_factor(choi[:-1, -1:]), _factor(start[None, None]), _factor(effects[None]))


class GateRefits:
    def __init__(self, result: GateFit) -> None:
        if result.doubt is not None:
            raise InputError(
                f"The data can't fix the gates: {result.doubt}. Refits would stay near one of many models "
                "that fit alike, and give too small an error."
            )
        self.circuits, self.metadata = result.circuits, replace(result.channel.metadata, cautions=())
        self.chances = result.probabilities / result.probabilities.sum(1, keepdims=True)
        noise = _NOISE / max(self.circuits.lengths.max(), 1 / _NOISE)
        self.start = gateset_of(result.channel).mixed(noise, noise)

    def refit(self, rng: np.random.Generator) -> tuple[Channel, bool]:
        """A refit, and whether it converged."""
        counts = rng.multinomial(self.circuits.shots[:, 0].round().astype(np.int64), self.chances)
        circuits = replace(self.circuits, counts=counts.astype(float))
        found = improve(self.start, circuits, _STEPS, _NEGLIGIBLE_DEVIANCE)
        channel = found.gateset.channel(circuits.gates, circuits.outcomes)
        channel.metadata = self.metadata
        return channel, found.converged
