"""What a receiver gets bit by bit: log-likelihood ratios, error rates, and the bit-wise rate (GMI)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from qsclearn.channels.base import Channel
from qsclearn.channels.distribution import Distribution
from qsclearn.rates.bounds import Bound
from qsclearn.rates.conditions import InputLaw
from qsclearn.rates.estimates import Estimate, estimate
from qsclearn.records.coding import Alphabet
from qsclearn.records.labelling import bit_labels
from qsclearn.records.symbols import Symbols

AMBIGUOUS = (
    "The carrier phase wanders, and the constellation looks the same when turned. The rate allows for that, "
    "but single symbols can't be decided without pilots or a code, so error rates say nothing."
)
_SPACINGS = (256, 64, 16, 4)  # uses from one pilot to the next, where the record has none
_SPACING_USES = 4000  # the most that choose among them
_WORK, _FEWEST = 1.5e8, 5000  # uses times branches and phases that are then decoded; the fewest uses
_SMALLEST = 1e-300  # a posterior below this has underflowed, and would make a ratio infinite
_POSTERIORS = 1 << 25  # uses times inputs that are decoded for these figures: 256 MB


def bits_of(inputs: Alphabet, declared: Sequence[str] | None) -> np.ndarray | None:
    """The labelling [x, bit], if there is one. The levels of a quantised input stand for no bits."""
    return None if declared is None and inputs.cuts is not None else bit_labels(inputs.labels, declared)


def _payload_bits(channel: Channel, symbols: Symbols, law: InputLaw) -> np.ndarray | None:
    """An idle level or a pilot may be a symbol outside the constellation, which stands for no bits."""
    inputs = channel.metadata.coding.alphabets()[0]
    bits = bits_of(inputs, channel.metadata.bit_labels)
    if bits is not None or inputs.cuts is not None or not (law.screen.left_out or law.screen.frame):
        return bits
    sent = np.unique(symbols.payload().x).tolist()
    if (own := bit_labels([inputs.labels[x] for x in sent])) is not None:
        bits = np.zeros((len(inputs), own.shape[1]), np.uint8)
        bits[sent] = own
    return bits


def llrs(posteriors: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """ln P(bit = 0 | y) / P(bit = 1 | y) as [use, bit], from posteriors [use, x] and labels [x, bit]."""
    zero, one = (np.log((posteriors @ mask).clip(_SMALLEST)) for mask in (1.0 - bits, 1.0 * bits))
    return zero - one


@dataclass(frozen=True)
class Receiver:
    """The figures of a BCJR receiver on held-out data. The last three need a labelling of m bits a symbol.

    Attributes:
        symbol_error_rate, bit_error_rate: of the likeliest symbol, and of the likeliest value of each bit.
        gmi: H(X) + sum_i E log2 P(b_i | y), in bits per use: a rate that bit-wise decoding achieves.
        ngmi: 1 - (H(X) - gmi) / m, the highest rate of a binary code that it supports.
        pilot_spacing: if the receiver was told one input in so many, to tell a turned constellation from
            the true one. Those uses carry no rate, and the error rates leave them out.
    """

    symbol_error_rate: float | None = None
    bit_error_rate: float | None = None
    gmi: Estimate | None = None
    ngmi: float | None = None
    pilot_spacing: int | None = None


def _with_pilots(symbols: Symbols, spacing: int) -> Symbols:
    return replace(symbols, pilots=symbols.positions() % spacing == 0)


def _pilot_spacing(channel: Channel, validation: Symbols, law: InputLaw) -> int:
    """Pilots cost their own uses, and repair the slips of the phase. They get denser while that pays."""

    def rate(spacing: int) -> float:
        symbols = _with_pilots(validation, spacing)
        sent = channel.distribution().posteriors(symbols, law.source)[np.arange(len(symbols)), symbols.x]
        return estimate(np.log2(sent.clip(_SMALLEST)) - law.source.log_terms(symbols), symbols).value

    best, highest = _SPACINGS[0], rate(_SPACINGS[0])
    for spacing in _SPACINGS[1:]:
        if (found := rate(spacing)) <= highest:
            break
        best, highest = spacing, found
    return best


@torch.no_grad()
def receiver(
    channel: Channel,
    symbols: Symbols,
    law: InputLaw,
    bound: Bound | None = None,
    scorer: Distribution | None = None,
    validation: Symbols | None = None,
) -> Receiver:
    """The figures on these held-out symbols; the rates only where the inputs allow a bound.

    The GMI gets the `bound`'s allowances, and at least its error. A `scorer` decodes in place of `channel`.

    Where a turn of the carrier confuses the inputs, evenly spaced ones serve as pilots. Independent inputs
    could have been agreed on beforehand, so a real link can do the same. `validation` chooses their spacing.
    """
    if channel.inputs == 1 or channel.feeds_back or channel.reads_values:
        return Receiver()
    spacing, limit = None, _POSTERIORS // (channel.inputs * symbols.streams)
    if channel.confuses_inputs(law.source) and symbols.pilots is None:
        if (
            validation is None
            or law.refusal_for(channel)
            or law.source.states > 1
            or law.shaping
            or law.coded
        ):
            return Receiver()
        limit = min(limit, max(int(_WORK / (channel.dimension * channel.inputs)), _FEWEST))
        spacing = _pilot_spacing(channel, validation.head(min(limit // 4, _SPACING_USES)), law)
        symbols = _with_pilots(symbols, spacing)
    symbols = symbols.head(limit) if scorer is None else symbols.between(0, limit)
    posteriors, weights = (
        (scorer or channel.distribution()).posteriors(symbols, law.source),
        symbols.use_weights(),
    )
    posteriors, x = posteriors.reshape(len(symbols), symbols.streams, -1), symbols.all_inputs()
    if symbols.pilots is not None:
        weights = weights * ~symbols.pilots
    if not weights.any():
        return Receiver()
    wrong = (posteriors.argmax(2) != x).mean(1)
    found = Receiver(float(np.average(wrong, weights=weights)), pilot_spacing=spacing)
    if (bits := _payload_bits(channel, symbols, law)) is None:
        return found
    # Positive where the receiver leans towards the bit that was sent.
    ratios = llrs(posteriors.reshape(-1, channel.inputs), bits)
    margins = (ratios * (1 - 2.0 * bits[x.ravel()])).reshape(len(symbols), -1)
    errors = np.average(((margins < 0) + (margins == 0) / 2).mean(1), weights=weights)
    found = replace(found, bit_error_rate=float(errors))
    if law.refusal_for(channel):
        return found
    doubt = np.logaddexp(0, -margins).sum(1) / np.log(2)
    gmi = estimate(-sum(map(law.source.log_terms, symbols.each_stream())) - doubt, symbols)
    if bound is not None and bound.estimate is not None:
        gmi = replace(gmi, value=gmi.value - bound.subtracted, stderr=max(gmi.stderr, bound.estimate.stderr))
    return replace(found, gmi=gmi, ngmi=1 - float(np.average(doubt, weights=weights)) / margins.shape[1])
