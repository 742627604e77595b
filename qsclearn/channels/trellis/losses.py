"""Lost outputs of a trellis model: use t arrives with the chance survivals[l] arrivals[b].

Here b is its branch, and l is 1 if the use before it was lost, and else 0. So losses may depend on the last
inputs, and come in bursts. Both tables are counted, and no optimiser changes them.
"""

from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.trellis.values import branches_of
from qsclearn.engine.jit import compiled
from qsclearn.records.symbols import Symbols

_PRIOR = 0.5  # uses of each kind that are added to every count, so that no chance is 0 or 1
_SWEEPS = 20  # of fitting each table to the other, which settles in a few


def after_loss(symbols: Symbols, begin: int, end: int) -> np.ndarray:
    """Whether the use before, in the same sequence, was lost; for the uses from `begin` to `end`."""
    assert symbols.lost is not None
    found = symbols.lost[np.arange(begin, end) - 1]
    first, last = np.searchsorted(symbols.offsets, [begin, end])
    found[symbols.offsets[first:last] - begin] = False
    return found


def _counts(symbols: Symbols, memory: int) -> np.ndarray:
    """[l, branch, arrived or lost]. Early uses, with unknown branches, count only if there are no others."""
    assert symbols.lost is not None
    weights = symbols.use_weights() * (symbols.lost | (symbols.y < symbols.outputs))
    known = weights * (symbols.positions() >= memory)
    shape = 2, symbols.inputs ** (memory + 1), 2
    cells = after_loss(symbols, 0, len(symbols)), branches_of(symbols, memory), symbols.lost
    flat = np.ravel_multi_index(cells, shape)
    return np.bincount(flat, known if known.any() else weights, np.prod(shape)).reshape(shape)


def _pooled(counts: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The counts of each group of branches."""
    pooled = np.zeros((groups.max() + 1, 2, 2))
    np.add.at(pooled, groups, counts.swapaxes(0, 1))
    return pooled.swapaxes(0, 1)


def _groups(counts: np.ndarray, inputs: int, memory: int) -> np.ndarray:
    """A group for each branch, by the run of its inputs under which the losses have the shortest code."""
    from scipy.special import betaln

    def evidence(groups: np.ndarray) -> float:
        arrived, lost = np.moveaxis(_pooled(counts, groups), -1, 0)
        return float((betaln(arrived + _PRIOR, lost + _PRIOR) - betaln(_PRIOR, _PRIOR)).sum())

    branches = np.arange(counts.shape[1])
    runs = [branches % inputs**stop // inputs**start for start, stop in combinations(range(memory + 2), 2)]
    return max([np.zeros_like(branches), *runs], key=evidence)


def counted_losses(symbols: Symbols, memory: int) -> dict[str, Tensor]:
    """The tables of `Values` for these training uses: none if the record's coding has no loss."""
    if symbols.lost is None:
        return {}
    counts = _counts(symbols, memory)
    groups = _groups(counts, symbols.inputs, memory)
    pooled = _pooled(counts, groups) + _PRIOR
    arrived, sent = pooled[..., 0], pooled.sum(-1)
    arrivals = np.ones(pooled.shape[1])
    for _ in range(_SWEEPS):
        survivals = arrived.sum(1) / (sent @ arrivals)
        arrivals = arrived.sum(0) / (survivals @ sent)
    survivals = np.minimum(survivals * arrivals.max(), 1 - _PRIOR / sent.sum(1))
    tables = {"survivals": survivals}
    if len(arrivals) > 1:
        tables["arrivals"] = arrivals[groups] / arrivals.max()
    return {name: torch.from_numpy(table) for name, table in tables.items()}


def draw_losses(needed: np.ndarray, survivals: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Use t is lost if its entry of `survivals` is below `needed[t]`: a uniform draw over its `arrivals`."""
    lost = np.zeros(len(needed), np.bool_)
    _mark_losses(needed, survivals, positions, lost)
    return lost


@compiled
def _mark_losses(needed: np.ndarray, survivals: np.ndarray, positions: np.ndarray, lost: np.ndarray) -> None:
    for t in range(len(needed)):
        follows_loss = positions[t] > 0 and lost[t - 1]
        lost[t] = needed[t] >= survivals[1 if follows_loss else 0]
