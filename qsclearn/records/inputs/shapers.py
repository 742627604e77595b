"""The search for a shaper's blocks: their rail, and the length over which the sums are too steady."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from qsclearn.records.inputs.blocks import Blocks, Located, Stream
from qsclearn.records.inputs.rails import MAGNITUDES, Rail
from qsclearn.records.inputs.tables import FALSE_ALARM
from qsclearn.records.symbols import Symbols

_LONGEST = 20_000  # values in a block
_FEWEST_BLOCKS = 4
_BINS = 512  # into which a stream is cut for a first look
_WORTH_A_SEARCH = 2.5  # nats of evidence at that look
_COMPARED = 6, 64  # blocks by which a length is first judged: if they are long, and if they are short
_SHORTLIST = 4  # lengths in each octave
_STEADY = 0.3  # of the variance that independent draws give a block's sum
_IN_PHASE = 0.5  # of its variance at any phase. A Markov source is as steady at one phase as at another
_MIXED = 4  # errors by which the counts within the blocks may be steadier than random orders make them
_LEARNED = range(3, 9)  # classes of a rail whose steadiest score is sought in the record
_WINDOWS = 64  # that it is learned from


def _evidence(ratio: float, freedom: float) -> float:
    """Minus the logarithm of Chernoff's bound on the chance of so low a ratio of variances."""
    ratio = min(max(ratio, 1e-12), 1)
    return freedom * (ratio - 1 - math.log(ratio)) / 2


