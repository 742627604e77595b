"""Many short sequences as two tries of words: one of their first halves, and one of their second halves.

A sequence's probability is the product of a forward and a backward message that meet in its middle.
Sequences that begin alike share forward messages, and those that end alike share backward ones. Each such
message is a node of a trie, whose root is the start or the readout. The nodes of one level do not depend on
each other, so those with the same word take one matrix product.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qsclearn.engine.messages import NARROW
from qsclearn.engine.plan import BREAK, FEWEST_SHOTS, Plan, plan_for
from qsclearn.engine.sequences import Sequences

MOST_TOKENS = 64  # in a sequence. So few steps cannot overflow, and no message is rescaled
_SMALLEST_GROUP = 3  # the mean number of nodes in a matrix product, below which single steps are faster


class Trie(NamedTuple):
    """Nodes are numbered level by level, from the root at 0. All arrays are int32."""

    words: np.ndarray  # of each node
    parents: np.ndarray
    levels: np.ndarray  # the first node of each level, and then the number of nodes
    leaves: np.ndarray  # each sequence's node
    order: np.ndarray  # the sequences, by the level of that node


class Shots(NamedTuple):
    """Consecutive sequences whose messages fit in working memory."""

    tries: tuple[Trie, Trie]
    weights: np.ndarray


def shots_for(sequences: Sequences, size: int) -> list[Shots]:
    """The sequences in parts, for matrices of `size` rows. There are none unless this is the faster way."""
    return sequences.cached(("shots", size), lambda: _parts(plan_for(sequences, size, merge=True), size))


def _parts(plan: Plan, size: int) -> list[Shots]:
    count = len(plan.weights) - 2
    if count < FEWEST_SHOTS or len(plan.stream) > (MOST_TOKENS + 1) * count + 1:
        return []
    breaks = np.flatnonzero(plan.stream == BREAK)
    lengths = np.diff(breaks) - 1
    parts: list[Shots] = []
    if lengths.max() > MOST_TOKENS:
        return []
    # A tile's messages go both ways, and these only one.
    goals = np.linspace(0, breaks[-1], -(-len(plan.stream) // (2 * plan.tile_length)) + 1)
    for first, stop in pairwise(np.unique(breaks.searchsorted(goals))):
        before, after, early = breaks[first:stop], breaks[first + 1 : stop + 1], lengths[first:stop] // 2
        tries = _trie(plan, before, 1, early, size), _trie(plan, after, -1, lengths[first:stop] - early, size)
        groups = sum(np.count_nonzero(np.diff(trie.words)) for trie in tries)
        if size > NARROW and not parts and sum(len(trie.words) for trie in tries) < _SMALLEST_GROUP * groups:
            return []
        parts.append(Shots(tries, plan.weights[first + 1 : stop + 1]))
    return parts


def _trie(plan: Plan, origins: np.ndarray, step: int, depths: np.ndarray, size: int) -> Trie:
    """The trie of the `depths` tokens that follow or precede each of the `origins` in the stream."""
    leaves, levels = np.zeros(len(origins), np.int64), [0, 1]
    words, parents = [np.full(1, BREAK)], [np.zeros(1, np.int64)]
    for depth in range(1, depths.max() + 1):
        going = np.flatnonzero(depths >= depth)
        word, parent = plan.stream[origins[going] + step * depth].astype(np.int64), leaves[going]
        # Narrow nodes are taken one by one, and in a run of one word each would wait for the last's gradient.
        keys = parent * plan.words + word if size <= NARROW else word * levels[-1] + parent
        _, firsts, nodes = np.unique(keys, return_index=True, return_inverse=True)
        leaves[going] = levels[-1] + nodes
        words.append(word[firsts])
        parents.append(parent[firsts])
        levels.append(levels[-1] + len(firsts))
    arrays = np.concatenate(words), np.concatenate(parents), levels, leaves, np.argsort(depths, kind="stable")
    return Trie(*(np.asarray(array, np.int32) for array in arrays))
