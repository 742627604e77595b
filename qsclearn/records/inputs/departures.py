"""How the inputs depart from a law, and by how many bits.

A bound under a law Q is too high by the divergence of the true law from Q. Each departure that a test finds
is built into the predictions, until no test finds another. What that saves estimates the divergence.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from qsclearn.records.inputs.lags import lags
from qsclearn.records.inputs.tables import (
    FALSE_ALARM,
    MOST_CELLS,
    bennett,
    corrected,
    differs,
    gains,
    is_constant,
)
from qsclearn.records.markov import contexts
from qsclearn.records.symbols import Symbols

SMALL = 0.02  # of the inputs' entropy. Behind a larger departure there is likely more than the tests see
_MOST = 8  # departures: so many are one large structure
_SCHEDULE = 10  # times its size that a slow change counts, since the channel's own drift would mix with it
_NEAR = 20  # uses
_RECENT = 4  # bins of uses, whose sum is compared with the next bin's
_TOO_EVEN = "too even, as in shaped or balanced blocks whose limits can't be found"


class _Finding(NamedTuple):
    """`groups` are those in which the inputs depart. Without them, the size can't be measured."""

    cause: str
    groups: np.ndarray | None = None
    weight: int = 1


class Hints(NamedTuple):
    """Where else to look: at `scores` [x] such as the power, and at the `places` [use] in blocks."""

    scores: Sequence[np.ndarray] = ()
    places: Sequence[np.ndarray] = ()


class Departure(NamedTuple):
    """All that the tests found.

    Attributes:
        cause: the largest departure, in words.
        size: the bits per use of them all; None if the tests can't measure that.
        small: whether a bound can pay for it.
        uses: where the largest lies, as a start and a stop.
        predicted: the predictions that allow for it.
    """

    cause: str
    size: float | None
    small: bool
    uses: tuple[int, int]
    predicted: np.ndarray


def dependence(symbols: Symbols, predicted: np.ndarray, level: float = FALSE_ALARM) -> _Finding | None:
    """How the inputs' dependence on the last few differs from the law."""
    for order, context in enumerate(islice(contexts(symbols), min(symbols.lengths.max(), _NEAR))):
        if 3 * context.max() > symbols.uses or context.max() * symbols.inputs > MOST_CELLS:
            break
        if order and differs(symbols, predicted, context, level):
            return _Finding(f"each input depends on the {'one' if order == 1 else order} before it", context)
    return None


def _repetition(symbols: Symbols, predicted: np.ndarray) -> _Finding | None:
    """A lag at which the surprises repeat, or a period in which some places have their own frequencies."""
    places = np.arange(len(symbols))
    for found in lags(symbols, predicted):
        exponent = bennett(*found)
        for period, height in found.periods(len(symbols), 2) if symbols.weights is None else ():
            # A frame raises every multiple of its period, and a single lag hardly any but itself.
            if height > max(4, 1.5 * np.sqrt(2 * exponent.max())) and differs(
                symbols, predicted, places % period, FALSE_ALARM / len(symbols)
            ):
                return _Finding(f"the inputs have a frame that recurs every {period:,} uses", places % period)
        if exponent.max() > np.log(2 * len(exponent) / FALSE_ALARM):
            lag = int(exponent.argmax()) + 1
            since = places if symbols.weights is None else symbols.positions()
            groups = np.where(since >= lag, np.roll(symbols.x, lag), np.int64(symbols.inputs))
            if lag >= _NEAR:
                return _Finding(f"the inputs repeat themselves after {lag:,} uses", groups)
            return _Finding(f"each input depends on the one {f'{lag} uses ' * (lag > 1)}before it", groups)
    return None


def _shuffled(symbols: Symbols, predicted: np.ndarray) -> _Finding | None:
    """Whether a symbol that was frequent lately becomes rarer, as in shuffled blocks, or commoner."""
    places, weights = np.arange(len(symbols)), symbols.use_weights()
    excess = np.zeros((len(symbols) + 1, symbols.inputs))
    excess[1:] -= predicted
    excess[places + 1, symbols.x] += 1
    np.cumsum(excess, 0, out=excess)
    earliest = 0 if symbols.weights is None else places - symbols.positions()
    for window in (4, 16, 64, 256, 1024):
        if 4 * symbols.inputs * window > symbols.uses:
            break
        recent = excess[:-1] - excess[np.maximum(places - window, earliest)]
        mean = np.einsum("tx,tx->t", predicted, recent)
        total = weights @ (recent[places, symbols.x] - mean)
        variance = weights @ (np.einsum("tx,tx,tx->t", predicted, recent, recent) - mean**2)
        if bennett(total, variance, np.ptp(recent) + 1e-9) > np.log(2 / FALSE_ALARM):
            how = _TOO_EVEN if total < 0 else "too uneven"
            return _Finding(f"the inputs' frequencies over {window} uses are {how}")
    return None


