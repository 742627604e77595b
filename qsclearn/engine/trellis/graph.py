"""The edges that a use's message passes along, for the output law and for known inputs."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

# A message's entry below this, before it is scaled to sum 1, is rounded to `Graph.least`. Whatever
# underflowed in the sum that made a larger entry is then below that entry's last digit.
TINY = 1e-280

# A use whose forward and backward messages overlap by less than this gets no gradient: 1 / overlap would
# come close to overflow.
LEAST_OVERLAP = 1e-290


class Layer(NamedTuple):
    """One use: `after[target] += before[origin] * priors[known + prior] * f[known + row * stride]`.

    `known` is the number whose digits are the known inputs of the branch, or 0 in the output law.

    Args:
        edges: `[E, 4]`, each an origin, a target, a row and a prior.
        rows: the number of branches whose metric is needed.
        stride: the distance between those branches.
        before: the number of states before the use, not counting hidden values.
        after: the number after it.
    """

    edges: np.ndarray
    rows: int
    stride: int
    before: int
    after: int


class Graph(NamedTuple):
    """Use t of a sequence takes `layers[t]`, and the last layer serves all later uses."""

    inputs: int
    memory: int
    hidden: int
    given_inputs: bool
    has_source: bool
    layers: tuple[Layer, ...]

    @property
    def least(self) -> float:
        """What a tiny entry is rounded to: the direction that lowers a bound."""
        return 0.0 if self.given_inputs else TINY


@lru_cache(maxsize=16)
def graph_for(inputs: int, memory: int, hidden: int, source_states: int, given_inputs: bool) -> Graph:
    """`source_states` is 0 where the inputs follow priors."""
    if given_inputs:
        layers = tuple(_known_layer(inputs, memory, position) for position in range(memory + 1))
    else:
        layers = (_summed_layer(inputs, memory, source_states),)
    return Graph(inputs, memory, hidden, given_inputs, source_states > 0, layers)


def _known_layer(inputs: int, memory: int, position: int) -> Layer:
    """The state is the part of the register that is older than the sequence: one digit fewer each use."""
    before, stride = inputs ** (memory - position), inputs ** (position + 1)
    after = max(before // inputs, 1)
    row = np.arange(before, dtype=np.int64)
    return Layer(np.stack([row, row % after, row, row * stride], axis=1), before, stride, before, after)


def _summed_layer(inputs: int, memory: int, source_states: int) -> Layer:
    """The state is the source's state, as the leading digit, and the register."""
    states, count = inputs**memory, max(source_states, 1)
    branch, following, current = np.indices((states * inputs, count, count), dtype=np.int64).reshape(3, -1)
    prior = ((branch % inputs) * count + following) * count + current if source_states else branch
    columns = current * states + branch // inputs, following * states + branch % states, branch, prior
    return Layer(np.stack(columns, axis=1), states * inputs, 1, count * states, count * states)
