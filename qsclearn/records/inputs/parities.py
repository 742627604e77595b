"""Parity checks among the inputs' bits, as a code or a long shift register leaves them.

Gray's code and the natural one differ by exclusive-ors, so either shows the same checks.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from qsclearn.records.inputs.tables import FALSE_ALARM
from qsclearn.records.symbols import Symbols

# Bits after which a code's checks recur. These are multiples of most short codes' lengths.
_PERIODS = 1, 24, 120, 124, 126, 127, 128, 130, 132, 144
_WINDOW = 256  # bits, among which any check is found
_SPARE = 56  # times that a check must hold, beyond those that determine it
_LONGEST_SUM = 512  # uses: a check on all bits of so long a block is found too


class _Check(NamedTuple):
    """The exclusive-or of some bits is the same wherever it ends at these `uses`.

    Attributes:
        last: [x], what the last input adds to it.
        choices: the bits that name it among those that were tried.
    """

    uses: np.ndarray
    last: np.ndarray
    choices: float


def _in_windows(x: np.ndarray, bits: np.ndarray, period: int) -> Iterator[_Check]:
    """Gaussian elimination on windows that lie a period apart. Each column is the digits of one number."""
    width = bits.shape[1]
    size = min(_WINDOW, ((len(x) - _WINDOW) // period - _SPARE) * 2 // 3) // width * width
    if size < 2 * width:
        return
    starts = period * np.arange(size * 3 // 2 + _SPARE)
    columns = bits[x[starts[:, None] + np.arange(size // width)]].reshape(len(starts), size).T
    pivots = {size + len(starts): (2 ** len(starts) - 1) << size}  # a constant
    for place, column in enumerate(np.packbits(columns, axis=1, bitorder="little")):
        # The low digits say which columns were added up.
        vector = int.from_bytes(column.tobytes(), "little") << size | 1 << place
        while vector.bit_length() in pivots:
            vector ^= pivots[vector.bit_length()]
        if vector.bit_length() > size:
            pivots[vector.bit_length()] = vector
        else:
            use = place // width
            mask = [vector >> (use * width + bit) & 1 for bit in range(width)]
            yield _Check(starts + use, bits @ mask % 2, place)


def _over_blocks(x: np.ndarray, bits: np.ndarray, lengths: Sequence[int]) -> Iterator[_Check]:
    """Checks on a whole block: of one bit of each input, of that bit of both I and Q, or of all bits."""
    width = bits.shape[1]
    sums = np.column_stack([bits, bits[:, 0] ^ bits[:, width // 2], bits.sum(1) % 2]).astype(np.uint16)
    packed = (sums @ 2 ** np.arange(width + 2)).astype(np.uint16)
    running = np.bitwise_xor.accumulate(packed[x[: (_SPARE + 1) * max(lengths, default=0)]])
    wanted = np.bitwise_or.reduce(packed)
    for length in lengths:
        table = running[: (_SPARE + 1) * length].reshape(-1, length)
        holds = wanted & ~np.bitwise_or.reduce(table ^ table[0])
        for phase in np.flatnonzero(holds)[:_SPARE]:
            uses = phase + length * np.arange(1, _SPARE + 1)
            for bit in np.flatnonzero(holds[phase] >> np.arange(width + 2) & 1):
                yield _Check(uses, sums[:, bit], math.log2(length * len(lengths)))


def has_parities(symbols: Symbols, predicted: np.ndarray, bits: np.ndarray, blocks: Sequence[int]) -> bool:
    """Whether a check holds far more often than the `predicted` chances of the inputs allow.

    Args:
        bits: [x, bit], the labelling.
        blocks: lengths in uses that a code may share, such as a shaper's.
    """
    x = symbols.payload().x
    rows = np.arange(len(x)) if symbols.pilots is None else np.flatnonzero(~symbols.pilots)
    # Every shorter length has a multiple in the upper half. An odd parity is even over two blocks.
    longest = min(_LONGEST_SUM, len(x) // (_SPARE + 1))
    lengths = [*range(longest // 2 + 1, longest + 1), *blocks, *(2 * length for length in blocks)]
    lengths = [length for length in lengths if (_SPARE + 1) * length <= len(x)]
    periods = sorted({period // math.gcd(period, bits.shape[1]) for period in _PERIODS})
    checks = chain(*(_in_windows(x, bits, period) for period in periods), _over_blocks(x, bits, lengths))
    for uses, last, choices in checks:
        agrees = last == last[x[uses], None]
        surprise = -np.log2((predicted[rows[uses]] * agrees).sum(1)).sum()
        if surprise > choices - math.log2(FALSE_ALARM):
            return True
    return False
