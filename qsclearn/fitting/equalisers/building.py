"""Each form of equaliser, from the training part alone."""

import copy
import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.signal import fftconvolve

from qsclearn.channels.densities import Standardiser
from qsclearn.channels.equaliser.channel import MEMORIES
from qsclearn.channels.equaliser.stages import (
    Stages,
    filtered,
    gains_along,
    sequences,
    standardised,
    turned_back,
    with_ones,
)
from qsclearn.channels.equaliser.warping import NO_WARP, warped
from qsclearn.fitting.equalisers.design import design
from qsclearn.fitting.equalisers.ghosts import real_response, without_ghosts
from qsclearn.fitting.equalisers.offset import carrier_offset
from qsclearn.fitting.equalisers.response import Response, find_response
from qsclearn.fitting.equalisers.signs import has_moving_gain
from qsclearn.rates.conditions import LEAST_MEMORY, InputLaw
from qsclearn.records.coding import Samples
from qsclearn.records.features import sums_by
from qsclearn.records.symbols import Symbols

_USES, _NUMBERS = 300_000, 1_200_000  # for the response: 1,000 taps then lose 0.005 bit at most
_TRACKED_USES = 20_000  # that choose the tracker's memory
_REACH, _REACH_CELLS = 8192, 1 << 19  # lags to either side, and those times the columns squared
_USES_PER_LAG = 5
_OPENING = 0.125  # of the training part
_INTACT = 1e-4  # of the filtered samples' power, that a window may lack
_MOST_BRANCHES, _LONGEST = 4096, 9  # of a trellis behind the filter, and the inputs in a branch
_WORTH_A_LAG = 0.01  # of the error's power
_LEAST_NOISE = 1e-9


