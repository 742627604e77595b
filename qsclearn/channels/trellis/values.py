"""The numbers that define a trellis model, and the numbering of its branches."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from qsclearn.channels.families import TRELLIS
from qsclearn.engine.trellis import Hidden
from qsclearn.errors import InputError
from qsclearn.records.symbols import Symbols

USUAL_LIMIT = 8.0  # standard deviations: a Gaussian sample never gets this far


class Values(NamedTuple):
    """What the equations of `TrellisChannel` read, for C columns, D filtered ones and B branches.

    Args:
        causal: whether the model is a density of y. Then `lead` is 0 and D = C.
        lead: how many later uses the filter reads.
        phases: the size of the grid of carrier phases; 1 if the phase stands still.
        filter: `[taps, C, D]`.
        bias: `[D]`.
        limit: a use with a standardised sample beyond this is an outlier, which the filter leaves out.
        means: `[B, r]`. Only a causal model with a phase may have r < D.
        log_deviations: `[B]`.
        floor: the weight of the heavy-tailed density.
        spread: `[D]`, that density's scale.
        earlier: `[X]`, the law of each unknown input before a sequence.
        phase_step: the deviation of the phase's Wiener step, in radians.
        frequency: the carrier's offset, in radians per use.
        survivals: `[2]`, and arrivals: `[B]`, as in `losses`. The first is None if no output is ever lost,
            and the second if losses don't depend on the inputs.
        states: the K hidden states that change the noise and the gain, or None.
    """

    causal: bool
    lead: int
    phases: int
    filter: Tensor
    bias: Tensor
    limit: Tensor
    means: Tensor
    log_deviations: Tensor
    floor: Tensor
    spread: Tensor
    earlier: Tensor
    phase_step: Tensor
    frequency: Tensor
    survivals: Tensor | None = None
    arrivals: Tensor | None = None
    states: Hidden | None = None

    @property
    def inputs(self) -> int:
        return len(self.earlier)

    @property
    def state_count(self) -> int:
        return 1 if self.states is None else len(self.states.start)

    @property
    def memory(self) -> int:
        return memory_of(self.inputs, len(self.means) // self.inputs)


def memory_of(inputs: int, size: int) -> int:
    """m, for a trellis of `size` = inputs**m states."""
    sizes = [1]
    while inputs > 1 and sizes[-1] * inputs <= TRELLIS.largest:
        sizes.append(sizes[-1] * inputs)
    if size not in sizes:
        raise InputError(
            f"A trellis remembers whole inputs, so with {inputs} input symbols its size must be one of "
            f"{', '.join(map(str, sizes))}; got {size}."
        )
    return sizes.index(size)


def branch_inputs(inputs: int, memory: int) -> np.ndarray:
    """The input at each lag of each branch, as [branch, lag]. Branch b is sum_k x[t - k] X**k."""
    return np.arange(inputs ** (memory + 1))[:, None] // inputs ** np.arange(memory + 1) % inputs


def branches_of(symbols: Symbols, memory: int) -> np.ndarray:
    """Each use's branch, with 0 for the inputs before its sequence."""
    positions, branches = symbols.positions(), symbols.x.astype(np.int64)
    for lag in range(1, memory + 1):
        branches += np.roll(symbols.x, lag).astype(np.int64) * (positions >= lag) * symbols.inputs**lag
    return branches
