"""Find a sent pattern in a free-running capture, and choose the one stretch of the capture to keep."""

from typing import NamedTuple

import numpy as np

from qsclearn.records.columns import Column
from qsclearn.records.correlating import Signals, signal_choices
from qsclearn.records.features import PLAINER

FALSE_ALARM = 1e-9  # of the whole search, over all offsets: a false match must never happen in practice
_UNTESTED = 0.8  # the share of a record that comes before its test part
_CHANGES = 32  # a pattern that repeats its opening for this many changes of symbol does not do so by chance
_LEAST_REPEAT = 0.1  # of a pattern; a shorter repeat is a marker at both ends of one frame, and loops with it
_FIRST_SEARCH = 1 << 22  # samples; most long captures show a whole period this early, which saves memory
_NEARBY = 4  # uses by which the offset may move once the test part is left out
_WHOLE, _ADJOINING = 1e-6, 1e-3  # false alarms for a period: there are many, but only two adjoin the best
_FADED = 0.25  # of the best squared correlation: at half the amplitude, the pattern is taken to be absent
_BLOCKS = 8  # into which the kept stretch is cut, to see whether the pattern lasts
_CLEAR = 200  # a block's chi-squared statistic above which a fade can't be noise


class Stretch(NamedTuple):
    """`uses` uses of the capture from its sample `start`, which carry the pattern from its use `first`."""

    start: int
    first: int
    uses: int


class Match(NamedTuple):
    stretch: Stretch
    loops: bool  # whether the capture holds the pattern at another period too
    turning: bool  # whether only products of neighbouring samples showed the pattern
    fades: bool  # whether the pattern is lost in some of the stretch


def period_of(pattern: np.ndarray) -> int:
    """The shortest period of a pattern that repeats, the last time perhaps in part; else its length."""
    index = np.unique(pattern, return_inverse=True)[1].astype(np.uint32)
    changes = np.flatnonzero(index[1:] != index[:-1])
    if len(changes) < _CHANGES:
        return len(pattern)
    data, width = index.tobytes(), index.itemsize
    opening, place = data[: (changes[_CHANGES - 1] + 2) * width], 0
    while 0 < (place := data.find(opening, place + 1)) <= (1 - _LEAST_REPEAT) * len(data):
        if place % width == 0 and data.startswith(memoryview(data)[place:]):
            return place // width
    return len(pattern)


def find_pattern(pattern: np.ndarray, capture: Column, samples: int) -> Match | None:
    """Where at most one period of `pattern` [uses] lies in a capture that has `samples` samples a use.

    Of several periods the first is taken, since the best would flatter the channel. None if there is none.
    """
    limit = max(_FIRST_SEARCH, 3 * len(pattern) * samples)
    if len(capture.values) > limit:
        gaps = None if capture.gaps is None else capture.gaps[:limit]
        early = _search(pattern, Column(capture.values[:limit], gaps, np.array([limit])), samples)
        if early is not None and early.stretch.uses == len(pattern):
            return early
    return _search(pattern, capture, samples) if len(capture.values) >= samples else None


class _Peak(NamedTuple):
    signals: Signals
    size: int  # the offsets are taken modulo this
    power: np.ndarray
    threshold: float


def _search(pattern: np.ndarray, capture: Column, samples: int) -> Match | None:
    from scipy import fft, stats

    span, choices = len(pattern) * samples, signal_choices(pattern, capture, samples)
    # Modulo the span, the periods of a loop add up. Modulo the larger size, the pattern is sent once.
    sizes = span, fft.next_fast_len(len(capture.values) + span, real=True)
    peaks = []
    for signals in choices:
        threshold = stats.chi2.isf(FALSE_ALARM / (len(choices) * sum(sizes)), signals.freedom)
        peak = max((_Peak(signals, size, signals.power(size), threshold) for size in sizes), key=_height)
        if _height(peak) > threshold:
            peaks.append(peak)
    if not peaks:
        return None
    peak = next(peak for peak in peaks if PLAINER * _height(peak) >= max(map(_height, peaks)))
    signals, looped = peak.signals, peak.size == span
    offset = int(peak.power.argmax()) if looped else _earliest(peak, span)
    offset_unseen = _confirmed(peak, offset, _stretch(signals, offset, looped)[0])
    if offset_unseen is None:
        return None
    stretch, loops = _stretch(signals, offset_unseen, looped)
    return Match(stretch, loops, signals.differential, _fades(signals, stretch))


def _height(peak: _Peak) -> float:
    return float(peak.power.max())


def _earliest(peak: _Peak, span: int) -> int:
    """The offset of the first burst of the pattern that is about as clear, and as complete, as the best."""
    power, end = np.roll(peak.power, span), peak.signals.y.shape[1] + peak.signals.samples - 1
    clear = power >= max(_height(peak) / 2, peak.threshold)
    if span <= power.argmax() <= end:
        clear[:span] = False
    first = int(clear.argmax())
    return first + int(power[first : first + span // 2 + 1].argmax()) - span


def _confirmed(peak: _Peak, offset: int, stretch: Stretch) -> int | None:
    """The offset, found again without the test part, so that choosing it lends that part no rate."""
    signals, y = peak.signals, peak.signals.y.copy()
    first, stop = (stretch.start + n * signals.samples for n in (int(_UNTESTED * stretch.uses), stretch.uses))
    y[:, max(first - signals.samples + 1, 0) : stop] = 0
    nearby = offset + np.arange(-_NEARBY * signals.samples, _NEARBY * signals.samples + 1)
    power = signals._replace(y=y).power(peak.size)[nearby % peak.size]
    return int(nearby[power.argmax()]) if power.max() > peak.threshold else None


def _stretch(signals: Signals, offset: int, looped: bool) -> tuple[Stretch, bool]:
    """The first whole period that holds the pattern, or else the parts that do; and whether it recurs."""
    from scipy import stats

    period, samples, end = signals.x.shape[1], signals.samples, signals.y.shape[1]
    span, stretches = period * samples, {}
    for start in range(offset % span - span, end, span):
        first, stop = max(0, -(start // samples)), min(period, -((start - end) // samples))
        if first < stop:
            stretches[start] = Stretch(start + first * samples, first, stop - first)
    found = {
        start: signals.match(part.start, part.first, max(int(_UNTESTED * part.uses), 1))
        for start, part in stretches.items()
    }
    best = max(found, key=lambda start: found[start][1]) if looped or offset not in found else offset
    whole, adjoining = stats.chi2.isf([_WHOLE, _ADJOINING], signals.freedom)
    present = [
        stretches[start]
        for start, (strength, statistic) in found.items()
        if start == best
        or (
            strength >= _FADED * found[best][0]
            and statistic > (adjoining if abs(start - best) == span else whole)
        )
    ]
    kept = next((part for part in present if part.uses == period), None)
    if kept is None:
        adjoin = [part for part in present if part in (stretches.get(best + n * span) for n in (-1, 0, 1))]
        kept = adjoin[0]._replace(uses=min(period, sum(part.uses for part in adjoin)))
    return kept, len(present) > 1


def _fades(signals: Signals, stretch: Stretch) -> bool:
    uses = stretch.uses // _BLOCKS
    if not uses:
        return False
    blocks = [
        signals.match(stretch.start + n * uses * signals.samples, stretch.first + n * uses, uses)
        for n in range(_BLOCKS)
    ]
    strength, statistic = max(blocks)
    return statistic > _CLEAR and min(blocks)[0] < _FADED * strength
