"""The CPU recursion on the tries of many short sequences. Each trie takes a thread.

Only the usual case is treated. Where a probability is tiny or a step cancels, the value is NaN, and
`recursion` decides.
"""

import math
from functools import partial
from itertools import pairwise

import numpy as np

from qsclearn.engine import pool
from qsclearn.engine.jit import compiled, inlined
from qsclearn.engine.messages import NARROW
from qsclearn.engine.plan import BREAK, Plan
from qsclearn.engine.simd import (
    LOOKAHEAD,
    QUEUE,
    UNROLLED,
    add_outer,
    add_product_fetching,
    add_scaled,
    at,
    clear,
    combine,
    dot,
    enqueue,
    padded,
    past,
    prefetch,
    scale,
    scale_and_transpose,
)
from qsclearn.engine.tables import Tables
from qsclearn.engine.tries import Shots, Trie
from qsclearn.engine.words import CANCELLED, power, shift_to
from qsclearn.engine.workspace import Arrays, with_scratch

_BLOCK = 32  # nodes in one matrix product
_SHARED = 64  # probabilities in one logarithm
_SPARE = 3  # rows that a product may write past its last
# Of a product of normalised words. Whatever underflowed on the way is far smaller still.
_LEAST_PROBABILITY = 2.0**-300


