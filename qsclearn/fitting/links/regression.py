"""Least squares between windows of the samples and of the inputs. No window leaves its sequence."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qsclearn.records.symbols import Symbols

LEAST_VARIANCE = 1e-8  # of the signal's: it keeps collinear columns and noise-free records solvable
_ROWS = 4096  # of a design matrix at a time, which then stays in the cache
_LEAST_CLEAN = 0.25  # of the uses. With fewer whole windows, gaps are usual and the filter should expect them


@dataclass(frozen=True)
class Part:
    """Uses as least squares sees them.

    Attributes:
        samples: [use, column], standardised, and 0 where a filter leaves them out.
        usable: [use], false for missing outputs and outliers.
        phase: [use], the carrier's, tracked with the known inputs. None if it stands still.
        trust: [use], a weight of at most 1, where hidden states make some uses noisier than others.
    """

    symbols: Symbols
    samples: np.ndarray
    usable: np.ndarray
    phase: np.ndarray | None = None
    trust: np.ndarray | float = 1.0

    @property
    def weights(self) -> np.ndarray:
        return self.symbols.use_weights() * self.usable * self.trust

    def clean_weights(self, lags: range) -> np.ndarray:
        """The weights, less those of uses whose window holds an unusable sample, if enough are left."""
        weights = self.weights
        if self.usable.all():
            return weights
        clean = weights * ~Lagged(~self.usable[:, None], self.symbols, lags)[:].any(1)
        return clean if clean.sum() >= _LEAST_CLEAN * weights.sum() else weights


class Lagged:
    """The matrix whose row t holds `values[t - lag]` for each of the `lags`, and 0 outside t's sequence."""

    def __init__(self, values: np.ndarray, symbols: Symbols, lags: range) -> None:
        gap, width = max(abs(lags[0]), abs(lags[-1])), values.shape[1]
        owners = np.repeat(np.arange(len(symbols.lengths)), symbols.lengths)
        size = len(values) + gap * (len(symbols.lengths) + 1)
        places = size - 1 - np.arange(len(values)) - gap * (owners + 1)  # backwards, so that lags ascend
        spaced = np.zeros((size, width), values.dtype)
        spaced[places] = values
        self._windows = sliding_window_view(spaced.ravel(), len(lags) * width)[::width]
        self._rows = places + lags[0]

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._windows[self._rows[rows]]

    def __matmul__(self, coefficients: np.ndarray) -> np.ndarray:
        return np.concatenate([self[rows] @ coefficients for rows in _pieces(len(self._rows))])


def _pieces(count: int) -> Iterator[slice]:
    return (slice(start, start + _ROWS) for start in range(0, count, _ROWS))


def solve(gram: np.ndarray, cross: np.ndarray) -> np.ndarray:
    return np.linalg.solve(gram + LEAST_VARIANCE * np.eye(len(gram)), cross)


def inverse_root(covariance: np.ndarray, least: float = LEAST_VARIANCE) -> np.ndarray:
    """The symmetric matrix that whitens, with no variance taken to be below `least`."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes / np.sqrt(variances.clip(least))) @ axes.T


def covariance_of(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted second moments of `values` [use, column] about 0."""
    return (values.T * weights) @ values / max(weights.sum(), 1)


class Response(NamedTuple):
    """Real or complex outputs as `constant + sum_k sent[t - lags[k]] @ taps[k]`."""

    lags: range
    taps: np.ndarray
    constant: np.ndarray

    @classmethod
    def fitted(cls, part: Part, sent: np.ndarray, outputs: np.ndarray, lags: range) -> "Response":
        """By least squares, from `sent` [use, level] and `outputs` [use, column]."""
        lagged, roots = Lagged(sent, part.symbols, lags), np.sqrt(part.weights / max(part.weights.sum(), 1))
        size = len(lags) * sent.shape[1] + 1
        sums = np.zeros((size + outputs.shape[1],) * 2, outputs.dtype)
        for rows in _pieces(len(sent)):
            root = roots[rows, None]
            design = np.hstack([lagged[rows], np.ones_like(root), outputs[rows]])
            design *= root
            sums += design.conj().T @ design
        found = solve(sums[:size, :size], sums[:size, size:])
        return cls(lags, found[:-1].reshape(len(lags), sent.shape[1], -1), found[-1])

    def predict(self, symbols: Symbols, sent: np.ndarray) -> np.ndarray:
        return Lagged(sent, symbols, self.lags) @ np.concatenate(list(self.taps)) + self.constant


