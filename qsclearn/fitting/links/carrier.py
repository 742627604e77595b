"""Finding a wandering carrier phase and a frequency offset, with the known inputs.

The tracked phase only serves least squares. A model is given just the offset and the size of the steps.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qsclearn.fitting.links.levels import frequencies_of
from qsclearn.fitting.links.regression import LEAST_VARIANCE, Part, Response
from qsclearn.records.features import sums_by
from qsclearn.records.symbols import Symbols

_SEARCH_USES = 20_000  # that choose the strongest tap, which needs no precision
_ROUNDS = 2  # of fitting the response and tracking the phase. The first removes most of the interference
_POWER_STEPS = 30  # towards a leading singular vector. A whole SVD for 1,024 inputs takes a second
_HALF_WIDTHS = tuple(sorted({round(2 ** (k / 2)) for k in range(25)}))  # of the tracking window, to 4,096
_LAG_RATIO = 4  # between the lags that refine the offset, so that the phase of each is unambiguous
_COHERENT = 0.5  # of the correlation at lag 1, below which a longer lag adds more noise than precision
_LEARNED_MARGIN = 1.1  # by which learned points must be more coherent than the labels' own
_LEAST_GAIN, _CHANCE_BITS = 0.003, 20  # of tracking on validation: in bits per use, and in the whole part


class Carrier(NamedTuple):
    """A carrier whose phase moves.

    Args:
        train, validation: the parts, with the tracked phase.
        points: [x], complex, of mean 0 and unit power.
        frequency, step: the mean and the deviation of the phase's steps, in radians.
        noise: the deviation of the noise in one dimension, over the signal's amplitude.
        essential: whether most of the signal is lost without tracking.
    """

    train: Part
    validation: Part
    points: np.ndarray
    frequency: float
    step: float
    noise: float
    essential: bool


def complex_samples(part: Part) -> np.ndarray:
    return np.ascontiguousarray(part.samples).view(complex)


def _normalised(points: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    points = points.astype(complex) / (np.abs(points).max() or 1)
    points = points - frequencies @ points
    return points / (math.sqrt(frequencies @ np.abs(points) ** 2) or 1)


def _correlation(products: np.ndarray, positions: np.ndarray, lag: int) -> complex:
    paired = positions[lag:] >= lag
    return complex(np.vdot(products[:-lag][paired], products[lag:][paired]) / max(paired.sum(), 1))


def _differential_points(x: np.ndarray, y: np.ndarray, inputs: int) -> np.ndarray:
    """Points from no labels: the mean of y[t] conj(y[t - 1]) is p[x[t]] conj(p[x[t - 1]]), times a phase."""
    from scipy import sparse

    roots = np.sqrt(np.bincount(x, minlength=inputs) + 1.0)
    scaled = y / roots[x]
    table = sparse.csr_array((scaled[1:] * scaled[:-1].conj(), (x[1:], x[:-1])), (inputs, inputs))
    adjoint, leading = table.conj().T, np.exp(1j * np.arange(inputs) ** 2)
    for _ in range(_POWER_STEPS):
        leading = table @ (adjoint @ leading)
        leading /= np.linalg.norm(leading) or 1
    return leading / roots


def _strongest_tap(
    train: Part, validation: Part, points: np.ndarray | None, lags: range
) -> tuple[np.ndarray, int, int, bool]:
    """The points, lag and column with the steadiest `y conj(point)`, and whether the points are learned."""
    frequencies, positions = frequencies_of(train), validation.symbols.positions()[:_SEARCH_USES]
    x, y = validation.symbols.x[:_SEARCH_USES], complex_samples(validation)[:_SEARCH_USES]
    given = [] if points is None else [points, points.conj()] if points.imag.any() else [points]
    found = []
    for lag in lags:
        for column in range(y.shape[1]):
            options = [(each, False) for each in given]
            if len(given) < 2 < train.symbols.inputs or not given:  # real labels may be mere indices
                sent = np.roll(train.symbols.x[:_SEARCH_USES], lag)
                seen = complex_samples(train)[:_SEARCH_USES]
                options.append((_differential_points(sent, seen[:, column], train.symbols.inputs), True))
            for each, learned in options:
                each = _normalised(each, frequencies)
                coherence = abs(_correlation(y[:, column] * each[np.roll(x, lag)].conj(), positions, 1))
                found.append((coherence / (_LEARNED_MARGIN if learned else 1), (each, lag, column, learned)))
    return max(found, key=lambda pair: pair[0])[1]


def _frequency(products: np.ndarray, symbols: Symbols) -> float:
    """The mean step of the products' phase, from their correlation at ever longer lags."""
    positions, lag = symbols.positions(), _LAG_RATIO
    first = _correlation(products, positions, 1)
    frequency = float(np.angle(first))
    while 2 * lag <= symbols.lengths.max():
        later = _correlation(products, positions, lag)
        if abs(later) <= _COHERENT * abs(first):
            break
        frequency += float(np.angle(later * np.exp(-1j * frequency * lag))) / lag
        lag *= _LAG_RATIO
    return frequency


