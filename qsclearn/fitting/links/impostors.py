"""What a tracker of the phase follows, though it is no carrier: a hidden state, or a sampling clock."""

from dataclasses import replace

import numpy as np

from qsclearn.fitting.links.carrier import Carrier, complex_samples
from qsclearn.fitting.links.regression import Response

_FEW_ANGLES, _CLUSTER_ROUNDS = (2, 3, 4), 10
_SLOW = 1.0  # radians per use. A faster carrier may itself visit only a few angles
_ON_A_LINE = 0.9  # of the points' power
_RESHAPED = 0.1  # of what tracking gains. A drifting clock gives 0.2 or more, and a carrier 0.03 or less


def _prediction(carrier: Carrier, samples: np.ndarray, uses: np.ndarray, lags: range) -> np.ndarray:
    """Of these complex samples of the training part, by the response that fits the given `uses`."""
    part, sent = carrier.train, carrier.points[carrier.train.symbols.x, None]
    return Response.fitted(replace(part, usable=uses), sent, samples, lags).predict(part.symbols, sent)


def _turns(carrier: Carrier) -> np.ndarray:
    assert carrier.train.phase is not None
    return np.exp(1j * carrier.train.phase)


def _nearest_of_few(turns: np.ndarray, count: int) -> np.ndarray:
    """Each of these points on the unit circle, moved to the nearest of `count` that k-means finds."""
    few = np.exp(1j * (np.angle((turns**count).sum()) + 2 * np.pi * np.arange(count)) / count)
    for _ in range(_CLUSTER_ROUNDS):
        nearest = (turns[:, None] * few.conj()).real.argmax(1)
        few = np.exp(1j * np.angle([turns[nearest == each].sum() for each in range(count)]))
    return few[nearest]


def is_hidden_state(carrier: Carrier, lags: range) -> bool:
    """Whether the phase jumps among a few angles: the nearest of them predicts better than it does."""
    if abs(carrier.frequency) > _SLOW:
        return False
    part, turns = carrier.train, _turns(carrier)
    samples = complex_samples(part)
    clean = _prediction(carrier, samples / turns[:, None], part.usable, lags)
    products = (samples * clean.conj()).sum(1) * part.weights
    tracked = np.vdot(turns, products).real
    return any(np.vdot(_nearest_of_few(turns, count), products).real > tracked for count in _FEW_ANGLES)


def is_clock(carrier: Carrier, lags: range) -> bool:
    """Whether two real columns are samples of one real signal, whose timing drifts.

    That moves the pulse from one column to the other, as a turn would. But it also changes the shape of the
    response, which a carrier turns as a whole.
    """
    if abs((carrier.points**2).sum()) < _ON_A_LINE * (np.abs(carrier.points) ** 2).sum():
        return False
    part, turns = carrier.train, _turns(carrier)
    samples = complex_samples(part)
    steady = samples / turns[:, None]

    def squares(samples: np.ndarray, uses: np.ndarray) -> float:
        errors = samples - _prediction(carrier, samples, uses, lags)
        return float((part.weights * uses) @ (np.abs(errors) ** 2).sum(1))

    still, tracked = squares(samples, part.usable), squares(steady, part.usable)
    ahead = (turns * turns.sum().conj()).imag > 0
    reshaped = squares(steady, part.usable & ahead) + squares(steady, part.usable & ~ahead)
    chance = 2 * tracked * len(lags) / max(part.weights.sum(), 1)
    return tracked - reshaped - chance > _RESHAPED * abs(still - tracked)