class Regression(NamedTuple):
    """`coefficients` [regressor, target], the training error's `covariance`, and the validation `cost`.

    The cost is the error's Gaussian code length in bits per use, up to a constant. The noise's level is
    the validation part's own: if that part has more bursts, the worst fit would else seem the best.
    """

    coefficients: np.ndarray
    covariance: np.ndarray
    cost: float


class Moments:
    """The second moments of (samples at `sample_lags`, 1, levels at `input_lags`) in both parts.

    With them, a regression between any of these costs nothing for each use. Under a moving carrier, the
    two levels are the real and imaginary parts of the input, turned by the phase of use t.
    """

    def __init__(
        self, train: Part, validation: Part, levels: np.ndarray, sample_lags: range, input_lags: range
    ) -> None:
        self.sample_lags, self.input_lags, self._levels = sample_lags, input_lags, levels
        self._columns = train.samples.shape[1]
        self.one = np.array([len(sample_lags) * self._columns])
        (self.train, _), (self._validation, self._validated) = self._gram(train), self._gram(validation)

    def _gram(self, part: Part) -> tuple[np.ndarray, float]:
        weights = part.clean_weights(self.sample_lags)
        total, size = max(weights.sum(), 1), self.one[0] + 1 + len(self.input_lags) * self._levels.shape[1]
        samples = Lagged(part.samples, part.symbols, self.sample_lags)
        inputs = Lagged(self._levels[part.symbols.x], part.symbols, self.input_lags)
        gram = np.zeros((size, size))
        for rows in _pieces(len(weights)):
            sent, root = inputs[rows], np.sqrt(weights[rows, None])
            if part.phase is not None:
                sent = (sent.view(complex) * np.exp(1j * part.phase[rows, None])).view(float)
            design = np.hstack([samples[rows], np.ones_like(root), sent])
            design *= root
            gram += design.T @ design
        return gram / total, total

    def samples(self, lags: range) -> np.ndarray:
        """The indices of the samples at these lags."""
        first = (lags.start - self.sample_lags.start) * self._columns
        return first + np.arange(len(lags) * self._columns)

    def inputs(self, lags: range) -> np.ndarray:
        """The indices of the levels at these lags."""
        width = self._levels.shape[1]
        return self.one + 1 + (lags.start - self.input_lags.start) * width + np.arange(len(lags) * width)

    def regress(self, targets: np.ndarray, *regressors: np.ndarray, bits: float = 0.0) -> Regression:
        """Each coefficient adds `bits` to the whole validation part's cost, so that few win a near tie."""
        given = np.concatenate(regressors)
        both = np.concatenate([given, targets])
        train, validation = self.train[both][:, both], self._validation[both][:, both]
        coefficients = solve(train[: len(given), : len(given)], train[: len(given), len(given) :])
        error = np.vstack([-coefficients, np.eye(len(targets))])
        covariance = error.T @ train @ error + LEAST_VARIANCE * np.eye(len(targets))
        held_out = error.T @ validation @ error + LEAST_VARIANCE * np.eye(len(targets))
        level = max(np.trace(np.linalg.solve(covariance, held_out)) / len(targets), LEAST_VARIANCE)
        nats = (np.linalg.slogdet(covariance)[1] + len(targets) * math.log(level)) / 2
        penalty = bits * coefficients.size / self._validated
        return Regression(coefficients, covariance, float(nats / math.log(2) + penalty))