class ShotRecursion(Tables):
    """The tables and messages of one model. A thread can use only its newest instance."""

    def __init__(self, plan: Plan, parts: list[Shots], size: int, threads: int) -> None:
        width, count = padded(size), max(len(part.weights) for part in parts)
        nodes = max(len(trie.words) for part in parts for trie in part.tries) + _SPARE
        shapes = (nodes, width), (2, count + _SPARE, width), (2, _BLOCK, width), (nodes,), (nodes,)
        side = *((shape, np.float64) for shape in shapes), ((QUEUE,), np.int64)
        extra = ((plan.words, width, width), np.float64), ((count,), np.float64)
        super().__init__(plan, size, threads, (*extra, *side, *side))
        self.transposed_gradients, self.coefficients = self.spare[:2]
        self.parts, self.sides = parts, (self.spare[2:8], self.spare[8:])

    def value(self, *gradients: np.ndarray) -> float:
        """The weighted log-likelihood or NaN. If three arrays are given, write the gradients to them."""
        values, sides = [], self.sides
        tables, sums = (self.columns, self.rows), (self.transposed_gradients, self.gradients)
        for index, (tries, weights) in enumerate(self.parts):
            scales = self.size, self.exponents, self.thresholds
            pool.run([partial(_grow, tries[i], sides[i], tables[i], *scales) for i in (0, 1)], self.threads)
            leaves = tries[0].leaves, tries[1].leaves
            values.append(_meet(*leaves, *sides, weights, self.exponents, self.thresholds, self.coefficients))
            if math.isnan(values[-1]):
                return math.nan
            if gradients:
                jobs = [
                    partial(
                        _descend,
                        *(tries[i], sides[i], tables[1 - i], self.size, self.coefficients),
                        *(leaves[1 - i], sides[1 - i][0], sums[i], index == 0),
                    )
                    for i in (0, 1)
                ]
                pool.run(jobs, self.threads)
        if gradients:
            edges = pairwise(1 + (self.plan.words - 1) * i // self.threads for i in range(self.threads + 1))
            merge = partial(with_scratch, _merge, ((self.rows.shape[1:], np.float64),))
            threads = self.threads if self.size > UNROLLED else 1
            pool.run([partial(merge, *edge, *sums) for edge in edges], threads)
            self.gradients[BREAK, :2] = self.transposed_gradients[BREAK, 0], self.gradients[BREAK, 0].copy()
            if not self.backpropagate(*gradients):
                return math.nan
        return math.fsum(values)


@inlined
def _group(words: np.ndarray, first: int, stop: int) -> int:
    """How many nodes from `first` on go into one product."""
    count = 1
    while count < _BLOCK and first + count < stop and at(words, first)[count] == at(words, first)[0]:
        count += 1
    return count


@inlined
def _gather(out: np.ndarray, messages: np.ndarray, parents: np.ndarray, first: int, count: int) -> None:
    """Copy the parents' messages of `count` nodes to `out[0]`."""
    width = messages.shape[1]
    for i in range(count):
        scale(past(at(out, 0), i * width), at(messages, at(parents, first)[i]), 1.0, width)


@inlined
def _look_ahead(
    queue: np.ndarray, trie: Trie, first: int, stop: int, messages: np.ndarray, table: np.ndarray
) -> int:
    """Begin a queue with the matrix and the parents' messages of the group at `first`. Returns its size."""
    queue[0] = queue[1] = 1
    if first == stop:
        return 0
    count, width = _group(trie.words, first, stop), messages.shape[1]
    for i in range(count):
        enqueue(at(queue, 0), at(messages, at(trie.parents, first)[i]), width)
    if trie.words[first] != trie.words[first - 1]:
        enqueue(at(queue, 0), at(table, trie.words[first]), width * width)
    return count


@compiled
def _grow(
    trie: Trie, side: Arrays, table: np.ndarray, size: int, exponents: np.ndarray, thresholds: np.ndarray
) -> None:
    """Find each node's message, its largest magnitude, and its exponent: NaN after a step that cancels."""
    words, parents, levels = trie.words, trie.parents, trie.levels
    messages, _, blocks, sizes, powers, queue = side
    width = messages.shape[1]
    sizes[0], powers[0] = scale(at(messages, 0), at(table, BREAK), 1.0, width), 0.0

    def note(node: int, largest: float) -> None:
        word, parent = at(words, node)[0], at(parents, node)[0]
        trusted = largest > at(thresholds, word)[0] * at(sizes, parent)[0]
        at(sizes, node)[0] = largest
        at(powers, node)[0] = at(powers, parent)[0] + at(exponents, word)[0] if trusted else math.nan

    if width == NARROW:
        for node in range(1, len(words)):
            before, matrix = at(messages, at(parents, node)[0]), at(table, at(words, node)[0])
            note(node, combine(at(messages, node), before, matrix, NARROW, NARROW))
        return
    for level in range(1, len(levels) - 1):
        first, stop = np.int64(levels[level]), np.int64(levels[level + 1])
        while first < stop:
            count = _group(words, first, stop)
            _gather(blocks, messages, parents, first, count)
            clear(at(messages, first), count * width)
            coming = _look_ahead(queue, trie, first + count, stop, messages, table)
            enqueue(at(queue, 0), at(messages, first + count), coming * width)
            add_product_fetching(
                at(queue, 0),
                at(messages, first),
                at(blocks, 0),
                1,
                width,
                at(table, words[first]),
                size,
                count,
                width,
            )
            for node in range(first, first + count):
                note(node, scale(at(messages, node), at(messages, node), 1.0, width))
            first += count


@compiled
def _meet(
    early: np.ndarray,
    late: np.ndarray,
    forward: Arrays,
    backward: Arrays,
    weights: np.ndarray,
    exponents: np.ndarray,
    thresholds: np.ndarray,
    coefficients: np.ndarray,
) -> float:
    """The weighted log-likelihood, from each sequence's two leaves. Keeps each weight over probability."""
    before, _, _, sizes, powers, _ = forward
    after, _, _, later_sizes, later_powers, _ = backward
    value, width, cancelled = 0.0, before.shape[1], CANCELLED if thresholds[BREAK] else 0.0
    product = 1.0
    for s in range(len(weights)):
        i, j = at(early, s)[0], at(late, s)[0]
        probability = dot(at(before, i), at(after, j), width)
        if not probability > max(cancelled * at(sizes, i)[0] * at(later_sizes, j)[0], _LEAST_PROBABILITY):
            return math.nan
        # The powers of two cancel as integers, so a probability near 1 keeps its digits.
        shift = shift_to(1, probability)
        exponent = at(powers, i)[0] + at(later_powers, j)[0] + (exponents[BREAK] - shift)
        value += weights[s] * exponent
        coefficients[s] = weights[s] / probability
        # Sequences of one weight share a logarithm, which takes longer than all the rest.
        product *= probability * power(shift)
        if s % _SHARED == _SHARED - 1 or s + 1 == len(weights) or weights[s + 1] != weights[s]:
            value, product = value + weights[s] * math.log2(product), 1.0
    return value


@compiled
def _descend(
    trie: Trie,
    side: Arrays,
    transposes: np.ndarray,
    size: int,
    coefficients: np.ndarray,
    opposite_leaves: np.ndarray,
    opposite: np.ndarray,
    gradients: np.ndarray,
    fresh: bool,
) -> None:
    """The chain rule from the leaves to the root. It adds to `gradients`, after clearing them if `fresh`.

    They are laid out as the table that `_grow` took. Only two levels' adjoints are held at a time.
    """
    words, parents, levels, leaves, order = trie
    messages, adjoints, blocks, _, _, queue = side
    width, waiting = messages.shape[1], len(order)
    clear(at(gradients, 0), gradients.size if fresh else 0)
    clear(at(adjoints, 0), adjoints.size)
    for level in range(len(levels) - 2, -1, -1):
        first, stop, earlier = np.int64(levels[level]), np.int64(levels[level + 1]), levels[max(level - 1, 0)]
        # Both are indexed by node.
        own, above = (
            past(at(adjoints, level % 2), -first * width),
            past(at(adjoints, 1 - level % 2), -earlier * width),
        )
        while waiting and at(leaves, at(order, waiting - 1)[0])[0] >= first:
            waiting -= 1
            s = at(order, waiting)[0]
            if width != NARROW and waiting > LOOKAHEAD:
                prefetch(at(opposite, opposite_leaves[order[waiting - LOOKAHEAD]]), width)
                prefetch(past(own, leaves[order[waiting - LOOKAHEAD]] * width), width)
            add_scaled(past(own, leaves[s] * width), at(opposite, opposite_leaves[s]), coefficients[s], width)
        if level == 0:
            add_scaled(at(gradients, BREAK), own, 1.0, width)
            break
        clear(at(adjoints, 1 - level % 2), (first - earlier) * width)
        products = at(blocks, 1)
        for node in range(first, stop if width == NARROW else first):
            word, parent, adjoint = at(words, node)[0], at(parents, node)[0], past(own, node * NARROW)
            add_outer(at(gradients, word), 1.0, at(messages, parent), adjoint)
            combine(products, adjoint, at(transposes, word), NARROW, NARROW)
            add_scaled(past(above, parent * NARROW), products, 1.0, NARROW)
        while first < stop and width != NARROW:
            word, count, adjoint = words[first], _group(words, first, stop), past(own, first * width)
            _gather(blocks, messages, parents, first, count)
            coming = _look_ahead(queue, trie, first + count, stop, messages, transposes)
            if coming and words[first + count] != word:
                enqueue(at(queue, 0), at(gradients, words[first + count]), size * width)
            enqueue(at(queue, 0), past(adjoint, count * width), coming * width)
            for i in range(count, count + coming):
                enqueue(at(queue, 0), past(above, at(parents, first)[i] * width), width)
            add_product_fetching(
                at(queue, 0), at(gradients, word), at(blocks, 0), width, 1, adjoint, count, size, width
            )
            clear(products, count * width)
            add_product_fetching(
                at(queue, 0), products, adjoint, 1, width, at(transposes, word), size, count, width
            )
            for i in range(count):
                add_scaled(past(above, at(parents, first)[i] * width), past(products, i * width), 1.0, width)
            first += count


@compiled
def _merge(first: int, stop: int, transposed: np.ndarray, gradients: np.ndarray, turned: np.ndarray) -> None:
    """Add some words' gradients from the first trie to the second's."""
    width = gradients.shape[1]
    for word in range(first, stop):
        scale_and_transpose(at(turned, 0), at(transposed, word), 1.0, width)
        add_scaled(at(gradients, word), at(turned, 0), 1.0, width * width)
