"""The training and validation parts choose pairs of features and their order. The test part tests them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.channels.messages import WINDOW, Messages
from qsclearn.rates.rank import features
from qsclearn.rates.rank.correlations import (
    Correlation,
    Sides,
    canonical,
    chance_correlation,
    covariances,
    held_out_correlations,
)
from qsclearn.rates.rank.cuts import Cuts, longest_future
from qsclearn.rates.rank.inputs import features_predict, words_predict
from qsclearn.records.splitting import Parts
from qsclearn.records.symbols import Symbols, joined

LEVEL = 0.001  # the chance of proving more than is true
_LARGEST = 64  # dimension of a model whose messages are used
_LARGEST_REGISTER = 16  # states, whose laws are counted
_MOST_USES = 300_000  # that choose, and that test. This bounds the memory
_WORK = 8_000_000  # uses times matrix entries, for choosing and again for testing
_SHARE = 0.2  # of the test part's uses: a large model reads this many if the work allows fewer
_LEAST_USES = 5000
_CLOSE = 0.7  # the share of the best correlation that a model's own must reach


class Evidence(NamedTuple):
    """What the test part shows.

    Attributes:
        correlations: in the order of their tests. The rank is one more than the number that are proved.
        uses: how many were tested.
        predicts_inputs: whether the past tells of later inputs, which voids the test.
    """

    correlations: list[Correlation]
    uses: int
    predicts_inputs: bool


def _register(channel: Channel, discrete: Symbols) -> Messages | None:
    """As much of a trellis's register as the limit allows."""
    length = min(channel.window[0], int(math.log(_LARGEST_REGISTER + 0.5, max(channel.inputs, 2))))
    return Messages.of_register(discrete, length) if length and channel.inputs > 1 else None


def _stacked(makers: Sequence[features.Features], cuts: Cuts) -> tuple[Sides, int]:
    """All features, centred, and how many the first maker gave."""
    made = [make(cuts) for make in makers]
    past, future = (cuts.centred(np.vstack(side)) for side in zip(*made, strict=True))
    return Sides(past, future), len(made[0].past)


def _directions(found: Sides, leading: int, cuts: Cuts) -> Sides:
    """The canonical directions of the `leading` features, and then those of what these leave unexplained.

    A model has few features, so its weak directions are found better without the others. But the test ends at
    its first failure, so they lead only while they are beyond chance, and near those of all features.
    """
    past, cross, future = covariances(found, cuts)
    correlations, own = canonical(*(matrix[:leading, :leading] for matrix in (past, cross, future)))
    words = features.most_words(cuts)
    overall = canonical(past, cross, future)[0]
    unflattered = np.sqrt((overall**2 - chance_correlation(words, words, cuts) ** 2).clip(0))
    least = np.maximum(_CLOSE * unflattered, chance_correlation(leading, leading, cuts))
    kept = 0
    while kept < min(len(correlations), len(least)) and correlations[kept] > least[kept]:
        kept += 1
    first = Sides(*(np.pad(side[:kept], ((0, 0), (0, len(past) - leading))) for side in own))

    explained = cross @ first.future.T / correlations[:kept] @ first.past @ cross
    _, rest = canonical(past, cross - explained, future)
    more = len(overall) - kept
    return Sides(*(np.vstack([head, tail[:more]]) for head, tail in zip(first, rest, strict=True)))


def evidence_of(channel: Channel, parts: Parts) -> Evidence | None:
    """The rank test, or None if the record has too few cuts for it.

    Args:
        channel: a model on the CPU that has not seen the test part. A wrong one only loses power.
        parts: the record at that model's delay, with independent inputs.
    """
    own = Messages.of(channel) if 1 < channel.dimension <= _LARGEST else None
    entries = 1 if own is None else own.dimension**2
    limit = int(min(max(_WORK / entries, _SHARE * len(parts.test), _LEAST_USES), _MOST_USES))
    # Validation first, since the model is less overfitted there.
    validation = parts.validation.head(limit // 2)
    seen = joined([parts.train.head(limit - len(validation)), validation])
    tested = parts.test.head(limit)
    future = longest_future(seen, tested.uses, WINDOW)
    train, test = Cuts(seen, future), Cuts(tested, future)
    if not (train.are_enough and test.are_enough):
        return None

    discretised = features.discretiser(channel, seen)
    makers = [] if own is None else [features.by_messages(own)]
    if channel.family.is_register:
        register = _register(channel, discretised(seen))
        makers += [] if register is None else [features.by_messages(register, discretised)]
    # A model's messages show no rank above its own. Words can.
    makers.append(features.by_words(train, discretised))

    found, leading = _stacked(makers, train)
    directions = _directions(found, leading, train)
    earlier = directions.past @ found.past
    found, _ = _stacked(makers, test)
    pairs = Sides(directions.past @ found.past, directions.future @ found.future)
    correlations = held_out_correlations(pairs, test, LEVEL)

    proved = sum(each.is_proved for each in correlations)
    if not proved or channel.inputs == 1:
        return Evidence(correlations, tested.uses, predicts_inputs=False)
    points = channel.metadata.coding.alphabets()[0].points
    by_features = features_predict([(earlier[:proved], train), (pairs.past[:proved], test)], points)
    read = discretised(joined([seen, tested]))
    words = features.Words.within(read, features.most_words(train)).before(read)
    return Evidence(correlations, tested.uses, by_features or words_predict(read, words))
