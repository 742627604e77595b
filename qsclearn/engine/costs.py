"""What one gradient costs in each back end, from the shapes alone.

The torch back end is counted: the formulas follow its code, and the tests hold them to what it does. The
kernel's seconds are fits to timings of one core of an AMD EPYC (Zen 4). `experiments.launches` compares both.
"""

import math
from typing import NamedTuple

from qsclearn.engine import pieces
from qsclearn.engine.groups import block_shape
from qsclearn.engine.readout.chunks import CHUNK_USES
from qsclearn.engine.trellis.chunks import LONGEST_CHUNK
from qsclearn.engine.trellis.messages import piece_uses
from qsclearn.engine.trellis.scan import MOST_NUMBERS

# The operations of a step through the pieces, a product, a level of the tree, and the rest of a chain.
_STEP, _PRODUCT, _LEVEL, _CHAIN = 6, 19, 44, 90
# How often memory is read or written, for each entry of a message in a step, and of a product's matrix.
_STEP_PASSES, _PRODUCT_PASSES = 15, 26
# The same for a trellis: the operations of a step and of the rest of a chunk, and the passes over the edges.
_EDGE_STEP, _EDGE_CHUNK, _EDGE_PASSES, _METRIC_PASSES = 15, 150, 8, 64

# The kernel's seconds for each use: a fixed part, and a part for each entry of a matrix or edge of a trellis.
_WORD_SECONDS = 2.4e-9, 4e-11  # and for each bit of the alphabet: words hold fewer uses of a larger one
_MOST_BITS = 5  # from here on, a word is one use
_CACHED_ROWS = 128  # larger matrices leave the cache
_OUTCOME_SECONDS = 2e-8, 2e-10  # and for each outcome
_EDGE_SECONDS = 1e-7, 9e-9


class Work(NamedTuple):
    """One gradient.

    Attributes:
        operations: of torch. Each launches about one kernel on a GPU.
        arithmetic: the additions and multiplications in their matrix products.
        traffic: the bytes that they read and write.
        kernel_seconds: what the compiled back end takes instead, on one core.
    """

    operations: float = 0.0
    arithmetic: float = 0.0
    traffic: float = 0.0
    kernel_seconds: float = 0.0

    def plus(self, other: "Work", times: float = 1) -> "Work":
        return Work(*(own + times * part for own, part in zip(self, other, strict=True)))


def discrete(size: int, symbols: int, uses: int, models: int = 1, sweeps: int = 2) -> Work:
    """For matrices of `size` rows. A large model's pieces agree after so many `sweeps`."""
    fixed, each = _WORD_SECONDS
    seconds = models * uses * (fixed + each * size**2) * min(math.log2(symbols + 1), _MOST_BITS)
    seconds *= max(size / _CACHED_ROWS, 1)
    longest = pieces.chain_length(size, models)
    return _chains(size, symbols + 2, uses + 2, longest, models, 0, sweeps)._replace(kernel_seconds=seconds)


def readout(size: int, symbols: int, outcomes: int, uses: int, sweeps: int = 2) -> Work:
    """For a matrix for each symbol and outcome."""
    fixed, each = _OUTCOME_SECONDS
    longest = min(pieces.chain_length(size, outcomes), CHUNK_USES)
    work = _chains(size, symbols + 2, uses, longest, 1, outcomes, sweeps)
    seconds = uses * outcomes * (fixed + each * size**2) * max(size / _CACHED_ROWS, 1)
    return work._replace(kernel_seconds=seconds)


def trellis(states: int, inputs: int, uses: int) -> Work:
    """For the output law of complex samples, with independent inputs and no carrier phase."""
    edges, (fixed, each) = states * inputs, _EDGE_SECONDS
    length = min(max(MOST_NUMBERS // (2 * edges), 1), LONGEST_CHUNK, uses)
    chunks = math.ceil(uses / length)
    one_way = Work(_EDGE_CHUNK, 0, 8 * length * edges * (_EDGE_PASSES + _METRIC_PASSES))
    if states > 1 and (piece := piece_uses(states, length)):
        rounds = math.log2(length / piece)
        products = rounds * length / piece * states**2
        traffic = 8 * (length * states * edges * _EDGE_PASSES + products * _PRODUCT_PASSES)
        operations = 2 * piece * _EDGE_STEP + rounds * _PRODUCT
        one_way = one_way.plus(Work(operations, 2 * products * states, traffic))
    else:
        one_way = one_way.plus(Work(_EDGE_STEP), length if states > 1 else 1)
    # Every chunk but the last goes forward twice.
    return Work(kernel_seconds=uses * (fixed + each * edges)).plus(one_way, (3 - 1 / chunks) * uses / length)


def _chains(
    size: int, alphabet: int, tokens: int, longest: int, models: int, outcomes: int, sweeps: int
) -> Work:
    """The torch back end on a record. `outcomes` is 0 where no matrices are mixed."""
    count = math.ceil(tokens / longest)
    length, vectors = math.ceil(tokens / count), models * max(outcomes, 1)
    steps = pieces.piece_length(size, length)
    width = math.ceil(length / steps)

    def step(positions: int) -> Work:
        blocks, slots = block_shape(positions, alphabet)
        numbers = vectors * size * (3 * blocks * size + _STEP_PASSES * positions / (2 if outcomes else 1))
        return Work(_STEP + bool(outcomes), 2 * vectors * blocks * slots * size**2, 8 * numbers)

    # Every chain but the last goes forward twice.
    forward, large = 2 * count - 1, size >= pieces.LARGE and width > 1
    work = Work(_CHAIN * (forward + count)).plus(
        step(width), steps * (forward + count) * (sweeps if large else 1)
    )
    # The gradient's outer products, and each outcome's part of a message, are one step of all positions.
    work = work.plus(step(length), count + (forward if outcomes else 0))
    return work if large else work.plus(_products(size, alphabet, steps, width, models, outcomes), forward)


def _products(size: int, alphabet: int, steps: int, width: int, models: int, outcomes: int) -> Work:
    """Multiplying out `width` pieces, and the tree over them."""
    products, operations = 0, _LEVEL * math.ceil(math.log2(width))
    while not outcomes and steps > 1 and 2 * alphabet**2 <= steps * width:
        steps, alphabet = steps // 2, alphabet**2
        products, operations = products + alphabet, operations + _PRODUCT
    rounds = math.ceil(width / pieces.multiplied_at_once(size, models, steps))
    operations += rounds * _PRODUCT * (steps.bit_length() - 1)
    entries = models * (products + steps * width) * size**2
    return Work(operations, 2 * entries * size, 8 * entries * (_PRODUCT_PASSES + outcomes))
