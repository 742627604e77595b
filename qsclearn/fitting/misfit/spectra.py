"""Patterns that reach far back, found in the correlations of a model's residuals."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from qsclearn.channels.starts.spectrum import damped_cosines

_COHERENCES = np.array([3, 10, 30, 100, 300])  # in uses: the decay times of the correlations looked for
LAGS = 1024
_GRID = 4 * LAGS  # frequencies on the circle
_TINY = 1e-12


class Line(NamedTuple):
    """A correlation like exp(-lag / coherence) cos(frequency lag), and its size in standard deviations.

    `lag` is the single one at which the correlation is strongest.
    """

    significance: float
    frequency: float
    coherence: int
    lag: int

    def followed(self, residuals: np.ndarray) -> np.ndarray:
        """The sum of the earlier `residuals` [row, use], each weighted by that function of its lag."""
        lags, uses = np.arange(LAGS), residuals.shape[1]
        weights = np.exp(-lags / self.coherence) * np.cos(self.frequency * lags) * (lags > 0)
        length = _padded(uses)
        response = fft.rfft(weights.astype(residuals.dtype), length)
        return fft.irfft(fft.rfft(residuals, length) * response, length)[:, :uses]


def _padded(uses: int) -> int:
    return fft.next_fast_len(uses + LAGS, real=True)


def strongest_line(residual: np.ndarray, variance: np.ndarray, simulated: np.ndarray | None = None) -> Line:
    """The strongest damped cosine in the autocorrelation of `residual` [use], with its `variance` [use].

    If the model itself leaves a correlation, `simulated` [row, use] shows it, and it is subtracted.
    """
    length = _padded(len(residual))
    spectra = np.abs(fft.rfft([residual, residual**2, variance], length)) ** 2
    if simulated is not None and len(simulated):
        spectra[0] -= (np.abs(fft.rfft(simulated, length)) ** 2).mean(0)
    products, seen, expected = fft.irfft(spectra, length)[:, :LAGS]
    match, spreads = damped_cosines(products, np.array([seen, expected]), _COHERENCES, _GRID)
    spread = spreads.max(0)
    scores, skew = match / np.sqrt(spread.clip(_TINY)), 3 * np.sqrt(_COHERENCES[:, None] / len(residual))
    # A narrow line averages few periodogram values, so its score is skewed: Wilson and Hilferty's correction.
    scores = 6 / skew * (np.cbrt(1 + skew * np.abs(scores) / 2) - 1) + skew / 6
    scale, index = np.unravel_index(scores.argmax(), scores.shape)
    frequency, lag = float(2 * np.pi * index / _GRID), 1 + int(np.abs(products[1:]).argmax())
    return Line(float(scores[scale, index]), frequency, int(_COHERENCES[scale]), lag)


def strongest_lag(residuals: np.ndarray, cause: np.ndarray) -> int:
    """The lag at which `cause` [use] correlates most with the `residuals` [row, use] of row 0.

    Any further rows are simulations, whose correlation is subtracted.
    """
    length = _padded(residuals.shape[1])
    excess = residuals[0] - residuals[1:].mean(0) if len(residuals) > 1 else residuals[0]
    spectrum = fft.rfft(excess, length) * fft.rfft(cause - cause.mean(), length).conj()
    return 1 + int(np.abs(fft.irfft(spectrum, length)[1:LAGS]).argmax())
