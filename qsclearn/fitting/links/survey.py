"""What the head of a record shows before any model is built: its scale, outliers, levels and carrier."""

import weakref
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qsclearn.channels.densities import Standardiser
from qsclearn.channels.trellis.values import USUAL_LIMIT
from qsclearn.fitting.links.carrier import Carrier, find_carrier
from qsclearn.fitting.links.impostors import is_clock, is_hidden_state
from qsclearn.fitting.links.levels import learn_levels
from qsclearn.fitting.links.regression import Moments, Part
from qsclearn.fitting.links.switching import Posterior
from qsclearn.records.coding import Samples
from qsclearn.records.ghosts.collisions import Collisions
from qsclearn.records.ghosts.places import paired_terms
from qsclearn.records.ghosts.terms import Expansion
from qsclearn.records.inputs.generators import Generator
from qsclearn.records.symbols import Symbols
from qsclearn.training.data import PartsDataModule

_TRAINING_USES, _VALIDATION_USES = 150_000, 30_000  # a filter of 100 taps then loses 0.0005 bit
_NUMBERS = 2_000_000  # fewer uses where each has many columns
_LONGEST_RESPONSE = 16  # lags to either side. The longest trellis remembers 12 inputs
_LONGEST_REACH = 48  # uses that a filter may read to either side
_MOST_TAPS = 256  # over all columns; the moments cost their square for each use
_USES_PER_TAP = 10  # with fewer, least squares mostly fits noise
_USES_PER_LAG = 40  # of a response, for the same reason: each lag may have four levels
_RARE_INPUT, _FEWEST_SEEN = 0.05, 5  # a symbol this rare may lie beyond the usual limit, if seen this often
_FAR = 8.0  # typical residuals, past which least squares leaves a use out
_HEADROOM = 1.15  # of a lowered limit, over the largest sample that the response explains
_MOST_FAR = 0.05  # of the uses. More than these are no outliers, but a part of the channel


