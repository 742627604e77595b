"""The indices of one chunk for the torch back end. They are found on the host, and kept on the device."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.trellis.chunks import Chunk
from qsclearn.engine.trellis.graph import Graph
from qsclearn.engine.trellis.messages import Schedule, indices, schedule_for

CARRIED = -1  # stands for a layer, as the origin of the message from the neighbouring chunk


class Pass(NamedTuple):
    """How the messages of one direction go through a group, in stretches of consecutive uses.

    Args:
        stretches: their number.
        fills: each a layer, the stretches that start from a message which it put out, and those messages.
        schedule: None if each stretch is one use.
    """

    stretches: int
    fills: list[tuple[int, Tensor, Tensor]]
    schedule: Schedule | None


class Group(NamedTuple):
    """The uses of a chunk that share a layer."""

    layer: int
    edges: Tensor  # [4, E], the layer's
    by_origin: Tensor  # [state, edge], the edges that leave each state
    by_target: Tensor  # those that enter each state
    by_input: Tensor | None  # in the output law, those of each input
    uses: Tensor
    known: Tensor  # [uses, 1], or [1, 1] in the output law
    opens: Tensor  # whether each is the first of its sequence
    forward: Pass
    backward: Pass


class Plan(NamedTuple):
    """`first` and `last` are the layers of the chunk's first and last use."""

    weights: Tensor
    groups: list[Group]
    first: int
    last: int
    pilots: Tensor | None = None  # as in `Chunk`


def plan_for(chunk: Chunk, graph: Graph, device: torch.device) -> Plan:
    count, deepest = len(chunk.known), len(graph.layers) - 1
    layers = np.minimum(chunk.positions[:-1], deepest)
    members = {layer: np.flatnonzero(layers == layer) for layer in np.unique(layers).tolist()}

    def route(layer: int, firsts: np.ndarray, needs: np.ndarray, origins: dict[int, np.ndarray]) -> Pass:
        """Stretch i starts from the message that use `needs[i]` put out, if `origins` has that use."""
        fills = []
        for origin, uses in origins.items():
            _, wanting, giving = np.intersect1d(needs, uses, return_indices=True)
            if len(wanting):
                fills.append((origin, indices(wanting, device), indices(giving, device)))
        size = graph.layers[layer].before * graph.hidden
        schedule = schedule_for(firsts, len(members[layer]), size, device) if layer == deepest else None
        return Pass(len(firsts), fills, schedule)

    def forward(layer: int, uses: np.ndarray) -> Pass:
        positions = chunk.positions[uses]
        firsts = np.flatnonzero((positions == layer) | (uses == 0))
        needs = np.where(positions[firsts] > 0, uses[firsts] - 1, count + 1)
        earlier = {layer - 1: members[layer - 1]} if layer - 1 in members else {}
        return route(layer, firsts, needs, {CARRIED: np.array([-1]), **earlier})

    def backward(layer: int, uses: np.ndarray) -> Pass:
        closes = chunk.positions[uses + 1] == 0
        firsts = np.flatnonzero(closes | (uses == count - 1) | (layer < deepest))
        needs = np.where(closes[firsts], count + 1, uses[firsts] + 1)
        later = {layer + 1: members[layer + 1]} if layer + 1 in members else {}
        return route(layer, firsts, needs, {CARRIED: np.array([count]), **later})

    def grouped(labels: np.ndarray, count: int) -> Tensor:
        """The places of each of `count` equally frequent labels. Sums over them have a fixed order."""
        return indices(labels.argsort(kind="stable").reshape(count, -1), device)

    def group(layer: int, uses: np.ndarray) -> Group:
        known = chunk.known[uses if graph.given_inputs else uses[:1], None]
        arrays = graph.layers[layer].edges.T, uses, known, chunk.positions[uses] == 0
        edges, moved, digits, opens = (indices(array, device) for array in arrays)
        own = graph.layers[layer]
        origins, targets, rows, _ = own.edges.T
        by_input = None if graph.given_inputs else grouped(rows % graph.inputs, graph.inputs)
        groupings = grouped(origins, own.before), grouped(targets, own.after), by_input
        passes = forward(layer, uses), backward(layer, uses[::-1])
        return Group(layer, edges, *groupings, moved, digits, opens, *passes)

    groups = [group(*pair) for pair in members.items()]
    return Plan(indices(chunk.weights, device), groups, int(layers[0]), int(layers[-1]))
