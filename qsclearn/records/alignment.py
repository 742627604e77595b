"""The delay between input and output: applying one, and finding the latency."""

from dataclasses import replace

import numpy as np

from qsclearn.errors import InputError
from qsclearn.records.symbols import Symbols

MAX_LATENCY = 20_000
_SAMPLE = 200_000
_FALSE_ALARM = 1e-4


def shift(symbols: Symbols, delay: int) -> Symbols:
    """Pair x[t + delay] with y[t]. The inputs keep their places; one left without an output has it missing."""
    if delay == 0:
        return symbols
    if abs(delay) >= symbols.lengths.max():
        raise InputError(
            f"A delay of {delay} leaves nothing to pair: the longest sequence has {symbols.lengths.max()} uses."
        )
    y = np.roll(symbols.y, delay)
    lost = np.minimum(symbols.lengths, abs(delay))
    first = symbols.offsets[:-1] if delay > 0 else symbols.offsets[1:] - lost
    y[np.arange(lost.sum()) + np.repeat(first - (np.cumsum(lost) - lost), lost)] = symbols.outputs
    return replace(symbols, y=y)


def paired(symbols: Symbols, delay: int) -> tuple[np.ndarray, np.ndarray]:
    """For each sequence, where the inputs that have an output start, and how many they are."""
    lengths = np.maximum(symbols.lengths - abs(delay), 0)
    return symbols.offsets[:-1] + np.minimum(max(delay, 0), symbols.lengths), lengths


def align(symbols: Symbols, delay: int) -> Symbols:
    """Apply a delay. A long record loses its unpaired ends.

    Shots keep them, as missing outputs: every shot pays for them, so dropping them would inflate the rate.
    """
    shifted = shift(symbols, delay)
    if delay == 0 or symbols.is_shots:
        return shifted
    starts, lengths = paired(symbols, delay)
    return shifted.gather(starts[lengths > 0], lengths[lengths > 0], None)


def _features(values: np.ndarray, size: int) -> np.ndarray:
    """Uncorrelated unit-variance signals: the level, the commonest symbols, and whether the symbol changed.

    The changes reveal a channel that inverts its input half of the time, in long stretches.
    """
    present = values < size
    common = np.argsort(-np.bincount(values[present], minlength=size), kind="stable")[:4]
    changed = np.concatenate([[False], values[1:] != values[:-1]])
    signals = np.stack([values, *(values == symbol for symbol in common), changed]).astype(float)
    signals = (signals - signals[:, present].mean(1, keepdims=True)) * present
    scales, axes = np.linalg.eigh(signals @ signals.T / len(values))
    kept = scales > 1e-9 * max(scales.max(), 1e-9)
    return (axes[:, kept] / np.sqrt(scales[kept])).T @ signals


def find_latency(symbols: Symbols) -> int | None:
    """The delay at which input and output correlate most, or None if no delay stands out from chance."""
    from scipy import fft, stats

    symbols = symbols.head(_SAMPLE)
    if symbols.weights is not None or (symbols.y == symbols.outputs).all():
        return None
    reach = min(MAX_LATENCY, int(np.median(symbols.lengths)) // 2)
    x, y = _features(symbols.x, symbols.inputs), _features(symbols.y, symbols.outputs)
    if not (len(x) and len(y) and reach):
        return None
    # Gaps between the sequences keep one from correlating with the next.
    places = np.arange(len(symbols)) + reach * np.repeat(np.arange(len(symbols.lengths)), symbols.lengths)
    size = fft.next_fast_len(int(places[-1]) + reach + 1, real=True)
    delays = np.arange(-reach, reach + 1)

    def spectrum(signal: np.ndarray) -> np.ndarray:
        return fft.rfft(np.bincount(places, signal, size))

    def correlate(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return fft.irfft(first * second.conj(), size)[delays]

    ones, outputs = spectrum(np.ones(len(symbols))), [spectrum(signal) for signal in y]
    power = sum(correlate(first, second) ** 2 for first in map(spectrum, x) for second in outputs)
    power = power / np.maximum(correlate(ones, ones), 1)
    freedom = len(x) * len(y)
    # Memory in both columns widens the chance correlations; the typical delay shows by how much.
    spread = max(1.0, float(np.median(power)) / stats.chi2.median(freedom)) if reach >= 16 else 1.0
    if power.max() < 1.5 * spread * stats.chi2.isf(_FALSE_ALARM / len(delays), freedom):
        return None
    peaks = delays[power >= 0.9 * power.max()]
    return int(peaks[np.abs(peaks).argmin()])
