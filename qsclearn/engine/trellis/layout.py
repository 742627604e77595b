"""The arrays that the compiled back end works on. In compiled code each array is a pointer.

A cell is a branch at a hidden value. Metrics and messages are rows, padded to whole vectors. In general a row
holds the hidden values of one branch or state. The output law without a hidden chain or a source instead has
all its branches in one row and all its states in another: that is the `register` layout.
"""

from typing import Any, NamedTuple

import numpy as np

from qsclearn.engine.bands import Band
from qsclearn.engine.trellis.graph import Graph
from qsclearn.engine.trellis.tables import Tables
from qsclearn.engine.vectors import WIDE, in_whole_vectors
from qsclearn.engine.workspace import aligned_zeros

Array = Any

# The columns of `Model.layers`. `SLOT` is the room that a use takes in each buffer of a block.
FIRST_EDGE, LAST_EDGE, ROWS, STRIDE, BEFORE, AFTER, SLOT, COLUMNS = range(8)


class Model(NamedTuple):
    """The graph and the tables."""

    means: Array  # [r, cells]
    curvatures: Array  # [cells]
    heights: Array  # [cells], -inf in the padding
    arrivals: Array  # [cells], 0 in the padding
    priors: Array
    start: Array  # a message
    leaving: Array  # [band, message_width], as in `Band`
    entering: Array
    mask: Array  # a message that is 1, and 0 in the padding
    layers: Array  # [layers, COLUMNS]
    edges: Array  # [edges, 4]
    origins: Array  # register: the state that each branch leaves
    targets: Array  # register: the state that each branch enters
    newest: Array  # [cells], the input of each cell's branch
    first_branches: Array  # register: the first branch of each state
    wrapped: Array  # the hidden values from -(band // 2) on, modulo H
    register: bool
    wide: bool  # whether the module `wide` serves the usual uses
    least: float
    inputs: int
    states: int
    hidden: int
    dimensions: int
    cells: int
    band: int
    last_layer: int
    metric_width: int
    message_width: int


class Uses(NamedTuple):
    """A chunk's inputs and samples, and the results for each use. A term is `reference + log(total)`."""

    positions: Array
    known: Array
    weights: Array
    pilots: Array
    z: Array
    log_floors: Array
    present: Array
    watched: Array
    references: Array
    floors: Array  # the floor term, over exp(reference)
    totals: Array
    z_gradient: Array
    floor_gradient: Array
    marginals: Array  # [n, columns]
    labels: Array  # the column of each cell
    labels_by_row: bool  # whether all cells of a row have one column
    columns: int  # 0 asks for gradients instead


class Sums(NamedTuple):
    """One thread's gradients, in the order of `Tables` and the layout of `Model`."""

    means: Array
    curvatures: Array
    heights: Array
    priors: Array
    start: Array
    leaving: Array


class Buffers(NamedTuple):
    """One thread's memory. The first three hold a slot for each use of a block."""

    gaussians: Array  # over exp(reference)
    alphas: Array  # the forward message before the use
    arrivals: Array  # the message after the use, before the hidden value moves and before scaling
    beta: Array
    departures: Array  # the backward message before the use, before scaling
    sensitivities: Array  # the gradient in each cell's metric
    products: Array  # register: a number for each branch
    extended: Array  # each row of a message at the hidden values `wrapped`


def is_register(graph: Graph) -> bool:
    return graph.hidden == 1 and not graph.given_inputs and not graph.has_source


def to_rows(graph: Graph, values: np.ndarray, padding: float = 0.0) -> np.ndarray:
    """`[..., branches or states, H or 1]` as flat padded rows."""
    values = np.broadcast_to(values, (*values.shape[:-1], graph.hidden))
    values = values.swapaxes(-1, -2) if is_register(graph) else values
    rows = aligned_zeros(*values.shape[:-1], in_whole_vectors(values.shape[-1]))
    rows[..., : values.shape[-1]], rows[..., values.shape[-1] :] = values, padding
    return rows.reshape(*values.shape[:-2], -1)


def from_rows(graph: Graph, rows: np.ndarray, count: int) -> np.ndarray:
    """Flat padded rows as `[..., count, H]`."""
    if is_register(graph):
        return rows[..., :count, None]
    return rows.reshape(*rows.shape[:-1], count, -1)[..., : graph.hidden]


def model_for(graph: Graph, tables: Tables, band: Band) -> Model:
    means, curvatures, heights, priors, start, _, arrivals = (table.cpu().numpy() for table in tables)
    register, branches, states = is_register(graph), len(means), len(start)
    metric_width = in_whole_vectors(branches if register else graph.hidden)
    message_width = in_whole_vectors(states if register else graph.hidden)
    layers, first_edge = [], 0
    for layer in graph.layers:
        rows, before, after = (1, 1, 1) if register else (layer.rows, layer.before, layer.after)
        slot = max(rows * metric_width, before * message_width)
        layers.append((first_edge, first_edge + len(layer.edges), rows, layer.stride, before, after, slot))
        first_edge += len(layer.edges)
    branch = np.arange(in_whole_vectors(branches), dtype=np.int64) % branches
    diagonals = len(band.leaving)
    unwrapped = np.arange(in_whole_vectors(message_width + diagonals), dtype=np.int64) - diagonals // 2
    cell_heights = to_rows(graph, heights, -np.inf)
    return Model(
        means=to_rows(graph, means.transpose(2, 0, 1)),
        curvatures=to_rows(graph, curvatures),
        heights=cell_heights,
        arrivals=to_rows(graph, arrivals[:, None]),
        priors=to_rows(graph, priors[:, None]) if register else priors.copy(),
        start=to_rows(graph, start),
        leaving=to_rows(graph, band.leaving),
        entering=to_rows(graph, band.entering),
        mask=to_rows(graph, np.ones((states, 1))),
        layers=np.array(layers, dtype=np.int64),
        edges=np.concatenate([layer.edges for layer in graph.layers]),
        origins=branch // graph.inputs,
        targets=branch % states,
        newest=to_rows(graph, np.arange(branches)[:, None] % graph.inputs, -1.0),
        first_branches=np.arange(in_whole_vectors(states), dtype=np.int64) % states * graph.inputs,
        wrapped=unwrapped % graph.hidden,
        register=register,
        wide=register and states >= WIDE and states.bit_count() == 1 and means.shape[-1] <= 2,
        least=graph.least,
        inputs=graph.inputs,
        states=states,
        hidden=graph.hidden,
        dimensions=means.shape[-1],
        cells=len(cell_heights),
        band=diagonals,
        last_layer=len(layers) - 1,
        metric_width=metric_width,
        message_width=message_width,
    )


def buffers_for(model: Model, block: int) -> Buffers:
    """Buffers for blocks whose slots add up to `block` at most. A load may reach a vector further."""
    slot, rows = int(model.layers[:, SLOT].max()), int(model.layers[:, AFTER].max())
    sizes = [block + slot + WIDE] * 3 + [slot + WIDE] * 4 + [rows * len(model.wrapped)]
    return Buffers(*map(aligned_zeros, sizes))


def sums_for(model: Model) -> Sums:
    return Sums(*(aligned_zeros(*getattr(model, name).shape) for name in Sums._fields))