def _track(
    products: np.ndarray, symbols: Symbols, frequency: float, half_widths: tuple[int, ...] = _HALF_WIDTHS
) -> tuple[np.ndarray, int]:
    """Each use's phase from its neighbours alone, and the window's half-width that predicts it best."""
    uses, ramp = np.arange(len(symbols)), frequency * symbols.positions()
    first, last = (np.repeat(ends, symbols.lengths) for ends in (symbols.offsets[:-1], symbols.offsets[1:]))
    steady = products * np.exp(-1j * ramp)
    sums = np.concatenate([[0], steady.cumsum()])

    def neighbours(half: int) -> np.ndarray:
        return sums[np.minimum(uses + half + 1, last)] - sums[np.maximum(uses - half, first)] - steady

    def agreement(half: int) -> float:
        around = neighbours(half)
        return float(np.vdot(around / (np.abs(around) + LEAST_VARIANCE), steady).real)

    best = max(reversed(half_widths), key=agreement)  # of windows that all cover a shot, the widest
    return np.angle(neighbours(best)) + ramp, best


def find_carrier(train: Part, validation: Part, points: np.ndarray | None, lags: range) -> Carrier | None:
    """The carrier of complex samples, if tracking its phase predicts the validation part better.

    Args:
        train, validation: with one scale for all columns, so that angles are kept.
        points: [x], the labels' values, if they have any.
        lags: where a symbol may show in the samples.
    """
    symbols, y, held_out = train.symbols, complex_samples(train), complex_samples(validation)
    if symbols.inputs == 1 or min(symbols.lengths.max(), validation.symbols.lengths.max()) < 2:
        return None
    points, lag, column, learned = _strongest_tap(train, validation, points, lags)
    products = y[:, column] * points[np.roll(symbols.x, lag)].conj()
    frequency = _frequency(products, symbols)
    phase, half = _track(products, symbols, frequency, _HALF_WIDTHS[::2])
    for _ in range(_ROUNDS + learned):
        steady, sent = y * np.exp(-1j * phase)[:, None], points[symbols.x, None]
        response = Response.fitted(train, sent, steady, lags)
        clean = response.predict(symbols, sent)
        products = (y * clean.conj()).sum(1)
        frequency = _frequency(products, symbols)
        nearby = tuple(each for each in _HALF_WIDTHS if half / 4 <= each <= 4 * half)
        phase, half = _track(products, symbols, frequency, nearby)
        if learned:
            points = _refined(train, points, response, steady - clean)

    def error(prediction: np.ndarray) -> float:
        squares = (np.abs(held_out - prediction) ** 2).sum(1)
        return float(validation.weights @ squares / max(validation.weights.sum(), 1)) + LEAST_VARIANCE

    sent = points[validation.symbols.x, None]
    clean = response.predict(validation.symbols, sent)
    its_phase, _ = _track((held_out * clean.conj()).sum(1), validation.symbols, frequency, (half,))
    tracked, power = error(clean * np.exp(1j * its_phase)[:, None]), error(np.zeros_like(clean))
    still = error(Response.fitted(train, points[symbols.x, None], y, lags).predict(validation.symbols, sent))
    if math.log2(min(still, power) / tracked) < _LEAST_GAIN + _CHANCE_BITS / validation.symbols.uses:
        return None
    noise = math.sqrt(tracked / (2 * y.shape[1] * (power - tracked)))
    # A window of half-width L errs by noise**2 / (2 L) + step**2 L / 6, and the best L was chosen.
    step = math.sqrt(3) * noise / half
    parts = replace(train, phase=phase), replace(validation, phase=its_phase)
    return Carrier(*parts, points, frequency, step, noise, 2 * (power - still) < power - tracked)


def _refined(part: Part, points: np.ndarray, response: Response, residuals: np.ndarray) -> np.ndarray:
    """The points, moved by each symbol's mean residual at the strongest lag."""
    energies, x = (np.abs(response.taps[:, 0]) ** 2).sum(1), part.symbols.x
    strongest = int(energies.argmax())
    errors = residuals @ response.taps[strongest].conj().T / (energies[strongest] + LEAST_VARIANCE)
    sent = np.roll(x, response.lags[strongest])
    sums = sums_by(sent, (errors * part.weights[:, None]).view(float), len(points)).view(complex)[:, 0]
    counts = np.bincount(sent, part.weights, len(points)).clip(1)
    return _normalised(points + sums / counts, frequencies_of(part))
