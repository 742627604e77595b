"""Regular timing in the inputs: pilots and sync words, and the clock of inputs that were oversampled."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qsclearn.records import markov
from qsclearn.records.inputs.lags import lags
from qsclearn.records.inputs.tables import FALSE_ALARM, MOST_CELLS, sample
from qsclearn.records.symbols import CHUNK, Symbols

_AGREEING = 0.97  # of the frames, at a pilot's place. Calling a place known can only lower the figure
_MOST_PILOTS = 0.5  # of a frame; with more, the inputs are a pattern
_FEWEST_FRAMES = 4
_CANDIDATES = 3  # periods
_ON_THE_CLOCK = 0.8  # the length of the mean of exp(2 pi i t / period) over the changes of input
_CLOCK_ALARM = 1e-5  # only a record with a dozen changes comes near it


class Frame(NamedTuple):
    """The `places` [period] of the pilots, counted from the start of each sequence."""

    places: np.ndarray

    def mask(self, symbols: Symbols) -> np.ndarray:
        found = np.empty(len(symbols), bool)
        for start in range(0, len(symbols), CHUNK):
            uses = np.arange(start, min(start + CHUNK, len(symbols)))
            begins = symbols.offsets[np.searchsorted(symbols.offsets, uses, side="right") - 1]
            found[start : start + CHUNK] = self.places[(uses - begins) % len(self.places)]
        return found


def _frame(symbols: Symbols, surprise: np.ndarray, period: int) -> Frame:
    """The places at which one symbol is all but certain, in runs that chance would not give."""
    places, weights = symbols.positions() % period, symbols.use_weights()
    table = markov.counts(symbols, places, weights, period)
    frames, most = table.sum(1), table.max(1)
    steady = (most >= _AGREEING * frames) & (frames >= _FEWEST_FRAMES)
    # The surprise of the agreeing uses but the first, less the bits that name the others.
    bits = np.bincount(places, weights * surprise * (symbols.x == table.argmax(1)[places]), period)
    bits = bits * (1 - 1 / most.clip(1)) - (frames - most) * np.log2(
        3 * frames.clip(1) / (frames - most).clip(1)
    )
    runs = np.cumsum(~steady)
    evidence = np.bincount(runs, bits * steady)[runs]
    return Frame(steady & (evidence > math.log2(period * len(symbols) / FALSE_ALARM)))


def find_frame(symbols: Symbols) -> Frame | None:
    """Symbols that recur at a regular spacing, or at the same place in every shot."""
    seen = sample(symbols)
    frequencies = np.bincount(seen.x, seen.use_weights(), seen.inputs) / seen.uses
    longest = int(seen.lengths.max())
    periods = {longest} if len(seen.lengths) >= _FEWEST_FRAMES else set()
    for found in lags(seen, np.broadcast_to(frequencies, (len(seen), seen.inputs))):
        periods |= {period for period, height in found.periods(len(seen), _CANDIDATES) if height > 3}
    tried = [period for period in sorted(periods) if period <= min(longest, MOST_CELLS // seen.inputs)]
    # Inputs that last put equal symbols side by side in a few frames by chance. A Markov law expects that.
    order = markov.highest_order(seen.inputs) if seen.weights is None else 0
    line = seen if seen.weights is not None else replace(seen, lengths=np.array([len(seen)]))
    law = markov.markov_law(line, order)[0] if order else frequencies.clip(1e-9)[None]
    surprise = markov.surprise(law, order, seen.x)
    frames = [_frame(seen, surprise, period) for period in tried]
    shares = [frame.places.mean() for frame in frames]
    if not 0 < max(shares, default=0) <= _MOST_PILOTS:
        return None
    # A multiple of the period has fewer frames, so a few more places agree by chance.
    return next(frame for frame, share in zip(frames, shares, strict=True) if share >= 0.9 * max(shares))


def find_clock(symbols: Symbols) -> float | None:
    """The uses for which each input is held, if it changes only at such a spacing."""
    from scipy import fft

    if symbols.weights is not None:
        return None
    changed = (symbols.x != np.roll(symbols.x, 1)) & (symbols.positions() > 0)
    times = np.flatnonzero(changed)
    runs = np.diff(times)[np.diff(np.searchsorted(symbols.offsets, times, side="right")) == 0]
    if len(runs) < 3 or runs.min() == 1:
        return None
    if len(runs) * math.log(held := int(np.gcd.reduce(runs))) > -math.log(_CLOCK_ALARM):
        return held
    # A clock of its own drifts through the samples. Rayleigh's test finds that.
    size = fft.next_fast_len(4 * len(symbols), real=True)
    lowest = int(size / runs.min() / 1.5)
    lengths = np.abs(fft.rfft(changed, size))[lowest:] / len(times)
    certain = lengths.max() ** 2 * len(times) > math.log(len(symbols) / _CLOCK_ALARM)
    return size / (lowest + int(lengths.argmax())) if certain and lengths.max() > _ON_THE_CLOCK else None