@dataclass(frozen=True)
class Survey:
    """One view of a link: with a carrier that stands still, or with one that moves.

    Attributes:
        limit: the standardised sample beyond which a use is an outlier.
        levels: [x, level], in which the samples are about linear. With a carrier, a complex point.
        response: the lags to either side at which an input is looked for.
        generator: of the inputs, if they are a PRBS.
        jumps: whether the phase only follows a hidden state. A model may do that, but an equaliser may not.
        states: what the training part shows of hidden states of the noise and the gain, if it has any.
    """

    standardiser: Standardiser
    limit: float
    train: Part
    validation: Part
    levels: np.ndarray
    response: int
    carrier: Carrier | None = None
    generator: Generator | None = None
    jumps: bool = False
    states: Posterior | None = None

    @property
    def state_count(self) -> int:
        return 1 if self.states is None else len(self.states.moves)

    @property
    def reach(self) -> int:
        """How many uses a filter may read to either side."""
        symbols, columns = self.train.symbols, self.train.samples.shape[1]
        taps = min(_MOST_TAPS, len(symbols) // _USES_PER_TAP) // columns
        return int(min(_LONGEST_REACH, taps // 2, symbols.lengths.max() - 1))

    @cached_property
    def collisions(self) -> Collisions | None:
        """Those that a PRBS makes among the link's terms. None for other inputs."""
        if self.generator is None or not self.train.usable.any():
            return None
        return Collisions(paired_terms(Expansion(self.train.symbols, self.generator, self.train.phase)))

    def moments_of(self, sample_lags: range, input_lags: range) -> Moments:
        return Moments(self.train, self.validation, self.levels, sample_lags, input_lags)

    @cached_property
    def moments(self) -> Moments:
        """Of all that a filter or a trellis may read, and of a few later inputs."""
        later = self.response // 4
        return self.moments_of(range(-self.reach, self.reach + 1), range(-later, _LONGEST_RESPONSE + 1))


def _lags(response: int) -> range:
    """Where an input may show. A causal model's delay puts little of its response before it."""
    return range(-response // 2, response + 1)


def _limit(symbols: Symbols, standardiser: Standardiser, response: int) -> float:
    """The usual limit, or twice the size of the samples that a rare input brings, as in pulse positions."""
    assert symbols.samples is not None
    sizes = standardiser(symbols.samples).abs().amax(1).numpy() * (symbols.y < symbols.outputs)
    counts, limit = np.bincount(symbols.x), USUAL_LIMIT
    if sizes.max() > USUAL_LIMIT:
        for x in np.flatnonzero((counts >= _FEWEST_SEEN) & (counts < _RARE_INPUT * len(symbols))):
            after = (np.flatnonzero(symbols.x == x)[:, None] + np.array(_lags(response))) % len(symbols)
            limit = max(limit, 2 * float(np.median(sizes[after], 0).max()))
    return limit


def _part(symbols: Symbols, standardiser: Standardiser, limit: float) -> Part:
    assert symbols.samples is not None
    samples = standardiser(symbols.samples).numpy()
    usable = (symbols.y < symbols.outputs) & (np.abs(samples).max(1) <= limit)
    return Part(symbols, samples * usable[:, None], usable)


def _without_far(part: Part, residuals: np.ndarray) -> Part:
    """Less the outliers that lie within the limit, which only their residuals reveal."""
    sizes = np.linalg.norm(residuals, axis=1)
    far = part.usable & (sizes > _FAR * np.median(sizes[part.usable])) if part.usable.any() else part.usable
    if far.mean() > _MOST_FAR:
        return part
    return replace(part, usable=part.usable & ~far)


def _still(train: Symbols, validation: Symbols, points: np.ndarray | None, response: int) -> Survey:
    standardiser = Standardiser.of(train)
    limit = _limit(train, standardiser, response)
    levels, linear = learn_levels(_part(train, standardiser, limit), points, _lags(response))

    def cleaned(symbols: Symbols, limit: float) -> Part:
        part = _part(symbols, standardiser, limit)
        return _without_far(part, part.samples - linear.predict(symbols, levels[symbols.x]))

    part = cleaned(train, limit)
    sizes = np.abs(part.samples).max(1)
    peak = _HEADROOM * sizes[part.usable].max(initial=1)
    if np.count_nonzero(sizes > peak) >= _FEWEST_SEEN:  # a lower limit keeps these out of the filter too
        limit, part = float(peak), cleaned(train, peak)
    return Survey(standardiser, limit, part, cleaned(validation, limit), levels, response)


def _moving(train: Symbols, validation: Symbols, points: np.ndarray | None, response: int) -> Survey | None:
    standardiser = Standardiser.of(train, isotropic=True)
    limit = _limit(train, standardiser, response)
    parts = _part(train, standardiser, limit), _part(validation, standardiser, limit)
    if (carrier := find_carrier(*parts, points, _lags(response))) is None:
        return None
    levels = carrier.points[:, None].view(float)
    jumps = is_hidden_state(carrier, _lags(response))
    return Survey(
        standardiser, limit, carrier.train, carrier.validation, levels, response, carrier, jumps=jumps
    )


def _surveys(data: PartsDataModule) -> list[Survey]:
    coding = data.metadata.coding
    assert isinstance(coding.outputs, Samples)
    most, points = _NUMBERS // coding.outputs.columns, coding.alphabets()[0].points
    train = data.parts.train.head(min(_TRAINING_USES, most))
    validation = data.parts.validation.head(min(_VALIDATION_USES, most))
    response = int(min(_LONGEST_RESPONSE, len(train) // _USES_PER_LAG, train.lengths.max() - 1))
    # Real columns in pairs may be I and Q under other names.
    paired = coding.outputs.columns == 2 or (
        coding.outputs.columns % 2 == 0 and points is not None and points.dtype.kind == "c"
    )
    moving = _moving(train, validation, points, response) if coding.outputs.is_complex or paired else None
    carrier = None if moving is None or moving.jumps else moving.carrier
    if carrier and not coding.outputs.is_complex and is_clock(carrier, _lags(response)):
        moving = None
    elif moving and carrier and carrier.essential:
        return [moving]
    return [_still(train, validation, points, response), *([moving] if moving else [])]


_SURVEYS: "weakref.WeakKeyDictionary[PartsDataModule, list[Survey]]" = weakref.WeakKeyDictionary()


def surveys_of(data: PartsDataModule) -> list[Survey]:
    """The views that are worth a model, the one with a moving carrier last. They live as long as `data`."""
    if data not in _SURVEYS:
        _SURVEYS[data] = [replace(each, generator=data.law.screen.generator) for each in _surveys(data)]
    return _SURVEYS[data]
