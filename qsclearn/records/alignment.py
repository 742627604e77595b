"""The delay between input and output: applying one, and finding the latency."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qsclearn.errors import InputError
from qsclearn.records import features
from qsclearn.records.inputs.tables import bennett
from qsclearn.records.symbols import Symbols

MAX_LATENCY = 20_000
_SAMPLE = 200_000  # uses; they show any delay at which a rate could be measured
_NUMBERS = 8_000_000  # fewer uses where each has many samples, to bound the memory
_BESIDE = 100  # uses by which a fit may move the delay from the peak
_FALSE_ALARM = 1e-4  # a false delay only costs a few more fits


def shift(symbols: Symbols, delay: int) -> Symbols:
    """Pair x[t + delay] with y[t]. Inputs keep their places; one left with no output has it missing."""
    if delay == 0:
        return symbols
    if abs(delay) >= symbols.lengths.max():
        raise InputError(
            f"A delay of {delay} leaves nothing to pair in sequences of {symbols.lengths.max()} uses."
        )
    return _blanked(symbols, delay, lambda column: np.roll(column, delay, axis=0))


def at_other_delay(
    symbols: Symbols, step: int, figures: Callable[[Symbols], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Figures [use, ...] of aligned symbols at a delay `step` larger, each back at its own output's place.

    Also gives where those outputs are, as [use]: some have no input at that delay.
    """
    moved = shift(symbols, step)
    paired = moved.y < moved.outputs if moved.lost is None else (moved.y < moved.outputs) | moved.lost
    return np.roll(figures(moved), -step, 0), np.roll(paired, -step)


def without_unpaired(symbols: Symbols, delay: int) -> Symbols:
    """Aligned symbols, less the outputs that this delay puts outside their sequence."""
    return _blanked(symbols, delay, np.copy) if delay else symbols


def _blanked(symbols: Symbols, delay: int, moved: Callable[[np.ndarray], np.ndarray]) -> Symbols:
    """With the outputs `moved`, and missing at each sequence's unpaired end."""
    counts = np.minimum(symbols.lengths, abs(delay))
    first = symbols.offsets[:-1] if delay > 0 else symbols.offsets[1:] - counts
    unpaired = np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)
    columns: dict[str, Any] = {}
    # What was rolled in belongs to another sequence, perhaps of the test part, so none of it may stay.
    for name, filler in (("y", symbols.outputs), ("samples", 0), ("lost", False)):
        if getattr(symbols, name) is not None:
            columns[name] = moved(getattr(symbols, name))
            columns[name][unpaired] = filler
    return replace(symbols, **columns)


def align(symbols: Symbols, delay: int) -> Symbols:
    """Apply a delay. A long record loses its unpaired ends.

    Shots keep them, as missing outputs: every shot pays for them, so dropping them would inflate the rate.
    """
    shifted = shift(symbols, delay)
    if delay == 0 or symbols.is_shots:
        return shifted
    starts, lengths = symbols.offsets[:-1] + max(delay, 0), symbols.lengths - abs(delay)
    aligned = shifted.gather(starts[lengths > 0], lengths[lengths > 0], None)
    if delay > 0 or symbols.samples is None or lengths[0] <= 0:
        return aligned
    return replace(aligned, before=symbols.between(0, -delay).observed())


def _symbol_signals(values: np.ndarray, size: int) -> np.ndarray:
    """The level, the commonest symbols, and whether the symbol changed.

    The changes reveal a channel that inverts its input half of the time, in long stretches.
    """
    changed = np.concatenate([[False], values[1:] != values[:-1]])
    return np.vstack([values, features.indicators(values, size), changed]).astype(float)


