"""Energy levels of a weakly observed quantum memory, read off the spectrum of the record.

Such a memory rotates almost freely, so what a memoryless model leaves unexplained has a narrow line at each
difference of two levels. The likelihood is flat between the lines, which is where random starts stick.
"""

import numpy as np
from scipy import fft

from qsclearn.records.symbols import Symbols

_GRID = 8192  # frequencies on the circle
_COHERENCES = np.array([10, 30, 100, 300])  # in uses: the decay times of the lines that are looked for
_SIGNALS = 4  # pairs of input and output whose residuals are analysed; the rarer ones add mostly noise
_FAINTEST = 2.5  # standard deviations. A false line only costs a few starts, so the test is lenient
_CLEAR = 6  # standard deviations at which a line is certain, so that a stronger one counts no more
_CHANCE = 5  # about the squared significance that noise alone gives the best of the frequencies
_NARROWEST = 0.01  # radians a use: a line nearer to zero than this is no oscillation
_SEARCH_WORK = 200_000  # pairs of levels to compare, over all the sets that are tried
_SAME_LEVELS = 0.03  # radians a use, within which training takes two sets to the same optimum


def memoryless_law(symbols: Symbols) -> np.ndarray:
    """W(y | x) as [x, y], with one more count spread over each input's outputs."""
    width = symbols.outputs + 1
    counts = np.bincount(
        symbols.x.astype(np.int64) * width + symbols.y, symbols.use_weights(), symbols.inputs * width
    )
    smoothed = counts.reshape(-1, width)[:, :-1] + 1 / symbols.outputs
    return smoothed / smoothed.sum(1, keepdims=True)


def _residuals(symbols: Symbols) -> np.ndarray:
    """White unit-variance signals that have mean zero under the memoryless law."""
    law, present = memoryless_law(symbols), symbols.y < symbols.outputs
    variance = law * (1 - law) * np.bincount(symbols.x, minlength=symbols.inputs)[:, None]
    pairs = np.unravel_index(
        np.argsort(-variance[:, :-1], axis=None, kind="stable")[:_SIGNALS], variance[:, :-1].shape
    )
    signals = np.array(
        [((symbols.y == y) - law[x, y]) * (symbols.x == x) * present for x, y in zip(*pairs, strict=True)]
    )
    scales, axes = np.linalg.eigh(signals @ signals.T / len(symbols))
    return (axes[:, scales > 1e-9] / np.sqrt(scales[scales > 1e-9])).T @ signals


def damped_cosines(
    correlation: np.ndarray, variances: np.ndarray, coherences: np.ndarray, grid: int
) -> tuple[np.ndarray, np.ndarray]:
    """How a correlation [lag] matches c = exp(-lag / coherence) cos(frequency lag), without lag 0.

    Returns:
        The sum of `correlation * c` as [coherence, frequency], for the frequencies 2 pi k / grid up to pi.
        And that of `variances * c**2` as [..., coherence, frequency], for `variances` [..., lag].
    """
    envelopes = np.exp(-np.arange(len(correlation)) / coherences[:, None])
    envelopes[:, 0] = 0
    # A squared cosine is the mean of 1 and the cosine of twice the frequency.
    squares = fft.fft(variances[..., None, :] * envelopes**2, grid).real
    doubled = 2 * np.arange(grid // 2 + 1) % grid
    return fft.rfft(correlation * envelopes, grid).real, (squares[..., :1] + squares[..., doubled]) / 2


def lines(symbols: Symbols, count: int) -> np.ndarray:
    """The strongest lines, as rows of (frequency, half-width, significance in standard deviations)."""
    if symbols.outputs == 1:
        return np.zeros((0, 3))
    signals = _residuals(symbols)
    if not len(signals):
        return np.zeros((0, 3))
    reach = min(_GRID // 2, len(symbols))
    spectra = fft.rfft(signals, fft.next_fast_len(len(symbols) + reach, real=True))
    # A line adds to every signal's own spectrum, whatever the phases between the signals.
    correlation = fft.irfft((np.abs(spectra) ** 2).sum(0))[:reach] / len(symbols)
    lags, found = np.arange(reach), []
    for _ in range(count):  # matching pursuit with damped cosines
        match, norm = damped_cosines(correlation, np.ones(reach), _COHERENCES, _GRID)
        norm = norm.clip(1e-9)
        scores = match / np.sqrt(norm * len(signals) / len(symbols))
        scale, index = np.unravel_index(scores.argmax(), scores.shape)
        if scores[scale, index] < _FAINTEST:
            break
        frequency, weight = 2 * np.pi * index / _GRID, match[scale, index] / norm[scale, index]
        found.append((frequency, 1 / _COHERENCES[scale], scores[scale, index]))
        correlation = correlation - weight * np.exp(-lags / _COHERENCES[scale]) * np.cos(frequency * lags)
    return np.array(found).reshape(-1, 3)


def level_sets(found: np.ndarray, size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` different sets of `size` levels, those whose differences explain the lines best first."""
    # A line at zero needs no second level: every level's own mean makes one.
    frequency, width, significance = found[found[:, 0] > np.minimum(found[:, 1], _NARROWEST)].T
    if size == 1 or not len(frequency):
        return np.zeros((1, size))
    worth = np.minimum(significance, _CLEAR) ** 2 - _CHANCE
    tries = _SEARCH_WORK // size**2
    levels = np.zeros((tries, size))
    for level in range(1, size):  # each new level lies one line away from an earlier one
        step = rng.choice(frequency, tries, p=worth / worth.sum()) * rng.choice([-1, 1], tries)
        levels[:, level] = levels[np.arange(tries), rng.integers(level, size=tries)] + step
    gaps = np.abs((levels[:, :, None] - levels[:, None] + np.pi) % (2 * np.pi) - np.pi)
    first, second = np.triu_indices(size, 1)
    misses = np.abs(gaps[:, first, second, None] - frequency).min(1) / ((width + _NARROWEST) / 2)
    order = np.argsort(-(worth / (1 + np.square(misses**2))).sum(1), kind="stable")
    shapes, kept = np.sort(gaps.sum(2), 1), list[int]()  # the same for shifted, mirrored and reordered levels
    while len(order) and len(kept) < count:
        kept.append(order[0])
        order = order[np.abs(shapes[order] - shapes[order[0]]).max(1) > _SAME_LEVELS]
    return levels[kept]
