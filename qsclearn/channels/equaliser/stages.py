"""From the samples to an estimate of each input. Only inputs before use t enter the estimate at t."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qsclearn.channels.equaliser.states import Chain
from qsclearn.channels.equaliser.tracking import followed
from qsclearn.channels.equaliser.warping import NO_WARP, warped
from qsclearn.errors import InputError
from qsclearn.records.symbols import Symbols

_LIMIT = 10.0  # deviations from the centre, past which a sample counts as missing
_CHUNK = 1 << 16  # uses whose matrices are held at once
_FORGOTTEN = 30  # times its memory, after which nothing of a use is left in the tracker
_TINY = 1e-9


class Stages(NamedTuple):
    """The numbers of an equaliser of S streams, each with X inputs, and C real numbers a use.

        s_t = exp(-i frequency t) (y_t - centre) / scale
        z_t = sum_j s[t + lead - j] @ taps[j]
        z_t = [points[x_t], 1] @ G_t + noise,       which gives each stream's estimate m_t by least squares
        m'_t = m_t + sum_k feedback[k] (points[x] - m)[t - 1 - k]

    s is 0 where it is missing, or beyond 10. A point at the distance d from the unbiased estimate, whose
    variance is v, has the metric exp(-d**2 / (spread v)) + tail.

    These are also the keys of the model file, in which a complex array has a last axis for its two parts.
    The `states` are `state_gains`, `state_variances` and `state_moves` there. For complex continuous inputs,
    the `input_cuts` of its `meta` divide both axes.

    Args:
        points: complex [X], of mean 0 and power 1.
        taps: complex [tap, C, M].
        gains: complex [S + 1, M], the mean of G.
        noise: complex [M, M], its covariance.
        moving: how many of G's first rows are followed from earlier uses: 0, S or S + 1.
        memory: those rows are a line through the earlier uses, which have the weights exp(-age / memory).
        feedback: complex [lag, S], perhaps of no lags.
        register: complex [lag], perhaps of no lags. With any, z_t also holds sum_k register[k]
            points[x[t - 1 - k]], and a trellis takes the place of m. Then S and M are 1.
        remaining: [S], the share of m's squared error that m' has.
        spread, tail: the metric's factor on the variances, and its floor.
        freedom: how many real numbers were fitted.
        units: complex [2] for continuous inputs, and else empty. (value - units[0]) / units[1] then takes the
            place of points[x], and the points are the means of the levels, which only serve decoding.
        bent: whether it was fitted to a PRBS on a nonlinear link.
        frequency: a carrier's offset in radians a use. It turns the columns in pairs, and needs a moving G.
        warp: complex [3, knot] if continuous inputs then pass the nonlinearity `warped`, and else empty.
        states: hidden ones, which change the estimates' gain and variance.
    """

    points: np.ndarray
    centre: np.ndarray
    scale: float
    taps: np.ndarray
    lead: int
    gains: np.ndarray
    noise: np.ndarray
    moving: int
    memory: float
    feedback: np.ndarray
    register: np.ndarray
    remaining: np.ndarray
    spread: float
    tail: float
    freedom: int
    units: np.ndarray = np.zeros(0, complex)
    bent: bool = False
    frequency: float = 0.0
    warp: np.ndarray = NO_WARP
    states: Chain = Chain()

    @property
    def is_continuous(self) -> bool:
        return len(self.units) > 0

    @property
    def axes(self) -> int:
        """The real numbers in an input."""
        return 2 if self.points.imag.any() else 1

    @property
    def feeds_back(self) -> bool:
        return bool(self.moving or len(self.feedback))

    def sent(self, symbols: Symbols) -> np.ndarray:
        """The inputs as points, [use, S]."""
        if self.is_continuous and symbols.values is not None:
            return warped((symbols.values - self.units[0]) / self.units[1], self.warp)
        return self.points[symbols.all_inputs()]


def standardised(samples: np.ndarray, centre: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """s as [use, C], and where it is usable. It is 0 at a NaN or an outlier."""
    with np.errstate(over="ignore"):
        signal = (samples - centre) / scale
    usable = (np.abs(signal) <= _LIMIT).all(1)
    return np.where(usable[:, None], signal, 0), usable


def turned_back(signal: np.ndarray, frequency: float, times: np.ndarray) -> np.ndarray:
    """`signal` [use, C] without the carrier's offset, at these places [use] in its sequence."""
    if not frequency:
        return signal
    return (np.ascontiguousarray(signal).view(complex) * np.exp(-1j * frequency * times[:, None])).view(float)


def sequences(symbols: Symbols) -> Iterator[Symbols]:
    return (symbols.between(start, stop) for start, stop in pairwise(symbols.offsets.tolist()))


