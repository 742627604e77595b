"""Whether a gate set describes its circuits, and whether the circuits fix it."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from qsclearn.gates.circuits import Circuits
from qsclearn.gates.gateset import GateSet, free_parameters
from qsclearn.gates.likelihood import Prediction, deviances
from qsclearn.gates.scoring import Quadratic

_DRAWS = 100_000  # simulated circuits, for the deviance that shot noise gives
_FILES = 30, 1000  # the least and the most simulated files that they make up
_FALSE_ALARM = 1e-3
_NEGLIGIBLE = 1.05  # times the expected deviance
_LOOSE = 0.25  # a combination of matrix entries whose standard error is larger is not fixed
_CERTAIN, _NEARLY_ALL = 0.75, 0.9  # an outcome's frequency, and a share of the short circuits


class Deviance(NamedTuple):
    """The deviance of the circuits that were fitted, beside what shot noise alone would give.

    Attributes:
        each, noise: [circuit], its deviance and the mean of that if the model is right.
        spread: the standard deviation of the sum, if the model is right.
    """

    each: np.ndarray
    noise: np.ndarray
    spread: float

    @property
    def total(self) -> float:
        return float(self.each.sum())

    @property
    def expected(self) -> float:
        return float(self.noise.sum())

    @property
    def sigmas(self) -> float:
        return (self.total - self.expected) / self.spread

    @property
    def is_misfit(self) -> bool:
        """By the scaled chi-square law of the same mean and spread."""
        scale = self.spread**2 / (2 * self.expected)
        chance = chdtrc(self.expected / scale, self.total / scale)
        return bool(chance < _FALSE_ALARM and self.total > _NEGLIGIBLE * self.expected)


def deviance_of(gateset: GateSet, circuits: Circuits, rng: np.random.Generator) -> Deviance:
    """Shot noise is simulated: where an outcome is rare, its deviance is far from a chi-square."""
    prediction = Prediction(gateset.matrices(), circuits)
    chances = prediction.probabilities / prediction.probabilities.sum(1, keepdims=True)
    shots = np.ceil(circuits.shots[:, 0]).astype(np.int64)
    files = np.clip(_DRAWS // len(circuits), *_FILES)
    drawn = deviances(rng.multinomial(shots, chances, (files, len(shots))), chances)
    # Fitting removes one unit for each direction that the data set, and less where positivity sets it.
    model = Quadratic(gateset, prediction)
    hessian = model.fisher + model.curvature
    hessian += (1 + 1e-13 * hessian.diagonal().max()) * np.eye(len(hessian))
    fitted = np.linalg.solve(hessian, model.fisher).trace()
    noise = drawn.mean(0) + 1 / drawn.size  # never quite zero
    left = max(1 - fitted / circuits.freedom, 1 / circuits.freedom)
    return Deviance(prediction.deviances(), left * noise, float(np.sqrt(left * drawn.var(0).sum() + 1)))


def _is_benchmarking(circuits: Circuits) -> bool:
    """Whether nearly all of the shortest quarter of the circuits have an almost certain outcome."""
    short = circuits[circuits.lengths <= np.quantile(circuits.lengths, 0.25)]
    return bool(np.mean(short.frequencies.max(1) > _CERTAIN) > _NEARLY_ALL)


def _unfixed(gateset: GateSet, circuits: Circuits) -> int:
    """How many of the gate set's free parameters the circuits leave open, by the Fisher information."""
    prediction = Prediction(gateset.matrices(), circuits)
    slopes = prediction.slopes(Quadratic(gateset, prediction).whitening).reshape(circuits.freedom, -1)
    # Keep the changes that preserve the trace. Those of the gauge have no information.
    gates, start, effects = prediction.matrices
    side, trace = len(start), np.eye(gateset.size).ravel()
    traceless = np.eye(side) - np.outer(trace, trace) / gateset.size
    by_gates, by_start, by_effects = np.split(slopes, [gates.size, gates.size + side], 1)
    parts = traceless @ by_gates.reshape(-1, side, side), by_start @ traceless, by_effects
    slopes = np.hstack([part.reshape(len(slopes), -1) for part in parts])
    fixed = np.count_nonzero(np.linalg.svd(slopes, compute_uv=False) > 1 / _LOOSE)
    return max(free_parameters(len(gates), len(effects), gateset.size) - int(fixed), 0)


def doubt(gateset: GateSet, circuits: Circuits) -> str | None:
    """Why the circuits can't fix the gates, if so."""
    if _is_benchmarking(circuits):
        return (
            "nearly every short circuit has an almost certain outcome, as in randomised benchmarking. Such "
            "circuits show how fast errors add up, but hardly which errors they are"
        )
    unfixed = _unfixed(gateset, circuits)
    total = free_parameters(len(circuits.gates), len(circuits.outcomes), gateset.size)
    return f"the circuits leave {unfixed:,} of the {total:,} parameters open" if unfixed else None
