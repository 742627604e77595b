"""The deviance of held-out counts: each sequence of inputs is a row, and each one of outputs a column."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qsclearn.fitting.misfit.tallies import standard_scores
from qsclearn.fitting.misfit.traits import named
from qsclearn.fitting.misfit.uses import Stretch
from qsclearn.rates.deviance import Deviance, deviances, shot_noise
from qsclearn.records.coding import Coding
from qsclearn.records.symbols import Symbols, joined

_STORED = 300_000  # uses in the distinct sequences of a part. A larger table is thinned
_CELLS = 50_000  # the rarest sequences of outputs share a cell, so that the table has about so many
_DRAWS = 100_000  # simulated cells
_TABLES = 8, 200  # the least and the most simulated tables that they make up
_LEAST = 1e-12  # a probability below this is rounding
_SHOWN = 8  # symbols of a sequence


class Counted(NamedTuple):
    """What the held-out counts show.

    Attributes:
        frequencies: how many of them are free.
        bits: the deviance beyond the expected one, in bits per use.
        gap, where: of the frequency that is most standard errors off: by how much, and in words.
    """

    deviance: Deviance
    frequencies: int
    bits: float
    gap: float
    where: str


def _numbered(symbols: Symbols, values: np.ndarray) -> np.ndarray:
    """A number for each sequence, which those with the same `values` [use] share."""
    numbers: dict[bytes, int] = {}
    text, ends = values.astype(np.uint32).tobytes(), (4 * symbols.offsets).tolist()
    return np.array([numbers.setdefault(text[a:b], len(numbers)) for a, b in pairwise(ends)])


def _columns(rows: np.ndarray, cells: np.ndarray, trained: np.ndarray) -> tuple[np.ndarray, int]:
    """Each sequence's column, by its rank in the training counts; and the last column, for all others.

    So the held-out counts play no part in laying out the table.
    """
    counts, row_of = np.bincount(cells, trained), np.zeros(cells.max() + 1, int)
    row_of[cells] = rows
    order = np.lexsort((-counts, row_of))
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(row_of[order], row_of[order])
    last = min(int(ranks[counts > 0].max()) + 1, max(_CELLS // (rows.max() + 1), 1))
    return np.where(counts > 0, ranks.clip(max=last), last)[cells], last


def _said(symbols: Symbols, sequence: int, coding: Coding, names: tuple[str, str]) -> str:
    shot = symbols.between(*symbols.offsets[sequence : sequence + 2])
    texts = []
    for name, column, alphabet in zip(names, (shot.x, shot.y), coding.alphabets(), strict=True):
        labels = (*named(alphabet), "missing")
        listed = ", ".join(labels[value] for value in column[:_SHOWN]) + ", ..." * (len(shot) > _SHOWN)
        texts.append(f"{name} is ({listed})")
    return f"where {texts[0]}: there {texts[1]}" if symbols.inputs > 1 else f"over all shots: {texts[1]}"


def counted(
    training: Symbols, held_out: Sequence[Stretch], parameters: int, coding: Coding, names: tuple[str, str]
) -> Counted | None:
    """None if no held-out frequency can be compared. Each stretch is compared with its own model."""
    kept = [Stretch(model, symbols.head(_STORED // len(held_out))) for model, symbols in held_out]
    known = training.head(_STORED)
    symbols = joined([known, *(stretch.symbols for stretch in kept)])
    assert symbols.weights is not None
    # A gap is given, as the inputs are, so sequences with other gaps make other rows.
    x, is_gap = symbols.x.astype(np.int64), symbols.y == symbols.outputs
    rows, cells = (
        _numbered(symbols, 2 * x + is_gap),
        _numbered(symbols, x * (symbols.outputs + 1) + symbols.y),
    )
    edges = np.cumsum([len(part.lengths) for part in (known, *(stretch.symbols for stretch in kept))])
    columns, last = _columns(rows, cells, symbols.weights * (np.arange(len(rows)) < edges[0]))
    listed = np.flatnonzero(columns[: edges[0]] < last)
    examples = np.full((rows.max() + 1, last + 1), -1)
    examples[rows[listed], columns[listed]] = listed

    counts, expected = np.zeros(examples.shape), np.zeros(examples.shape)
    for (model, _), start, stop in zip(kept, edges, edges[1:], strict=False):
        own = np.zeros(examples.shape)
        np.add.at(own, (rows[start:stop], columns[start:stop]), symbols.weights[start:stop])
        chances = np.exp2(np.add.reduceat(model.log_terms(known), known.offsets[:-1]))
        chances = np.where(examples >= 0, chances[examples], 0)
        chances[:, last] = 1 - chances.sum(1)
        counts += own
        expected += own.sum(1, keepdims=True) * chances.clip(_LEAST)
    used = (counts.sum(1) > 0) & (examples[:, 0] >= 0)
    counts, expected, examples = counts[used], expected[used], examples[used]
    shots, chances = counts.sum(1), expected / expected.sum(1, keepdims=True)
    frequencies = int((examples >= 0).sum() - (chances[:, last] < 1000 * _LEAST).sum())
    if frequencies < 1:
        return None

    tables = int(np.clip(_DRAWS // counts.size, *_TABLES))
    noise, variance = shot_noise(shots.astype(np.int64), chances, tables, np.random.default_rng([0, 22]))
    # The model's own error adds to shot noise: each fitted direction is off as the training counts were.
    ratio = sum(stretch.symbols.uses for stretch in kept) / training.uses
    fitted = min(parameters, noise.sum())
    noise *= 1 + ratio * fitted / noise.sum()
    variance += 2 * fitted * ((1 + ratio) ** 2 - 1)
    # Nor can it learn a chance below one in its training shots: an outcome that they lacked may yet come.
    least = min(1, parameters / frequencies) * np.minimum(ratio, counts) / shots[:, None]
    deviance = Deviance(deviances(counts, np.maximum(chances, least)), noise, math.sqrt(variance + 1))
    uses = shots @ known.lengths[examples[:, 0]]
    bits = (deviance.total - deviance.expected) / (2 * math.log(2) * uses)

    excess = counts - expected
    scores = np.abs(standard_scores(excess, expected * (1 - chances)))
    row, column = np.unravel_index(np.where(examples >= 0, scores, -1).argmax(), scores.shape)
    where = (
        f"{_said(known, examples[row, column], coding, names)} in {counts[row, column]:,.0f} of "
        f"{shots[row]:,.0f} held-out shots, and the model expects {expected[row, column]:,.0f}"
    )
    return Counted(deviance, frequencies, float(bits), float(abs(excess[row, column]) / shots[row]), where)