def _running_excess(stream: Stream) -> tuple[np.ndarray, np.ndarray, int]:
    """The running excess [bin, class] of the counts, in deviations; the classes' shares; a bin's width."""
    width = -(-len(stream.values) // _BINS)
    bins, size = len(stream.values) // width, int(stream.values.max()) + 1
    cells = np.repeat(np.arange(bins) * size, width) + stream.values[: bins * width]
    counts = np.bincount(cells, stream.free[: len(cells)], bins * size).reshape(bins, size)
    shares = counts.sum(0) / counts.sum()
    excess = (counts - np.outer(counts.sum(1), shares)) / np.sqrt(shares.clip(1e-12))
    return np.cumsum(excess, 0), shares, width


def with_learned_scores(symbols: Symbols, rails: Sequence[Rail]) -> tuple[Rail, ...]:
    """The rails of a few classes, each with the score whose sums are steadiest in this record.

    Blocks that take one of a few compositions may differ in energy, yet agree in some other sum.
    """
    learned = []
    for rail in rails:
        if len(rail.scores) not in _LEARNED or len(symbols) < _BINS:
            continue
        running, shares, _ = _running_excess(Stream.of(symbols, rail, False))
        present, step = np.flatnonzero(shares), len(running) // _WINDOWS
        if len(present) in _LEARNED and step:
            windows = (running[step:] - running[:-step])[:, present]
            roots, scores = np.sqrt(shares[present]), np.zeros(len(rail.scores))
            # The steadiest of all is the total count, which says nothing.
            scores[present] = np.linalg.eigh(windows.T @ windows - np.outer(roots, roots))[1][:, 1] / roots
            learned.append(rail._replace(scores=scores))
    return tuple(learned)


def _longest(stream: Stream) -> int:
    """How long the blocks may be, or 0 if nothing suggests any.

    Over windows longer than its blocks, a count varies as if a third of a block were drawn independently.
    """
    counts, shares, width = _running_excess(stream)
    bins, freedom = len(counts), np.count_nonzero(shares) - 1
    of_classes = counts, freedom
    of_scores = stream.sums[::width, None], 1
    for step in 2 ** np.arange((bins // 3).bit_length()):
        for running, dimensions in (of_classes, of_scores) if freedom else ():
            variance = ((running[step:] - running[:-step]) ** 2).sum(1).mean() / dimensions
            ratio = variance / (step * width * (1 - step / bins))
            # Windows that overlap are worth half as many again as those that don't.
            if ratio < 0.5 and _evidence(ratio, 1.5 * dimensions * (bins / step - 1)) > _WORTH_A_SEARCH:
                return min(int(10 * variance) + 16, _LONGEST, len(stream.values) // _FEWEST_BLOCKS)
    return 0


def _shortlist(stream: Stream, lengths: np.ndarray) -> list[int]:
    """The lengths at which a few blocks have the steadiest sums: in a row, or at the shots' starts."""
    sizes = np.diff(stream.offsets)
    in_one = sizes.max() > (_FEWEST_BLOCKS + 1) * lengths[-1]
    first = stream.offsets[sizes.argmax()] if in_one else 0
    running = stream.sums[first : first + sizes.max()] if in_one else stream.sums
    running = running[: (_COMPARED[1] + 1) * lengths[-1]].astype(np.float32)
    count = int(np.clip(_LONGEST // lengths[-1], *_COMPARED))
    spreads = []
    for length in lengths:
        rows = min(count + 1, len(running) // length)
        sums = np.diff(running[: rows * length].reshape(rows, length), axis=0)
        changes = np.diff(sums, axis=0)
        spreads.append(np.einsum("kp,kp->p", changes, changes).min() / len(changes))
    found = lengths[np.argsort(np.round(spreads, 4), kind="stable")[:_SHORTLIST]].tolist()
    shots = stream.offsets[:-1][sizes >= lengths[0]][: _COMPARED[1]]
    if len(shots) >= _FEWEST_BLOCKS:
        ends = (shots[:, None] + lengths).clip(max=len(stream.values))
        found.append(int(lengths[(stream.sums[ends] - stream.sums[shots, None]).var(0).argmin()]))
    return sorted(set(found))


def _significance(found: Located) -> float:
    """The nats by which the blocks are too steady for chance, beyond those that name them."""
    from scipy.special import rel_entr

    count, length, stream = len(found.starts), found.blocks.length, found.stream
    if count < _FEWEST_BLOCKS:
        return 0.0
    sums = stream.over(length)
    variance = sums[found.starts].var()
    if variance >= min(_STEADY * length, _IN_PHASE * sums.var()):
        return 0.0
    # Scores lie on a lattice, so equal sums are no rarer than those of this variance.
    evidence = _evidence((variance + stream.step**2 / (2 * math.pi)) / length, count - 1)
    if found.is_constant:
        share = (found.alike.max() - 1) / (count - 1)
        chance = max(math.exp(-found.surprises[found.alike.argmax()]), 1e-300)
        evidence = max(evidence, (count - 1) * rel_entr([share, 1 - share], [chance, 1 - chance]).sum())
    return evidence - (found.phases + 1) * math.log(length)


def _is_mixed(found: Located) -> bool:
    ratio, error = found.mixing()
    return ratio > 1 - _MIXED * error


def _octaves(longest: int) -> Iterator[np.ndarray]:
    first = 2
    while first <= longest:
        yield np.arange(first, min(2 * first, longest + 1))
        first *= 2


def _search(symbols: Symbols, rail: Rail, overwritten: bool) -> Located | None:
    """The shortest blocks of this rail, if it has any."""
    stream = Stream.of(symbols, rail, overwritten)

    def best_of(lengths: list[int]) -> Located:
        tried = (Located(Blocks(rail, each, overwritten), stream, *stream.starts(each)) for each in lengths)
        return max(tried, key=_significance)

    longest = _longest(stream)
    for lengths in _octaves(longest):
        best = best_of(_shortlist(stream, lengths))
        if _significance(best) > -math.log(FALSE_ALARM):
            # A length that is nearly right passes too, and the right one may open the next octave.
            beyond = np.arange(lengths[-1], min(lengths[-1] * 33 // 32 + 1, longest) + 1)
            best = best_of([best.blocks.length, *_shortlist(stream, beyond)])
            # A steady sum of one symbol's I and Q, as on a ring, belongs to the law of independent inputs.
            is_one_use = best.blocks.length == best.slots and not (best.starts % best.slots).any()
            return best if _is_mixed(best) and not is_one_use else None
    return None


def _merit(shaped: Sequence[Located]) -> tuple[bool, bool, float]:
    """One shaper shows on several rails, and the true one explains most.

    A steady sum of I's power and Q's shows in the magnitudes too, which hide how it came about.
    """
    constant = all(each.is_constant for each in shaped)
    plain = constant or not any(each.blocks.rail.name == MAGNITUDES for each in shaped)
    return constant, plain, sum(each.rate_loss for each in shaped)


def _options(symbols: Symbols, rails: Sequence[Rail]) -> list[list[Located]]:
    """The blocks of each rail, and those of I beside those of Q."""
    options = []
    for rail in rails:
        searched = [_search(symbols, rail, False)]
        if symbols.pilots is not None:
            searched.append(_search(symbols, rail, True))
        if any(searched):
            options.append([max(filter(None, searched), key=_significance)])
    by_axis = [[each for (each,) in options if each.blocks.rail.axis == axis] for axis in "IQ"]
    if all(by_axis):
        options.append([max(each, key=lambda one: _merit([one])) for each in by_axis])
    return options


def find_blocks(symbols: Symbols, rails: Sequence[Rail], learned: Sequence[Rail]) -> tuple[Blocks, ...]:
    """The blocks of the inputs: none, those of one rail, or those of I and of Q.

    The `learned` rails come second, and the coarsest first: the finer ones just inherit its steady sum.
    """
    options = _options(symbols, rails)
    for size in _LEARNED:
        options = options or _options(symbols, [rail for rail in learned if len(rail.scores) == size])
    return tuple(each.blocks for each in max(options, key=_merit, default=()))