def _unforeseen(signals: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Less what the previous input predicts, so that inputs with memory don't smear a peak."""
    before = np.roll(x, 1)
    means = np.array([np.bincount(before, signal) / np.bincount(before).clip(1) for signal in signals])
    return signals - means[:, before]


def _signal_pairs(
    symbols: Symbols, points: np.ndarray | None, pseudo_random: bool
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Signals [signal, use] of the inputs and of the outputs that may correlate. The plainest come first."""
    x, present = _symbol_signals(symbols.x, symbols.inputs), symbols.y < symbols.outputs
    if symbols.samples is None:
        y = features.centred(_symbol_signals(symbols.y, symbols.outputs), present)
        # The changes of a PRBS are the same PRBS at another delay, so they pair only with changes.
        return [(x[:-1], y[:-1]), (x[-1:], y[-1:])] if pseudo_random else [(x, y)]
    x = x[:-1] if pseudo_random else x
    sent = features.constellation_signals(symbols.x, np.arange(symbols.inputs) if points is None else points)
    y = features.clipped(symbols.samples.T, present)
    paired = np.concatenate([present[:1], present[1:] & present[:-1]])
    invariants = features.phase_invariants(sent), features.centred(features.phase_invariants(y), paired)
    if symbols.lost is not None:
        y = np.vstack([y, symbols.lost - symbols.lost.mean()])
    return [(np.vstack([x, sent]), y), invariants]


class _Correlation(NamedTuple):
    power: np.ndarray  # at each delay; chi-squared where input and output are independent
    sure: np.ndarray  # the same, less what a few rare symbols that coincide would put there
    freedom: int


def _correlation(symbols: Symbols, x: np.ndarray, y: np.ndarray, delays: np.ndarray) -> _Correlation | None:
    """The squared correlations of all pairs of signals, summed; None if no delay stands out from chance."""
    from scipy import fft, stats

    x, y, reach = features.whitened(_unforeseen(x, symbols.x)), features.whitened(y), int(delays[-1])
    if not (len(x) and len(y)):
        return None
    # Gaps between the sequences keep one from correlating with the next.
    places = np.arange(len(symbols)) + reach * np.repeat(np.arange(len(symbols.lengths)), symbols.lengths)
    size = fft.next_fast_len(int(places[-1]) + reach + 1, real=True)

    def spectrum(signal: np.ndarray) -> np.ndarray:
        return fft.rfft(np.bincount(places, signal, size))

    def correlate(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return fft.irfft(first * second.conj(), size)[delays]

    ones, outputs = spectrum(np.ones(len(symbols))), [spectrum(signal) for signal in y]
    pairs, power, sure = np.maximum(correlate(ones, ones), 1), np.zeros(len(delays)), np.zeros(len(delays))
    for sent, first in zip(x, map(spectrum, x), strict=True):
        for received, second in zip(y, outputs, strict=True):
            total = correlate(first, second)
            power += total**2 / pairs
            sure += 2 * bennett(total, pairs, np.abs(sent).max() * np.abs(received).max())
    freedom = len(x) * len(y)
    # Memory in both columns widens the chance correlations; the typical delay shows by how much.
    spread = max(1.0, float(np.median(power)) / stats.chi2.median(freedom)) if reach >= 16 else 1.0
    power, sure = power / (1.5 * spread), sure / (1.5 * spread)
    if sure.max() < stats.chi2.isf(_FALSE_ALARM / len(delays), freedom):
        return None
    return _Correlation(power, sure, freedom)


class Peaks(NamedTuple):
    """The delay at which input and output correlate most, and all at which they do, the strongest first."""

    strongest: int
    real: list[int]

    def nearby(self) -> list[int]:
        """The real delays beside the strongest, the simplest choice first."""
        delays = [self.strongest + step for step in (0, 1, 2, -1, 3, 4)]
        if abs(self.strongest) <= 2:
            delays.insert(0, 0)
        return [delay for delay in dict.fromkeys(delays) if delay in self.real]


def find_peaks(
    symbols: Symbols,
    points: np.ndarray | None = None,
    period: float | None = None,
    farthest: int = MAX_LATENCY,
) -> Peaks | None:
    """None if no delay stands out from chance.

    `points` is the real or complex value of each input symbol: with it, the delay of samples is found under a
    turning phase. `period` is that of pseudo-random inputs, or infinity. No delay reaches half of it.
    """
    from scipy import stats

    columns = 1 if symbols.samples is None else symbols.samples.shape[1]
    symbols = symbols.head(min(_SAMPLE, _NUMBERS // columns))
    if symbols.weights is not None or (symbols.y == symbols.outputs).all():
        return None
    reach = min(farthest, len(symbols) // len(symbols.lengths) // 2)
    reach = reach if period is None else int(min(reach, period / 2 - _BESIDE - 1))
    if not reach:
        return None
    delays = np.arange(-reach, reach + 1)
    found = [
        c
        for x, y in _signal_pairs(symbols, points, period is not None)
        if (c := _correlation(symbols, x, y, delays))
    ]
    if not found:
        return None
    strongest = max(correlation.power.max() for correlation in found)
    power, sure, freedom = next(c for c in found if features.PLAINER * c.power.max() >= strongest)
    peaks = delays[power >= 0.9 * power.max()]
    peak = int(peaks[np.abs(peaks).argmin()])
    order = np.argsort(-power, kind="stable")
    return Peaks(peak, delays[order][sure[order] > stats.chi2.isf(_FALSE_ALARM, freedom)].tolist())