def filtered(stages: Stages, symbols: Symbols) -> tuple[np.ndarray, np.ndarray]:
    """z as [use, M], and the variance [use] that it gains by the samples which it lacks."""
    nothing = np.zeros((0, stages.taps.shape[2]), complex), np.zeros(0)
    z, damage = zip(nothing, *(_through_taps(stages, each) for each in sequences(symbols)), strict=True)
    return np.concatenate(z), np.concatenate(damage)


def _through_taps(stages: Stages, symbols: Symbols) -> tuple[np.ndarray, np.ndarray]:
    from scipy.signal import oaconvolve

    taps, samples = stages.taps, symbols.observed()
    if symbols.before is not None:
        samples = np.concatenate([symbols.before[-len(taps) :], samples])
    signal, usable = standardised(samples, stages.centre, stages.scale)
    signal = turned_back(signal, stages.frequency, np.arange(len(symbols) - len(signal), len(symbols)))
    own = slice(len(signal) - len(symbols) + stages.lead, len(signal) + stages.lead)
    z = sum(oaconvolve(column[:, None], taps[:, index], axes=0) for index, column in enumerate(signal.T))
    energies = (np.abs(taps) ** 2).sum(1).mean(1)
    read = oaconvolve(usable.astype(float), energies)[own] / (energies.sum() + _TINY**2)
    # The signal shrinks too, so a window that has no samples at all says nothing.
    return np.asarray(z)[own], energies.sum() * (1 - read).clip(0) / read.clip(_TINY)


def with_ones(sent: np.ndarray) -> np.ndarray:
    return np.column_stack([sent, np.ones(len(sent))])


def gains_along(
    stages: Stages, z: np.ndarray, sent: np.ndarray, damage: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Stretches of one sequence, each with G as [use, S + 1, M] and the factor [use] on the noise."""
    factors = 1 + damage / stages.noise.diagonal().real.mean()
    for start in range(0, len(z), _CHUNK):
        own = slice(start, start + _CHUNK)
        gains, doubt = np.tile(stages.gains, (len(z[own]), 1, 1)), np.zeros(len(z[own]))
        if stages.moving:
            read = slice(max(start - int(_FORGOTTEN * stages.memory), 0), own.stop)
            inputs = with_ones(sent[read])
            errors = z[read] - inputs @ stages.gains
            found = followed(inputs[:, : stages.moving], errors, 1 / factors[read], stages.memory)
            moves, doubt = (each[start - read.start :] for each in found)
            gains[:, : stages.moving] += moves
        yield own, gains, factors[own] + doubt


def _of_sequence(stages: Stages, symbols: Symbols) -> tuple[np.ndarray, np.ndarray]:
    from scipy.signal import oaconvolve

    sent, (z, damage) = stages.sent(symbols), filtered(stages, symbols)
    means, errors, precision = np.empty_like(sent), np.empty(sent.shape), np.linalg.inv(stages.noise)
    for own, gains, factors in gains_along(stages, z, sent, damage):
        matched = precision @ gains[:, :-1].conj().swapaxes(1, 2) / factors[:, None, None]
        covariances = np.linalg.inv(gains[:, :-1] @ matched + np.eye(sent.shape[1]))
        means[own] = ((z[own] - gains[:, -1])[:, None] @ matched @ covariances)[:, 0]
        errors[own] = covariances.diagonal(axis1=1, axis2=2).real
    if len(stages.feedback):
        means[1:] += oaconvolve(sent - means, stages.feedback, axes=0)[: len(sent) - 1]
        # At first, some of the earlier uses are not there.
        lacking = (np.abs(stages.feedback[::-1]) ** 2).cumsum(0)[::-1][: len(sent)]
        errors *= np.minimum(stages.remaining + np.pad(lacking, ((0, len(sent) - len(lacking)), (0, 0))), 1)
    return means, errors


def least_squares(stages: Stages, symbols: Symbols) -> tuple[np.ndarray, np.ndarray]:
    """m' and its expected squared error, each as [use, S]."""
    if symbols.streams != len(stages.remaining):
        raise InputError(
            f"This equaliser reads {len(stages.remaining)} streams of inputs, not {symbols.streams}."
        )
    found = [_of_sequence(stages, sequence) for sequence in sequences(symbols)]
    nothing = np.zeros((0, symbols.streams))
    means, errors = (np.concatenate(column) for column in zip((nothing + 0j, nothing), *found, strict=True))
    return means, errors


def estimates(stages: Stages, symbols: Symbols) -> tuple[np.ndarray, np.ndarray]:
    """The unbiased estimate of each stream's point, and its variance, each as [use, S]."""
    means, errors = least_squares(stages, symbols)
    shrunk = (1 - errors).clip(_TINY)
    means = means if stages.axes == 2 else means.real + 0j
    return means / shrunk, errors.clip(_TINY) / shrunk
