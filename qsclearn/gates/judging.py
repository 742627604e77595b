"""Whether a gate set describes its circuits, and whether the circuits fix it."""

import numpy as np

from qsclearn.gates.circuits import Circuits
from qsclearn.gates.gateset import GateSet, free_parameters
from qsclearn.gates.likelihood import Prediction
from qsclearn.gates.scoring import Quadratic
from qsclearn.rates.deviance import Deviance, shot_noise

_DRAWS = 100_000  # simulated circuits, for the deviance that shot noise gives
_FILES = 30, 1000  # the least and the most simulated files that they make up
_LOOSE = 0.25  # a combination of matrix entries whose standard error is larger is not fixed
_CERTAIN, _NEARLY_ALL = 0.75, 0.9  # an outcome's frequency, and a share of the short circuits


def deviance_of(gateset: GateSet, circuits: Circuits, rng: np.random.Generator) -> Deviance:
    """The deviance of the circuits that were fitted, beside what shot noise alone would give."""
    prediction = Prediction(gateset.matrices(), circuits)
    chances = prediction.probabilities / prediction.probabilities.sum(1, keepdims=True)
    shots = np.ceil(circuits.shots[:, 0]).astype(np.int64)
    files = int(np.clip(_DRAWS // len(circuits), *_FILES))
    noise, variance = shot_noise(shots, chances, files, rng)
    # Fitting removes one unit for each direction that the data set, and less where positivity sets it.
    model = Quadratic(gateset, prediction)
    hessian = model.fisher + model.curvature
    hessian += (1 + 1e-13 * hessian.diagonal().max()) * np.eye(len(hessian))
    fitted = np.linalg.solve(hessian, model.fisher).trace()
    left = max(1 - fitted / circuits.freedom, 1 / circuits.freedom)
    return Deviance(prediction.deviances(), left * noise, float(np.sqrt(left * variance + 1)))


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
