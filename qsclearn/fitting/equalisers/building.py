"""Each form of equaliser, from the training part alone."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.signal import fftconvolve

from qsclearn.channels.densities import Standardiser
from qsclearn.channels.equaliser.channel import MEMORIES, EqualiserChannel
from qsclearn.channels.equaliser.metric import metric, weighted
from qsclearn.channels.equaliser.stages import (
    Stages,
    estimates,
    filtered,
    gains_along,
    least_squares,
    sequences,
    standardised,
    with_ones,
)
from qsclearn.fitting.equalisers.design import design
from qsclearn.fitting.equalisers.ghosts import bend_of, without_ghosts
from qsclearn.fitting.equalisers.response import Response, find_response
from qsclearn.fitting.equalisers.signs import has_moving_gain
from qsclearn.rates import allowances
from qsclearn.rates.conditions import LEAST_MEMORY, InputLaw
from qsclearn.records.coding import Samples
from qsclearn.records.features import sums_by
from qsclearn.records.symbols import Symbols

_USES, _NUMBERS = 300_000, 1_200_000  # for the response: 1,000 taps then lose 0.005 bit at most
_TUNED_USES, _TUNED_CELLS = 20_000, 400_000  # for the tracker's memory; times the inputs, for the metric
_REACH, _REACH_CELLS = 8192, 1 << 19  # lags to either side, and those times the columns squared
_USES_PER_LAG = 5
_SIGNIFICANT = 5.0  # standard deviations
_NOTICEABLE = 0.005  # of the noise's power
_STRONG = 0.1  # of the strongest tap's energy: such taps show whether a PRBS meets a bend
_GHOST = 2.0  # times the usual energy of a bend's strongest ghosts, that a tap must have
_INTACT = 1e-4  # of the filtered samples' power
_MOST_BRANCHES, _LONGEST = 4096, 9  # of a trellis behind the filter, and the inputs in a branch
_WORTH_A_LAG = 0.01  # of the error's power
_TAILS = 1, 30, 1000  # outliers in the training part, that the metric's floor may stand for
_SPREADS = 0.4, 6.0
_LEAST_NOISE = 1e-9


def reach_in(symbols: Symbols) -> int:
    """The lags to either side at which a tap is sought."""
    assert symbols.samples is not None
    return min(
        _REACH, _REACH_CELLS // symbols.samples.shape[1] ** 2, int(symbols.lengths.max()) // _USES_PER_LAG
    )


def normalised(points: np.ndarray, symbols: Symbols) -> np.ndarray:
    """Complex, with mean 0 and power 1 in these uses."""
    shares = np.bincount(symbols.all_inputs().ravel(), minlength=len(points)) / (
        symbols.streams * len(symbols)
    )
    centred = points / (np.abs(points).max() or 1) + 0j
    centred -= shares @ centred
    return centred / (math.sqrt(shares @ np.abs(centred) ** 2) or 1)


class Builder:
    """`points` [x] are the inputs' values, in any units."""

    def __init__(self, train: Symbols, outputs: Samples, law: InputLaw, points: np.ndarray) -> None:
        self.train = train.head(min(_USES, _NUMBERS // outputs.columns))
        # Beside complex inputs, real columns in pairs may be I and Q under other names.
        self.law, self.is_complex = (
            law,
            outputs.is_complex or (points.imag.any() and outputs.columns % 2 == 0),
        )
        self.points = normalised(points, self.train)
        self.sent = self.points[self.train.all_inputs()]
        standardiser = Standardiser.of(self.train, isotropic=True)
        self.centre, self.scale = standardiser.centre.numpy(), 1 / float(standardiser.whitening[0, 0])
        self.signal, self.usable = standardised(self.train.observed(), self.centre, self.scale)

    def _vetted(self, weakest: float, energies: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """Column p is a stream, or the conjugate of one. `weakest` is a share of the strongest tap's energy."""
        kept &= energies >= weakest * energies.max()
        streams, laws = self.train.each_stream(), (self.law, *self.law.others)
        for index, (stream, law) in enumerate(zip(streams, laws, strict=False)):
            if law.screen.generator is not None:
                own = np.s_[:, index :: len(streams)]
                found = energies[own].sum(1), np.asarray(kept[own].any(1))
                kept[own] &= without_ghosts(stream, law.screen.generator, self.points, *found)[:, None]
        return kept

    def _response(self, sent: np.ndarray) -> Response:
        lengths, reach = self.train.lengths, reach_in(self.train)
        received = self.signal.view(complex) if self.is_complex else self.signal

        def found_in(target: np.ndarray, weakest: float) -> Response:
            vetted = partial(self._vetted, weakest)
            return find_response(sent - sent.mean(0), target, self.usable, lengths, reach, vetted)

        if not self.law.has_generator:
            return found_in(received, 0)
        strong = found_in(received, _STRONG).residuals
        predicted = (received - strong) * strong.any(1, keepdims=True)
        bend = bend_of(predicted, strong)
        # A product is as much weaker than the strongest tap as the whole bend is than the signal.
        found = found_in(
            received - bend, min(_GHOST * bend.var(0).sum() / (predicted.var(0).sum() + _LEAST_NOISE), 1)
        )
        white = np.random.default_rng(0).permutation(bend)  # ghosts colour it, which the filter must not use
        return found._replace(residuals=found.residuals + white * found.residuals.any(1, keepdims=True))

    def _real(self, values: np.ndarray) -> np.ndarray:
        """Complex [..., K] as the samples' columns."""
        return np.ascontiguousarray(values + 0j).view(float) if self.is_complex else values.real

    def _designed(self, found: Response, by_part: list[np.ndarray], powers: np.ndarray) -> Stages:
        response = self._real(np.stack(by_part, 2))
        made = design(found.lags, response, powers, self._real(found.residuals), found.uses)
        freedom = int(np.count_nonzero(self._real(found.taps))) + made.freedom
        return self._behind(made.taps, made.lead, freedom)._replace(feedback=made.feedback)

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
            freedom=freedom + 2 * (streams + 1) * width,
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
            most = min(
                int(math.log(branches + 0.5, len(self.points))), generator.span if generator else _LONGEST
            )
            left = [whitened(lags)[1] for lags in range(max(min(most, _LONGEST), 1))]
            memory = next(lags for lags, power in enumerate(left) if power <= (1 + _WORTH_A_LAG) * left[-1])
        if not memory or len(np.unique(self.points)) < len(self.points):
            return None
        taps = fftconvolve(still.taps, whitened(memory)[0][:, None, None], axes=0)
        return self._behind(taps, still.lead, still.freedom + 2 * memory, memory)

    def still(self) -> tuple[Stages, np.ndarray]:
        """The equaliser of a link that doesn't change, and the lags of its response."""
        streams = self.train.streams
        if not self.points.imag.any():
            found = self._response(self.sent.real)
            return self._designed(found, [found.taps], np.eye(1)), found.lags
        # The conjugates have taps only where I and Q are treated unlike, so most links pay nothing for them.
        found = self._response(np.hstack([self.sent, self.sent.conj()]))
        direct, mirrored = found.taps[:, :streams], found.taps[:, streams:]
        powers = np.cov(self.sent.real.ravel(), self.sent.imag.ravel()) + _LEAST_NOISE * np.eye(2)
        return self._designed(found, [direct + mirrored, 1j * (direct - mirrored)], powers), found.lags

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
            sent, (z, damage) = self.points[sequence.all_inputs()], filtered(stages, sequence)
            for own, gains, factors in gains_along(stages, z, sent, damage):
                passed = (sent[own, None] @ gains[:, :-1])[:, 0]
                yield passed, z[own] - passed - gains[:, -1], factors

    def tracking(self, stages: Stages, offset: bool) -> Stages:
        """With the memory that predicts best. With `offset`, the samples' mean moves too."""
        head, moving = self.train.head(_TUNED_USES), self.train.streams + offset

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
        passed = np.concatenate([each[0] for each in self._followed(stages, self.train)])
        found = self._response(passed / (passed.std(0) + _LEAST_NOISE))
        if self.is_complex:
            return self._designed(found, [found.taps, 1j * found.taps], np.eye(2) / 2)
        return self._designed(found, [found.taps], np.eye(1))

    def moved_points(self, stages: Stages) -> np.ndarray | None:
        """Where the estimates put the points, if that is clearly not where they were taken to be."""
        found, variances = (each.ravel() for each in estimates(without_feedback(stages), self.train))
        x, weights = self.train.all_inputs().ravel(), 1 / variances
        errors = (found - self.points[x]) * weights
        totals = np.bincount(x, weights, len(self.points)) + _LEAST_NOISE
        shifts = sums_by(x, np.stack([errors.real, errors.imag], 1), len(totals)) @ [1, 1j] / totals
        gain = totals @ np.abs(shifts) ** 2 - 2 * len(totals) - _SIGNIFICANT * math.sqrt(len(totals))
        is_real = not self.points.imag.any()
        return self.points + (shifts.real if is_real else shifts) if gain > _NOTICEABLE * len(x) else None

    def calibrated(self, stages: Stages) -> Stages:
        """With the share of the error that its feedback leaves, and the metric that scores best."""
        if len(stages.register):
            return stages
        channel = EqualiserChannel(stages)
        head = self.train.head(_TUNED_USES + sum(channel.window))
        middle = allowances.settled(channel, len(head))
        if len(stages.feedback):
            before, after = (
                (np.abs(self.points[head.all_inputs()] - least_squares(each, head)[0])[middle] ** 2).mean(0)
                for each in (without_feedback(stages), stages)
            )
            stages = stages._replace(remaining=(after + _LEAST_NOISE) / (before + _LEAST_NOISE))
        step = -(-(middle.stop - middle.start) * head.streams * head.inputs // _TUNED_CELLS)
        columns = head.all_inputs(), *estimates(stages, head)
        x, found, variances = (each[middle][::step].ravel() for each in columns)
        priors = np.broadcast_to(np.bincount(x, minlength=head.inputs) / len(x), (len(x), head.inputs))

        def loss(log_spread: float, tail: float) -> float:
            scaled = math.exp(log_spread) * variances
            sums = sum(
                np.log(each.sum(1)).sum() for each in weighted(self.points, priors, found, scaled, tail)
            )
            return float(sums - np.log(metric(self.points[x], found, scaled, tail)).sum())

        tails = [count * stages.tail for count in _TAILS]
        spread = minimize_scalar(loss, bounds=np.log(_SPREADS), args=(tails[0],), options={"xatol": 0.03}).x
        return stages._replace(spread=math.exp(spread), tail=min(tails, key=lambda tail: loss(spread, tail)))


def without_feedback(stages: Stages) -> Stages:
    return stages._replace(feedback=stages.feedback[:0])


def _earlier(values: np.ndarray, lags: int) -> np.ndarray:
    """The first column of `values` at the lags from 1 on, as [use, lag]."""
    return values[np.arange(len(values))[:, None] - np.arange(1, lags + 1), 0]


def _covariance(errors: np.ndarray) -> np.ndarray:
    return errors.T.conj() @ errors / len(errors) + _LEAST_NOISE * np.eye(errors.shape[1])
