"""The delay between input and output: applying one, and finding the latency."""

from dataclasses import replace

import numpy as np

from qsclearn.errors import InputError
from qsclearn.records.symbols import Symbols

MAX_LATENCY = 20_000
_SAMPLE = 200_000
_FALSE_ALARM = 1e-4


def shift(symbols: Symbols, delay: int) -> Symbols:
    """Pair x[t + delay] with y[t]. Inputs keep their places; one left with no output has it missing."""
    if delay == 0:
        return symbols
    if abs(delay) >= symbols.lengths.max():
        raise InputError(
            f"A delay of {delay} leaves nothing to pair in sequences of {symbols.lengths.max()} uses."
        )
    y = np.roll(symbols.y, delay)
    lost = np.minimum(symbols.lengths, abs(delay))
    first = symbols.offsets[:-1] if delay > 0 else symbols.offsets[1:] - lost
    y[np.arange(lost.sum()) + np.repeat(first - (np.cumsum(lost) - lost), lost)] = symbols.outputs
    return replace(symbols, y=y)


def align(symbols: Symbols, delay: int) -> Symbols:
    """Apply a delay. A long record loses its unpaired ends.

    Shots keep them, as missing outputs: every shot pays for them, so dropping them would inflate the rate.
    """
    shifted = shift(symbols, delay)
    if delay == 0 or symbols.is_shots:
        return shifted
    starts, lengths = symbols.offsets[:-1] + max(delay, 0), symbols.lengths - abs(delay)
    return shifted.gather(starts[lengths > 0], lengths[lengths > 0], None)


def _features(values: np.ndarray, size: int, *, unforeseen: bool) -> np.ndarray:
    """Uncorrelated unit-variance signals: the level, the commonest symbols, and whether the symbol changed.

    The changes reveal a channel that inverts its input half of the time, in long stretches. With
    `unforeseen`, what the previous symbol predicts is taken out, so inputs with memory don't smear a peak.
    """
    present = values < size
    common = np.argsort(-np.bincount(values[present], minlength=size), kind="stable")[:4]
    changed = np.concatenate([[False], values[1:] != values[:-1]])
    signals = np.stack([values, *(values == symbol for symbol in common), changed]).astype(float)
    signals = (signals - signals[:, present].mean(1, keepdims=True)) * present
    if unforeseen:
        before = np.roll(values, 1)
        signals -= np.array(
            [np.bincount(before, signal) / np.bincount(before).clip(1) for signal in signals]
        )[:, before]
    scales, axes = np.linalg.eigh(signals @ signals.T / len(values))
    kept = scales > 1e-9 * max(scales.max(), 1e-9)
    return (axes[:, kept] / np.sqrt(scales[kept])).T @ signals


def likely_delays(symbols: Symbols) -> list[int]:
    """The delay at which input and output correlate most, and the nearby ones at which they correlate at all.

    The simplest choice comes first. The list is empty if no delay stands out from chance.
    """
    from scipy import fft, stats

    symbols = symbols.head(_SAMPLE)
    if symbols.weights is not None or (symbols.y == symbols.outputs).all():
        return []
    reach = min(MAX_LATENCY, len(symbols) // len(symbols.lengths) // 2)
    x = _features(symbols.x, symbols.inputs, unforeseen=True)
    y = _features(symbols.y, symbols.outputs, unforeseen=False)
    if not (len(x) and len(y) and reach):
        return []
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
        return []
    peaks = delays[power >= 0.9 * power.max()]
    peak = int(peaks[np.abs(peaks).argmin()])
    real = set(delays[power > 1.5 * spread * stats.chi2.isf(_FALSE_ALARM, freedom)].tolist())
    nearby = [0] * (abs(peak) <= 2) + [peak + step for step in (0, 1, 2, -1, 3, 4)]
    return [delay for delay in dict.fromkeys(nearby) if delay in real]