def _steady(symbols: Symbols, predicted: np.ndarray, scores: Sequence[np.ndarray]) -> _Finding | None:
    """Whether one of the `scores` lacks its low frequencies, as the power does after a shaper.

    This sees further than `_shuffled`, which spreads its attention over all symbols.
    """
    rows = predicted[:1] if is_constant(predicted) else predicted
    # Two streams that take turns may each be steady, which shows in their difference.
    signs = 1 - 2 * (np.arange(len(symbols)) % 2)
    for score in scores:
        mean = rows @ score
        variances = np.broadcast_to(rows @ score**2 - mean**2, len(symbols))
        surprises = score[symbols.x] - mean
        sums, spread, width = np.stack([surprises, signs * surprises]), variances, 1
        while len(spread) > 32 * _RECENT:
            sums, spread, width = _in_pairs(sums), _in_pairs(spread), 2 * width
            for binned in sums:
                recent = np.convolve(binned, np.ones(_RECENT))[: len(binned) - 1]
                total, variance = binned[1:] @ recent, spread[1:] @ recent**2
                largest = np.abs(recent).max() * np.ptp(score) + 1e-9
                if total < 0 and bennett(total, variance, largest) > -np.log(FALSE_ALARM):
                    return _Finding(f"the inputs' sums over {_RECENT * width:,} uses are {_TOO_EVEN}")
    return None


def _in_pairs(values: np.ndarray) -> np.ndarray:
    return values[..., :-1:2] + values[..., 1::2]


def _findings(symbols: Symbols, predicted: np.ndarray, hints: Hints) -> Iterator[_Finding | None]:
    """The tests in turn. A departure shows in several, so the plainest cause comes first."""
    places, ordered = np.arange(len(symbols)), symbols.weights is None

    def by(cause: str, groups: np.ndarray, weight: int = 1) -> _Finding | None:
        return _Finding(cause, groups, weight) if differs(symbols, predicted, groups) else None

    yield by("the inputs' frequencies differ from the law's", 0 * places)
    if symbols.is_shots:
        positions = np.minimum(symbols.positions(), 100_000)
        yield by("the inputs depend on their position in the sequence", positions)
    for in_block in hints.places:
        yield by("the inputs depend on their position in a block", in_block)
    schedule = None
    # Predictions that know each block's composition have allowed for any schedule.
    for blocks in (4, 32, 256) if ordered and not hints.places else ():
        cause = "the inputs' frequencies change along the record, as on a schedule"
        schedule = schedule or by(cause, places * blocks // len(symbols), _SCHEDULE)
    # Inputs that last make the frequencies uneven too, and a schedule makes neighbours alike.
    rivals = [found for found in (_repetition(symbols, predicted), schedule) if found]
    yield max(rivals, key=lambda found: _gains(symbols, predicted, found)[1].sum(), default=None)
    yield dependence(symbols, predicted)
    yield _shuffled(symbols, predicted)
    yield _steady(symbols, predicted, hints.scores) if ordered else None


def _gains(symbols: Symbols, predicted: np.ndarray, found: _Finding) -> tuple[np.ndarray, np.ndarray]:
    assert found.groups is not None
    better = corrected(symbols, predicted, found.groups)
    return better, gains(symbols, better, predicted)


def _where(saved: np.ndarray) -> tuple[int, int]:
    """The stretch in which the uses save most, beyond half of their mean."""
    running = np.concatenate([[0], np.cumsum(saved - saved.mean() / 2)])
    stop = int((running - np.minimum.accumulate(running)).argmax())
    start = int(running[: stop + 1].argmin())
    return (start, stop) if 0 < stop - start < 0.7 * len(saved) else (0, len(saved))


def departure(
    symbols: Symbols, predicted: np.ndarray, hints: Hints | None = None, *, to_the_end: bool = False
) -> Departure | None:
    """None if the inputs pass for draws from the law. The tests stop at a large one, unless `to_the_end`."""
    sent = np.arange(len(symbols)), symbols.x
    allowed = -SMALL * np.average(np.log2(predicted[sent]), weights=symbols.use_weights())
    result, size, counted, largest = None, 0.0, 0.0, -np.inf
    for tried in range(_MOST + 1):
        found = next(filter(None, _findings(symbols, predicted, hints or Hints())), None)
        if found is None:
            break
        if found.groups is None:
            return Departure(found.cause, None, False, (0, len(symbols)), predicted)
        predicted, saved = _gains(symbols, predicted, found)
        size, counted = size + saved.sum(), counted + found.weight * saved.sum()
        if found.weight * saved.sum() > largest:
            largest, cause, uses = found.weight * saved.sum(), found.cause, _where(saved)
        measured = tried < _MOST
        result = Departure(
            cause, size if measured else None, measured and counted <= allowed, uses, predicted
        )
        if not (result.small or to_the_end):
            break
    return result
