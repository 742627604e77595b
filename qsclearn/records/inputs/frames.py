"""Regular timing in the inputs: pilots and sync words, and the clock of inputs that were oversampled."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qsclearn.records import markov
from qsclearn.records.inputs.lags import lags
from qsclearn.records.inputs.tables import FALSE_ALARM, MOST_CELLS, sample
from qsclearn.records.rows import Rows
from qsclearn.records.symbols import Symbols

_AGREEING = 0.97  # of the frames, at a pilot's place. Calling a place known can only lower the figure
_MOST_PILOTS = 0.5  # of a frame; with more, the inputs are a pattern
_FEWEST_FRAMES = 4
_MATCHED = 256  # pilots by which a frame is recognised
_PLAIN = 5.5  # standard deviations of a period, which chance hardly gives
_PARTS, _FRAMES_IN_A_PART = 6, 12  # into which a record is cut, in case its frames slip
_CANDIDATES = 3  # periods
_ON_THE_CLOCK = 0.8  # the length of the mean of exp(2 pi i t / period) over the changes of input
_CLOCK_ALARM = 1e-5  # only a record with a dozen changes comes near it


class Frame(NamedTuple):
    """The `places` [period] of the pilots, their `values` there, and the `bits` of surprise in them all."""

    places: np.ndarray
    values: np.ndarray
    bits: float

    def in_shots(self, symbols: Symbols) -> np.ndarray:
        """The pilots of sequences that each begin with a frame."""
        return self.places[symbols.positions() % len(self.places)]

    def followed(self, x: np.ndarray, idle: Rows) -> np.ndarray:
        """The pilots wherever several frames follow each other, so that a slip or a gap loses just one."""
        period, places = len(self.places), np.flatnonzero(self.places)
        starts = np.ones(len(x) - period + 1, bool)
        # Those that differ from their neighbours fix the frame's start.
        edges = np.where(self.places, self.values, -1)
        for place in places[np.argsort(edges[places] == edges[places - 1], kind="stable")[:_MATCHED]]:
            starts &= x[place : place + len(starts)] == self.values[place]
        for start, stop in idle.pairs():
            if stop - start > period:  # it would match at every phase
                starts[max(start - period, 0) : stop] = False
        needed, steps, frames = math.log2(len(x) / FALSE_ALARM), [], 1
        while frames < 2 or frames * self.bits * min(_MATCHED / len(places), 1) < needed:
            steps.append(step := frames * period)
            starts[:-step] &= starts[step:]
            starts[-step:], frames = False, 2 * frames
        for step in (*steps, period):  # back to all frames of a run, and to the partial one after it
            starts = np.append(starts, np.zeros(len(x) - len(starts), bool))
            starts[step:] |= starts[:-step].copy()
        first = np.flatnonzero(starts)
        found = np.zeros(len(x) + 2 * period, bool)
        for place in places:  # and to the partial one before it
            found[first + place] = found[first + place + period] = True
        return found[period:-period]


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
    known = steady & (evidence > math.log2(period * len(symbols) / FALSE_ALARM))
    return Frame(known, table.argmax(1), float((bits / frames.clip(1))[known].sum()))


def _best(seen: Symbols, periods: set[int]) -> Frame | None:
    # Inputs that last put equal symbols side by side in a few frames by chance. A Markov law expects that.
    order = markov.highest_order(seen.inputs) if seen.weights is None else 0
    line = replace(seen, lengths=np.array([len(seen)])) if seen.weights is None else seen
    law = markov.markov_law(line, order)[0] if order else _frequencies(seen).clip(1e-9)[None]
    surprise, longest = (
        markov.surprise(law, order, seen.x),
        min(seen.lengths.max(), MOST_CELLS // seen.inputs),
    )
    fitting = [period for period in sorted(periods) if period == longest or 2 * period <= longest]
    return _fullest([_frame(seen, surprise, period) for period in fitting])


def _fullest(frames: list[Frame]) -> Frame | None:
    """The first with about the most pilots. With fewer frames, a few more places agree by chance."""
    shares = [frame.places.mean() for frame in frames]
    if not 0 < max(shares, default=0) <= _MOST_PILOTS:
        return None
    return next(frame for frame, share in zip(frames, shares, strict=True) if share >= 0.98 * max(shares))


def _frequencies(seen: Symbols) -> np.ndarray:
    return np.bincount(seen.x, seen.use_weights(), seen.inputs) / seen.uses


def find_pilots(symbols: Symbols, idle: Rows) -> tuple[Frame, np.ndarray] | None:
    """Symbols that recur at a regular spacing, or at the same place in every shot; and where they are.

    An `idle` stretch may be a gap in each frame, and so a part of it, or may interrupt the frames.
    """
    views = [symbols]
    if idle and not symbols.is_shots:
        views.insert(0, symbols.between(*idle.complement(len(symbols)).longest()))
    for seen in (sample(view) for view in views if len(view) >= _FEWEST_FRAMES**2):
        heights: dict[int, float] = {}
        for found in lags(seen, np.broadcast_to(_frequencies(seen), (len(seen), seen.inputs))):
            heights |= {
                period: height for period, height in found.periods(len(seen), _CANDIDATES) if height > 3
            }
        whole_shots = {int(seen.lengths.max())} if len(seen.lengths) >= _FEWEST_FRAMES else set()
        frame = _best(seen, {*heights, *whole_shots})
        if frame and (symbols.is_shots or len(frame.places) in whole_shots):
            return frame, frame.in_shots(symbols)
        # After a slip, the whole record agrees at fewer places than a part of it does.
        plain = {period for period, height in heights.items() if height > _PLAIN and seen.weights is None}
        edges = np.linspace(0, len(seen), _PARTS + 1).astype(int)
        parts = [part for span in pairwise(edges) if plain and (part := seen.between(*span))]
        frames = [
            frame,
            *(_best(part, {p for p in plain if p * _FRAMES_IN_A_PART <= len(part)}) for part in parts),
        ]
        if frame := _fullest([each for each in frames if each]):
            return frame, frame.followed(symbols.x, idle)
    return None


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
