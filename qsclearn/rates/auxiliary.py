"""A simulation of the true channel, as an auxiliary or a backward channel reads it."""

from dataclasses import replace

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.channels.sources import Source
from qsclearn.errors import InputError
from qsclearn.rates.standins import StandIn
from qsclearn.rates.terms import terms
from qsclearn.records.alignment import align, shift
from qsclearn.records.coding import Alphabet, Coding, Samples, positional
from qsclearn.records.symbols import Symbols


def reads_alike(device: StandIn, auxiliary: Channel) -> bool:
    """Whether both are laws of the same outputs. If not, the auxiliary channel gives a lower bound only."""
    own, other = device.channel.metadata.coding, auxiliary.metadata.coding
    pairs_others = bool(device.layout.shots) and own.delay != other.delay
    skips_losses = own.has_loss and not other.has_loss
    return auxiliary.is_law and own.analogue == other.analogue and not pairs_others and not skips_losses


def _translation(own: Alphabet, other: Alphabet | Samples | int, name: str) -> np.ndarray:
    """The auxiliary channel's index for each label of the true one."""
    if isinstance(other, Samples):
        raise InputError(f"The true channel's {name}s are symbols, but the auxiliary channel reads {other}.")
    values = own.decode(np.arange(len(own.labels)))
    try:
        reader = positional(other, values, None, name) if isinstance(other, int) else other
        table = reader.encode(values, name)
    except InputError:
        theirs = range(other) if isinstance(other, int) else other.labels
        raise InputError(
            f"The true channel's {name}s are {list(own.labels)}, but the auxiliary channel has "
            f"{list(theirs)} for them. Give both channels the same labels."
        ) from None
    if len(set(table.tolist())) != len(table):
        raise InputError(f"The auxiliary channel's quantiser merges some of the true channel's {name}s.")
    return table


def _recoded(drawn: Symbols, own: Coding, other: Coding) -> Symbols:
    """With the outputs in the `other` coding. If that has no loss, a lost output is summed over."""
    (values, absent), lost, count = own.decode(drawn), own.losses(drawn), other.sizes[1]
    if isinstance(other.outputs, Samples):
        samples = other.outputs.encode(values, "the true channel's output", absent)
        y, read = absent.astype(np.uint8), lost if other.has_loss else None
        return replace(drawn, y=y, outputs=1, samples=samples, lost=read)
    if not own.analogue:
        y = _translation(own.alphabets()[1], other.outputs, "output").take(drawn.y, mode="clip")
    elif isinstance(other.outputs, Alphabet) and other.outputs.cuts is not None and np.isrealobj(values):
        y = other.outputs.encode(values, "the true channel's output")
    else:
        raise InputError(f"The true channel gives {own.outputs}, which the auxiliary channel can't read.")
    y[absent] = count
    if other.has_loss:
        y[lost] = count - 1
    return replace(drawn, y=y, outputs=count, samples=None, lost=None)


def _aligned(symbols: Symbols, delay: int, device: StandIn) -> Symbols:
    """Shots keep their unpaired ends, however few of them were drawn."""
    return shift(symbols, delay) if device.layout.shots else align(symbols, delay)


def auxiliary_terms(
    device: StandIn, auxiliary: Channel, drawn: Symbols
) -> tuple[Symbols, slice, np.ndarray, np.ndarray]:
    """The simulation as the auxiliary channel reads it, the outputs that it keeps, and its two logarithms."""
    own, other, source = device.channel.metadata.coding, auxiliary.metadata.coding, device.source
    x = _translation(own.alphabets()[0], other.inputs, "input")
    law = np.zeros((auxiliary.inputs, source.states, source.states))
    law[x] = source.law
    delay = other.delay - own.delay
    seen = _aligned(
        replace(_recoded(drawn, own, other), x=x[drawn.x], inputs=auxiliary.inputs), delay, device
    )
    dropped = 0 if device.layout.shots else delay
    start = np.linalg.matrix_power(law.sum(0), max(dropped, 0)) @ source.initial_state  # at the first input
    model, kept = auxiliary.distribution(), slice(max(-dropped, 0), len(drawn) - max(dropped, 0))
    return seen, kept, terms(model, seen, "likelihood"), terms(model, seen, "output", Source(law, start))


def backward_terms(
    device: StandIn, backward: Channel, drawn: Symbols, surprise: np.ndarray
) -> tuple[np.ndarray, Symbols]:
    """log2 V(x | y) - log2 Q(x), where the backward channel V takes y as its input.

    V has no input for an output that is missing, and takes it for the last label.
    """
    own, other = device.channel.metadata.coding, backward.metadata.coding
    if own.analogue:
        raise InputError("A backward channel takes symbols as its input, so the true one must give symbols.")
    inputs, outputs = own.alphabets()
    y = _translation(outputs, other.inputs, "output").take(drawn.y, mode="clip")
    x = _translation(inputs, other.outputs, "input")[drawn.x]
    # The surprises ride along as samples, so that each stays with its input.
    swapped = Symbols(y, x, drawn.lengths, None, backward.inputs, backward.outputs, surprise[:, None])
    seen = _aligned(swapped, other.delay + own.delay, device)
    assert seen.samples is not None
    surprise, seen = seen.samples[:, 0], replace(seen, samples=None)
    return terms(backward.distribution(), seen, "likelihood") + surprise, seen
