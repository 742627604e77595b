"""Correlate a sent pattern with a capture at every offset, in units of the correlation that chance gives."""

from typing import NamedTuple

import numpy as np

from qsclearn.records import features
from qsclearn.records.columns import Column

_PATTERN_ORDER = 8  # of the prediction that whitens a pattern; enough for run-length and balance codes
_CAPTURE_ORDER = 4  # of the prediction that removes drift and hum from a capture
_LEAST_VARIANCE = 1e-6  # signals have unit power, so less than this is the transform's rounding


class Signals(NamedTuple):
    """Whitened signals: `x` [signal, use] of a pattern, and `y` [signal, sample] of a capture.

    Use t of a pattern that starts at sample s meets y[:, s + t * samples].
    """

    x: np.ndarray
    y: np.ndarray
    samples: int
    differential: bool = False

    @property
    def freedom(self) -> int:
        return len(self.x) * len(self.y)

    def power(self, size: int) -> np.ndarray:
        """The squared correlations, summed, at each start modulo `size`. By chance it is chi-squared.

        The pattern is white, so given the capture, a correlation's variance is the capture's energy under the
        pattern, whatever the noise's colour. Where the sum of the squared terms is larger, that is used: a
        few large terms then can't make a peak.
        """
        from scipy import fft, stats

        def spectrum(signal: np.ndarray) -> np.ndarray:
            spaced = np.zeros(size)
            spaced[: len(signal) * self.samples : self.samples] = signal
            return fft.rfft(spaced).conj()

        patterns = [spectrum(signal) for signal in self.x]
        weights = spectrum(np.ones(self.x.shape[1])), spectrum((self.x**2).mean(0))
        power = np.zeros(size)
        for signal in self.y:
            folded = np.pad(signal, (0, -len(signal) % size)).reshape(-1, size).sum(0)
            values, squares = fft.rfft(folded), fft.rfft(folded**2)
            variance = np.maximum(*(fft.irfft(squares * weight, size) for weight in weights))
            total = sum(fft.irfft(values * pattern, size) ** 2 for pattern in patterns)
            power += total / variance.clip(_LEAST_VARIANCE)
        # Structure that the whitening left in the pattern widens chance correlations; the median shows it.
        return power / max(1.0, float(np.median(power)) / stats.chi2.median(self.freedom))

    def match(self, start: int, first: int, uses: int) -> tuple[float, float]:
        """How well `uses` uses from the pattern's use `first` on, looped, fit the capture from `start` on.

        Returns the squared correlation, and the statistic that is chi-squared by chance.
        """
        x = self.x[:, (first + np.arange(uses)) % self.x.shape[1]]
        y = self.y[:, start :: self.samples][:, :uses]
        total, energy = float(((x @ y.T) ** 2).sum()), float((y**2).sum()) / len(y)
        return (total - self.freedom * energy) / uses**2, total / max(energy, _LEAST_VARIANCE)


def signal_choices(pattern: np.ndarray, capture: Column, samples: int) -> list[Signals]:
    """The ways in which a capture may show a pattern, the plainest first.

    It may follow the pattern linearly; do so beneath drift; or, with I and Q, under a turning phase.
    """
    labels, index = np.unique(pattern, return_inverse=True)
    points = np.arange(len(labels)) if labels.dtype.kind == "U" else labels
    sent = features.constellation_signals(index, points)
    received = _summed(_capture_signals(capture, len(pattern) * samples), samples)

    def white(signals: np.ndarray) -> np.ndarray:
        return features.innovations(_centred(signals), _PATTERN_ORDER)

    # The commonest symbols count apart, since labels need not be the amplitudes that were sent.
    x = white(np.vstack([sent, features.indicators(index, len(labels))]) if len(labels) > 2 else sent)
    # Clipped again: an outlier that is small beside the drift is large beside the steps.
    steps = features.clipped(received - np.roll(received, samples, axis=1), np.ones(received.shape[1], bool))
    steady = features.innovations(steps, _CAPTURE_ORDER, samples)
    choices = [Signals(x, y, samples) for y in (features.whitened(received), steady)]
    if len(received) % 2 == 0:
        # Not the magnitudes: between two symbols they follow the pattern's products, and would tie.
        products = _centred(features.phase_invariants(received, samples)[1:])
        # Without its slow part, which follows the capture's power and is common to both signals.
        products = features.innovations(products, _CAPTURE_ORDER, samples)
        choices.append(
            Signals(white(features.phase_invariants(sent)[1:]), products, samples, differential=True)
        )
    return [signals for signals in choices if signals.freedom]


def _centred(signals: np.ndarray) -> np.ndarray:
    return signals - signals.mean(1, keepdims=True)


def _capture_signals(capture: Column, span: int) -> np.ndarray:
    values = capture.values
    present = np.ones(len(values), bool) if capture.gaps is None else ~capture.gaps
    if not present.any():
        return np.zeros((1, len(values)))
    if values.dtype.kind == "U":
        labels, index = np.unique(values, return_inverse=True)
        return features.centred(np.vstack([index, features.indicators(index, len(labels))]), present)
    table = values.reshape(len(values), -1)
    table = table.view(table.real.dtype) if table.dtype.kind == "c" else table
    return features.clipped(table.T, present, blocks=1 + 2 * len(values) // span)


def _summed(signals: np.ndarray, samples: int) -> np.ndarray:
    """The sum over the use that starts at each sample: the filter matched to a rectangular pulse."""
    if samples == 1:
        return signals
    running = np.cumsum(np.pad(signals, ((0, 0), (1, 0))), axis=1)
    return running[:, samples:] - running[:, :-samples]
