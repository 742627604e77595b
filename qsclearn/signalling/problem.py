"""What is to be optimised, and one way of using the channel."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from qsclearn.channels.base import Channel
from qsclearn.channels.physical import MemoryChannel
from qsclearn.signalling.contexts import Contexts, Word
from qsclearn.signalling.costs import Budget

_LEAST_GAIN = 2e-4  # bits, and at most `_LEAST_SHARE` of the rate
_LEAST_SHARE = 2e-3


@dataclass(frozen=True)
class Scheme:
    """A source's table [context, x] and, for a `MemoryChannel`, the states and the measurement."""

    contexts: Contexts
    table: np.ndarray
    ensemble: np.ndarray | None = None
    povm: np.ndarray | None = None

    def longer(self) -> "Scheme":
        """The same scheme, written with the next order's contexts."""
        contexts, ends = self.contexts.longer()
        return replace(self, contexts=contexts, table=self.table[ends])

    def costs(self, budget: Budget) -> torch.Tensor:
        return budget.of(None if self.ensemble is None else torch.from_numpy(self.ensemble))


@dataclass(frozen=True)
class Problem:
    """A channel and the constraints on its inputs.

    Attributes:
        contexts: of the lowest order that the forbidden words allow; None if the states are to be chosen.
        order: the order that was asked for, or None.
        frequencies: of independent inputs, if the source is held fixed.
        forbidden: the words that are never sent. Some that avoid them may lie outside the `contexts`.
    """

    channel: Channel
    contexts: Contexts | None
    order: int | None = None
    budget: Budget | None = None
    frequencies: np.ndarray | None = None
    forbidden: tuple[Word, ...] = ()

    def measured(self, scheme: Scheme) -> Channel:
        """The channel from symbols to symbols, with the scheme's source."""
        channel = self.channel
        if isinstance(channel, MemoryChannel):
            states = scheme.ensemble if channel.ensemble is None else None
            channel = channel.holding(states, scheme.povm if channel.povm is None else None).measured
        channel = channel.copy()
        channel.source = scheme.contexts.source(scheme.table)
        return channel


def least_gain(rate: float) -> float:
    """The bits that are worth more work, at either end of the bracket."""
    return min(_LEAST_GAIN, _LEAST_SHARE * rate) + 1e-6


def is_memoryless(channel: Channel) -> bool:
    """An analogue model of one state may still have coloured noise."""
    return channel.dimension == 1 and not channel.metadata.coding.analogue


def microseconds(channel: Channel, contexts: int) -> float:
    """About what one simulated use takes. A formula, so that no result depends on a clock."""
    if channel.matrices() is None:  # a trellis visits each of its branches, eight phases at a time
        return 0.4 + 3e-3 * contexts**2 * channel.inputs * max(channel.size, channel.dimension / 8)
    blobs = channel.blobs()
    return 0.3 + 1e-4 * (contexts * channel.dimension) ** 2 * (1 if blobs is None else len(blobs[0]))
