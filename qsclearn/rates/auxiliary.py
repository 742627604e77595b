"""A simulation of the true channel, as an auxiliary or a backward channel reads it."""

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.channels.sources import Source
from qsclearn.errors import InputError
from qsclearn.rates.terms import terms
from qsclearn.records.alignment import align
from qsclearn.records.coding import Alphabet, Samples, positional
from qsclearn.records.symbols import Symbols


def reads_alike(channel: Channel, auxiliary: Channel) -> bool:
    """Whether both are laws of the same outputs. If not, the auxiliary channel gives a lower bound only."""
    return auxiliary.is_law and channel.metadata.coding.analogue == auxiliary.metadata.coding.analogue


def _outputs(channel: Channel, auxiliary: Channel, drawn: Symbols) -> tuple[np.ndarray, np.ndarray | None]:
    """The `y` and the `samples` of the auxiliary channel's symbols."""
    own, other = channel.metadata.coding.outputs, auxiliary.metadata.coding.outputs
    alphabet = channel.metadata.coding.alphabets()[1]
    if not isinstance(own, Samples) and not isinstance(other, Samples):
        return _translation(alphabet, other, "output")[drawn.y], None
    values = (
        alphabet.decode(drawn.y)
        if not isinstance(own, Samples) or drawn.samples is None
        else own.decode(drawn.samples)
    )
    if isinstance(other, Samples):
        return np.zeros(len(drawn), np.uint8), other.encode(values, "the true channel's output")
    if isinstance(other, int) or other.cuts is None or own != Samples(1, False):
        raise InputError(f"The true channel gives {own}, which the auxiliary channel can't read.")
    return other.encode(values, "y"), None


def _translation(own: Alphabet, other: Alphabet | Samples | int, name: str) -> np.ndarray:
    """The auxiliary channel's index for each symbol of the true one."""
    if isinstance(other, Samples):
        raise InputError(f"The true channel's {name}s are symbols, but the auxiliary channel reads {other}.")
    values = own.decode(np.arange(len(own)))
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


def auxiliary_terms(
    channel: Channel, auxiliary: Channel, source: Source, drawn: Symbols
) -> tuple[Symbols, slice, np.ndarray, np.ndarray]:
    """The simulation as the auxiliary channel reads it, the outputs that it keeps, and its two logarithms."""
    x = _translation(channel.metadata.coding.alphabets()[0], auxiliary.metadata.coding.inputs, "input")
    y, samples = _outputs(channel, auxiliary, drawn)
    law = np.zeros((auxiliary.inputs, source.states, source.states))
    law[x] = source.law
    delay = auxiliary.delay - channel.delay
    seen = align(
        Symbols(x[drawn.x], y, drawn.lengths, None, *auxiliary.metadata.coding.sizes, samples), delay
    )
    model = auxiliary.distribution()
    start = (
        np.linalg.matrix_power(law.sum(0), max(delay, 0)) @ source.initial_state
    )  # at the first kept input
    output = terms(model, seen, "output", Source(law, start))
    return (
        seen,
        slice(max(-delay, 0), len(drawn) - max(delay, 0)),
        terms(model, seen, "likelihood"),
        output,
    )


def backward_terms(
    channel: Channel, backward: Channel, drawn: Symbols, surprise: np.ndarray
) -> tuple[np.ndarray, Symbols]:
    """log2 V(x | y) - log2 Q(x), where the backward channel V takes y as its input."""
    if channel.metadata.coding.analogue:
        raise InputError("A backward channel takes symbols as its input, so the true one must give symbols.")
    inputs, outputs = channel.metadata.coding.alphabets()
    y = _translation(outputs, backward.metadata.coding.inputs, "output")[drawn.y]
    x = _translation(inputs, backward.metadata.coding.outputs, "input")[drawn.x]
    delay = backward.delay + channel.delay
    seen = align(Symbols(y, x, drawn.lengths, None, backward.inputs, backward.outputs), delay)
    kept = slice(max(-delay, 0), len(drawn) - max(delay, 0))
    return terms(backward.distribution(), seen, "likelihood") + surprise[kept], seen
