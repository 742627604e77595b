"""The uses on which a model is tested, beside what the model says of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.channels.distribution import Distribution
from qsclearn.errors import InputError
from qsclearn.records.symbols import Symbols, compact, joined

_CLASSES = 8  # of neighbouring outputs, for a larger alphabet
_PREDICTED = 120_000  # the most training uses that are read, and the most held-out ones
_SIMULATED = 50_000  # the same where the model must be simulated
_NUMBERS = 4_000_000  # the most samples in those, since a use may have hundreds
_REPLICAS = 2
_SEED = (0, 21)  # a stream of its own: a plain seed could be the one that drew a simulated record


class Stretch(NamedTuple):
    """A part of the record, and the model that answers for it."""

    model: Distribution
    symbols: Symbols


@dataclass(frozen=True)
class Uses:
    """Training uses and then held-out ones.

    Attributes:
        rows: the record's, and then any simulations of the model on the same inputs, with the same gaps.
        training: how many of the uses were trained on.
        is_shots: whether the device starts afresh with each sequence.
        predicted: [class, use], the chance of each of `output_classes` given the input and the past.
            Where a model can't give that, it is simulated.
    """

    rows: list[Symbols]
    training: int
    is_shots: bool
    predicted: np.ndarray | None

    @property
    def record(self) -> Symbols:
        return self.rows[0]

    @cached_property
    def positions(self) -> np.ndarray:
        return self.record.positions()

    @cached_property
    def weights(self) -> np.ndarray:
        return self.record.use_weights()


def output_classes(outputs: int, has_loss: bool = False) -> np.ndarray:
    """The class of each output. Neighbours share one in a large alphabet, but a loss keeps its own."""
    labels = outputs - has_loss
    count = min(labels, _CLASSES)
    classes = np.arange(labels) * count // labels
    return np.append(classes, count) if has_loss else classes


def _shortened(training: Stretch, held_out: Sequence[Stretch], limit: int) -> list[Stretch]:
    total = sum(len(symbols) for _, symbols in held_out)
    limits = [limit, *(-(-limit * len(symbols) // total) for _, symbols in held_out)]
    pairs = zip([training, *held_out], limits, strict=True)
    return [Stretch(model, symbols.head(most)) for (model, symbols), most in pairs]


def _end_to_end(stretches: list[Stretch]) -> Symbols:
    """As pieces, or else a standard error would take two parts for two shots, and rest on those alone."""
    return replace(joined([symbols for _, symbols in stretches]), pieces=True)


def _predicted(stretches: list[Stretch], classes: np.ndarray) -> np.ndarray | None:
    found = []
    for model, symbols in stretches:
        if not hasattr(model, "predictions"):
            return None
        try:
            found.append(model.predictions(symbols, classes))
        except InputError:  # the model rules out something that happened, and predicts nothing after it
            return None
    return np.concatenate(found).T.copy()


def _as_shots(symbols: Symbols, limit: int, rng: np.random.Generator) -> Symbols:
    """Counts as single shots in a random order, thinned to about `limit` uses."""
    if symbols.weights is None:
        return symbols
    counts = rng.binomial(symbols.weights.astype(np.int64), min(1, limit / symbols.uses))
    shots = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    return symbols.gather(symbols.offsets[shots], symbols.lengths[shots], None)


def _replica(model: Distribution, symbols: Symbols, rng: np.random.Generator) -> Symbols:
    drawn = model.sample(symbols.x, symbols.lengths, rng)
    gaps = symbols.y == symbols.outputs
    if symbols.lost is not None:  # a simulation has losses of its own
        gaps &= ~symbols.lost
    y = np.where(gaps, symbols.outputs, drawn.y.astype(compact(symbols.outputs + 1)))
    samples = None if drawn.samples is None else np.where((y < symbols.outputs)[:, None], drawn.samples, 0)
    return replace(symbols, y=y, samples=samples, lost=None if drawn.lost is None else drawn.lost & ~gaps)


def _dithered(rows: list[Symbols], rng: np.random.Generator) -> list[Symbols]:
    """With noise as wide as the step between the record's values, added to the simulations too.

    A converter's codes lie on a grid and simulations don't, which would pass for a misfit.
    """
    record = rows[0]
    if record.samples is None:
        return rows
    gaps = [np.diff(np.unique(column).astype(float)) for column in record.samples.T]
    steps = np.array([np.median(each) if len(each) else 0 for each in gaps])
    shape = record.samples.shape
    return [replace(row, samples=row.samples + steps * rng.uniform(-0.5, 0.5, shape)) for row in rows]


def uses_of(channel: Channel, training: Stretch, held_out: Sequence[Stretch]) -> Uses:
    """So few uses that time and memory are bounded, and enough to show any misfit that is not negligible."""
    coding, stretches = channel.metadata.coding, _shortened(training, held_out, _PREDICTED)
    if not coding.analogue:
        predicted = _predicted(stretches, output_classes(channel.outputs, coding.has_loss))
        if predicted is not None:
            record = _end_to_end(stretches)
            return Uses([record], len(stretches[0].symbols), training.symbols.is_shots, predicted)
    samples, rng = training.symbols.samples, np.random.default_rng(_SEED)
    limit = min(_SIMULATED, _NUMBERS // (2 * (1 + _REPLICAS) * (1 if samples is None else samples.shape[1])))
    stretches = [
        Stretch(model, _as_shots(symbols, limit, rng))
        for model, symbols in _shortened(training, held_out, limit)
    ]
    replicas = [joined([_replica(*stretch, rng) for stretch in stretches]) for _ in range(_REPLICAS)]
    rows = _dithered([_end_to_end(stretches), *replicas], rng)
    return Uses(rows, len(stretches[0].symbols), training.symbols.is_shots, None)
