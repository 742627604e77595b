"""Functions of the past and of the future of each cut: models' messages, and short words."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.channels.messages import Messages, outcome_chances
from qsclearn.channels.readout.channel import ReadoutChannel
from qsclearn.rates.rank.correlations import Sides, canonical, chance_correlation
from qsclearn.rates.rank.cuts import Cuts
from qsclearn.records.symbols import Symbols

Features = Callable[[Cuts], Sides]
Discretiser = Callable[[Symbols], Symbols]

_WORDS = (16, 128)  # the fewest and the most different words on a side
_MOST_DIRECTIONS = 16  # that words contribute
_LEVELS = (8,), (4, 4)  # into which the residuals' first direction is cut, or each of the first two
_MINOR = 0.25  # a second direction with a lower share of the first one's variance is left out


def by_messages(messages: Messages, discretised: Discretiser | None = None) -> Features:
    """A model's forward and backward messages, which are the best features if it is the true one."""

    def features(cuts: Cuts) -> Sides:
        symbols = cuts.symbols if discretised is None else discretised(cuts.symbols)
        forward, backward = messages.around(symbols, cuts.future)
        return Sides(forward.take(cuts.places, 1), backward.take(cuts.places, 1))

    return features


def _with_outputs(symbols: Symbols, y: np.ndarray, outputs: int) -> Symbols:
    """Analogue uses with these discrete outputs. One that is missing stays so."""
    y = np.where(symbols.y == symbols.outputs, outputs, y)
    return replace(symbols, y=y, outputs=outputs, samples=None, lost=None)


def discretiser(channel: Channel, train: Symbols) -> Discretiser:
    """Gives discrete outputs for any. Behind a readout, they are the likeliest outcomes."""

    def decided(symbols: Symbols) -> Symbols:
        assert isinstance(channel, ReadoutChannel)
        return _with_outputs(symbols, outcome_chances(channel, symbols).argmax(1), channel.outputs)

    if train.samples is None:
        return lambda symbols: symbols
    return decided if isinstance(channel, ReadoutChannel) else _by_residuals(train)


def _by_residuals(train: Symbols) -> Discretiser:
    """Cuts the samples, less their mean for the input, at the quantiles of their principal components."""
    assert train.samples is not None
    present = train.y < train.outputs
    x, samples = train.x[present], train.samples[present].astype(float)
    counts = np.bincount(x, minlength=train.inputs).clip(1)
    means = np.stack([np.bincount(x, column, train.inputs) / counts for column in samples.T], 1)
    residuals = samples - means[x]
    variances, axes = np.linalg.eigh(residuals.T @ residuals)
    levels = _LEVELS[int(len(variances) > 1 and variances[-2] > _MINOR * variances[-1])]
    axes = axes[:, ::-1][:, : len(levels)].T
    edges = [np.quantile(residuals @ axis, np.arange(1, n) / n) for axis, n in zip(axes, levels, strict=True)]

    def discretised(symbols: Symbols) -> Symbols:
        components = axes @ (symbols.samples - means[symbols.x]).T
        cells = [np.searchsorted(*pair) for pair in zip(edges, components, strict=True)]
        return _with_outputs(symbols, np.ravel_multi_index(cells, levels), math.prod(levels))

    return discretised


@dataclass(frozen=True)
class Words:
    """Numbers the last and the next few uses. Neighbouring symbols of a large alphabet share a letter."""

    inputs: int
    outputs: int
    length: int

    @classmethod
    def within(cls, symbols: Symbols, most: int) -> Self:
        inputs, outputs = symbols.inputs, symbols.outputs
        while inputs * outputs > most:
            if inputs > outputs:
                inputs = math.ceil(inputs / 2)
            else:
                outputs = math.ceil(outputs / 2)
        return cls(inputs, outputs, int(math.log(most + 0.5, max(inputs * outputs, 2))))

    @property
    def count(self) -> int:
        return int((self.inputs * self.outputs) ** self.length)

    def have_same_inputs(self) -> np.ndarray:
        """[word, word]: whether two words differ only in their outputs."""
        digits = np.unravel_index(np.arange(self.count), (self.inputs, self.outputs) * self.length)
        sent = np.stack(digits[::2], 1)
        return (sent[:, None] == sent).all(2)

    def _letters(self, symbols: Symbols) -> np.ndarray:
        x = symbols.x.astype(np.intp) * self.inputs // symbols.inputs
        y = symbols.y.astype(np.intp).clip(max=symbols.outputs - 1) * self.outputs // symbols.outputs
        return x * self.outputs + y

    def before(self, symbols: Symbols) -> np.ndarray:
        """The word before each use."""
        letters, positions = self._letters(symbols), symbols.positions()
        past = np.zeros(len(symbols), np.intp)
        for lag in range(1, self.length + 1):
            past = past * self.inputs * self.outputs + np.roll(letters, lag) * (positions >= lag)
        return past

    def around(self, symbols: Symbols, cuts: Cuts) -> Sides:
        letters, future = self._letters(symbols), np.zeros(len(cuts.places), np.intp)
        for lag in range(min(self.length, cuts.future)):
            future = future * self.inputs * self.outputs + letters[cuts.places + lag]
        return Sides(self.before(symbols)[cuts.places], future)


def most_words(train: Cuts) -> int:
    """How many different words on a side these cuts can tell apart."""
    return int(np.clip(math.sqrt(train.count), *_WORDS))


def by_words(train: Cuts, discretised: Discretiser) -> Features:
    """The functions of short words that correlate beyond chance in `train`. They need no model."""
    symbols = discretised(train.symbols)
    words = Words.within(symbols, most_words(train))
    past, future = words.around(symbols, train)
    table = np.bincount(past * words.count + future, train.weights, words.count**2) / train.count
    table = table.reshape(words.count, words.count)
    rows, columns = table.sum(1), table.sum(0)
    # Given the future's inputs. A direction that chance had turned towards them would pass for feedback.
    same = words.have_same_inputs()
    given_inputs = np.divide(columns, columns @ same, out=np.zeros(words.count), where=columns > 0)
    covariance = table - table @ same * given_inputs
    # Rarer words correlate by a single coincidence. With no variance, they are left out.
    rows, columns = (shares * (shares > train.count**-0.5) for shares in (rows, columns))
    correlations, directions = canonical(np.diag(rows), covariance, np.diag(columns))
    chance = chance_correlation(int(np.count_nonzero(rows)), int(np.count_nonzero(columns)), train)
    kept = int(np.clip((correlations > chance).sum(), 1, _MOST_DIRECTIONS))
    values = Sides(*(side[:kept].astype(np.float32) for side in directions))

    def features(cuts: Cuts) -> Sides:
        past, future = words.around(discretised(cuts.symbols), cuts)
        return Sides(values.past.take(past, 1), values.future.take(future, 1))

    return features