def reach_in(symbols: Symbols) -> int:
    """The lags to either side at which a tap is sought."""
    assert symbols.samples is not None
    affordable = _REACH_CELLS // symbols.samples.shape[1] ** 2
    return min(_REACH, affordable, int(symbols.lengths.max()) // _USES_PER_LAG)


def normalised(points: np.ndarray, symbols: Symbols) -> np.ndarray:
    """Complex, with mean 0 and power 1 in these uses."""
    shares = np.bincount(symbols.all_inputs().ravel(), minlength=len(points))
    shares = shares / shares.sum()
    centred = points / (np.abs(points).max() or 1) + 0j
    centred -= shares @ centred
    return centred / (math.sqrt(shares @ np.abs(centred) ** 2) or 1)


def _from_values(symbols: Symbols, warp: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each level's mean, the inputs [use, stream] of mean 0 and power 1, and the units that give those."""
    assert symbols.values is not None
    values, levels = symbols.values.astype(complex), symbols.all_inputs().ravel()
    units = np.array([values.mean(), values.std() or 1])
    sent = warped((values - units[0]) / units[1], warp)
    sums = sums_by(levels, sent.reshape(-1, 1).view(float), symbols.inputs) @ [1, 1j]
    return sums / np.bincount(levels, minlength=symbols.inputs).clip(1), sent, units


class Builder:
    """`points` [x] are the inputs' values, in any units. None takes continuous inputs as they are."""

    def __init__(self, train: Symbols, outputs: Samples, law: InputLaw, points: np.ndarray | None) -> None:
        self.train, self.law = train.head(min(_USES, _NUMBERS // outputs.columns)), law
        self.warp = NO_WARP
        if points is None:
            self.points, self.sent, self.units = _from_values(self.train, self.warp)
        else:
            self.points, self.units = normalised(points, self.train), np.zeros(0, complex)
            self.sent = self.points[self.train.all_inputs()]
        # Beside complex inputs, real columns in pairs may be I and Q under other names.
        self.is_complex = outputs.is_complex or bool(self.points.imag.any() and outputs.columns % 2 == 0)
        standardiser = Standardiser.of(self.train, isotropic=True)
        self.centre, self.scale = standardiser.centre.numpy(), 1 / float(standardiser.whitening[0, 0])
        self.signal, self.usable = standardised(self.train.observed(), self.centre, self.scale)
        self.frequency = 0.0

    def frequency_offset(self) -> float:
        """The carrier's frequency offset, if the samples are complex and show one."""
        return (
            carrier_offset(self.sent, np.ascontiguousarray(self.signal).view(complex))
            if self.is_complex
            else 0.0
        )

    def without_offset(self) -> "Builder":
        other = copy.copy(self)
        other.frequency = self.frequency_offset()
        other.signal = turned_back(self.signal, other.frequency, self.train.positions())
        return other

    def behind(self, warp: np.ndarray) -> "Builder":
        """For continuous inputs that pass this nonlinearity."""
        other = copy.copy(self)
        other.warp, (other.points, other.sent, _) = warp, _from_values(self.train, warp)
        return other

    def _response(self, sent: np.ndarray) -> Response:
        received = self.signal.view(complex) if self.is_complex else self.signal
        search = partial(
            find_response, sent - sent.mean(0), self.usable, self.train.lengths, reach_in(self.train)
        )
        if not self.law.has_generator:
            return search(received)
        generators = [law.screen.generator for law in (self.law, *self.law.others)]
        return real_response(search, received, partial(without_ghosts, self.train, generators, self.points))

    def _real(self, values: np.ndarray) -> np.ndarray:
        """Complex [..., K] as the samples' columns."""
        return np.ascontiguousarray(values + 0j).view(float) if self.is_complex else values.real

    def _designed(self, found: Response, by_part: list[np.ndarray], powers: np.ndarray) -> Stages:
        response = self._real(np.stack(by_part, 2))
        made = design(found.lags, response, powers, self._real(found.residuals), found.uses)
        freedom = found.freedom + made.freedom
        return self._behind(made.taps, made.lead, freedom)._replace(feedback=made.feedback, bent=found.bent)

    def _behind(self, taps: np.ndarray, lead: int, freedom: int, register: int = 0) -> Stages:
        """With the mean gains and the noise behind this filter, which leaves a `register` of so many lags."""
        streams, width = self.train.streams, taps.shape[2]
        stages = Stages(
            points=self.points,
            centre=self.centre,
            scale=self.scale,
            taps=taps,
            lead=lead,
            gains=np.zeros((streams + 1, width), complex),
            noise=np.eye(width, dtype=complex),
            moving=0,
            memory=MEMORIES[1],
            feedback=np.zeros((0, streams), complex),
            register=np.zeros(0, complex),
            remaining=np.ones(streams),
            spread=1.0,
            tail=1 / (self.train.uses + 2),
            freedom=freedom + 2 * (streams + 1) * width + 2 * self.warp.size,
            units=self.units,
            frequency=self.frequency,
            warp=self.warp,
        )
        z, whole = self._intact(stages)
        inputs = np.hstack([with_ones(self.sent), _earlier(self.sent, register)])[whole]
        gains = np.linalg.lstsq(inputs, z[whole], rcond=None)[0]
        noise = _covariance(z[whole] - inputs @ gains)
        return stages._replace(gains=gains[: streams + 1], register=gains[streams + 1 :, 0], noise=noise)

    def _intact(self, stages: Stages) -> tuple[np.ndarray, np.ndarray]:
        """The filtered training part, and the uses whose windows lack the fewest samples."""
        z, damage = filtered(stages, self.train)
        return z, damage <= np.quantile(damage, 0.25) + _INTACT * z.var(0).mean()

    def shortening(self, still: Stages, memory: int | None = None) -> Stages | None:
        """The filter that leaves a short response to a trellis: by default, the shortest that will do."""
        z, whole = self._intact(still)
        errors = self.sent - (z - still.gains[-1])

        def whitened(lags: int) -> tuple[np.ndarray, float]:
            earlier = _earlier(errors, lags)[whole]
            weights = np.linalg.lstsq(earlier, errors[whole, 0], rcond=None)[0]
            return np.append(1, -weights), float(np.mean(np.abs(errors[whole, 0] - earlier @ weights) ** 2))

        if memory is None:
            branches, generator = _MOST_BRANCHES / self.law.source.states**2, self.law.screen.generator
            longest = min(int(math.log(branches + 0.5, len(self.points))), _LONGEST)
            longest = longest if generator is None else min(longest, generator.span)
            left = [whitened(lags)[1] for lags in range(max(longest, 1))]
            memory = next(lags for lags, power in enumerate(left) if power <= (1 + _WORTH_A_LAG) * left[-1])
        if not memory or len(np.unique(self.points)) < len(self.points):
            return None
        taps = fftconvolve(still.taps, whitened(memory)[0][:, None, None], axes=0)
        return self._behind(taps, still.lead, still.freedom + 2 * memory, memory)._replace(bent=still.bent)

    def still(self) -> tuple[Stages, float]:
        """The equaliser of a link that doesn't change, and the energy of its response."""
        streams = self.train.streams
        if not self.points.imag.any():
            found = self._response(self.sent.real)
            return self._designed(found, [found.taps], np.eye(1)), found.energy
        # The conjugates have taps only where I and Q are treated unlike, so most links pay nothing for them.
        found = self._response(np.hstack([self.sent, self.sent.conj()]))
        direct, mirrored = found.taps[:, :streams], found.taps[:, streams:]
        powers = np.cov(self.sent.real.ravel(), self.sent.imag.ravel()) + _LEAST_NOISE * np.eye(2)
        return self._designed(found, [direct + mirrored, 1j * (direct - mirrored)], powers), found.energy

    def opening(self) -> tuple[Stages, float]:
        """The same from the first uses alone. Over all of them, a gain that turns may have the mean 0."""
        first = copy.copy(self)
        first.usable = self.usable & (self.usable.cumsum() <= _OPENING * self.usable.sum())
        return first.still()

    def unfiltered(self) -> Stages:
        """One that passes each use's samples on. A gain of mean 0 leaves no response to build a filter on."""
        columns = self.signal.shape[1]
        pairs = np.kron(np.eye(columns // 2), [[1], [1j]]) if self.is_complex else np.eye(columns) + 0j
        return self._behind(pairs[None], 0, 0)

    def moves(self, stages: Stages) -> bool:
        errors = np.concatenate([each[1] for each in self._followed(stages, self.train)])
        return has_moving_gain(self.sent, errors)

    def _followed(self, stages: Stages, symbols: Symbols) -> Iterator[tuple[np.ndarray, ...]]:
        """For each stretch: the inputs through the gains, the errors that leaves, and the noise's factors."""
        for sequence in sequences(symbols):
            sent, (z, damage) = stages.sent(sequence), filtered(stages, sequence)
            for own, gains, factors in gains_along(stages, z, sent, damage):
                passed = (sent[own, None] @ gains[:, :-1])[:, 0]
                yield passed, z[own] - passed - gains[:, -1], factors

    def tracking(self, stages: Stages, offset: bool) -> Stages:
        """With the memory that predicts best. With `offset`, the samples' mean moves too."""
        head, moving = self.train.head(_TRACKED_USES), self.train.streams + offset

        def errors_at(log_memory: float) -> tuple[np.ndarray, np.ndarray]:
            found = self._followed(stages._replace(moving=moving, memory=math.exp(log_memory)), head)
            _, errors, factors = map(np.concatenate, zip(*found, strict=True))
            return errors / np.sqrt(factors[:, None]), factors

        def cost(log_memory: float) -> float:
            errors, factors = errors_at(log_memory)
            return float(np.linalg.slogdet(_covariance(errors))[1] + errors.shape[1] * np.log(factors).mean())

        shortest = LEAST_MEMORY if self.law.has_generator else MEMORIES[0]
        best = minimize_scalar(cost, bounds=np.log([shortest, MEMORIES[1]]), options={"xatol": 0.15}).x
        return stages._replace(moving=moving, memory=math.exp(best), noise=_covariance(errors_at(best)[0]))

    def behind_gains(self, stages: Stages) -> Stages:
        """A filter from the response to the inputs times a tracker's gains, so that those are no noise."""
        if self.points.imag.any() and not self.is_complex:  # such samples hold the conjugates too
            return stages
        for _ in range(2):  # the mean gain may be so weak that the first filter is a rough one
            followed = self._followed(self.tracking(stages, offset=False), self.train)
            passed = np.concatenate([each[0] for each in followed])
            found = self._response(passed / (passed.std(0) + _LEAST_NOISE))
            parts = [found.taps, 1j * found.taps][: 1 + self.is_complex]
            stages = self._designed(found, parts, np.eye(len(parts)) / len(parts))
            if len(found.lags) <= 1:
                break
        return stages


def _earlier(values: np.ndarray, lags: int) -> np.ndarray:
    """The first column of `values` at the lags from 1 on, as [use, lag]."""
    return values[np.arange(len(values))[:, None] - np.arange(1, lags + 1), 0]


def _covariance(errors: np.ndarray) -> np.ndarray:
    return errors.T.conj() @ errors / len(errors) + _LEAST_NOISE * np.eye(errors.shape[1])
