"""What the rest of the package may ask of a channel with given parameters."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from torch import Tensor

from qsclearn.channels.sources import Source
from qsclearn.records.symbols import Symbols


class Distribution(Protocol):
    """The law W(y | x) of one channel, or of a batch of channels of one shape. Logarithms are to base 2.

    Given a `source` Q, the first two methods describe the output law (QW)(y) = sum_x Q(x) W(y | x), and do
    not read the recorded inputs, but for `symbols.pilots`: there the input is certain, and Q must draw the
    others independently. Only `log_probability` is differentiable, and only it takes a batch.
    """

    def log_probability(self, symbols: Symbols, source: Source | None = None) -> Tensor:
        """The weighted sum over the sequences of log W(y | x), or of log (QW)(y), for each channel."""

    def log_terms(self, symbols: Symbols, source: Source | None = None) -> np.ndarray:
        """log W(y_t | x_1..t, y_1..t-1), or log (QW)(y_t | y_1..t-1), as [use]."""

    def posteriors(self, symbols: Symbols, source: Source) -> np.ndarray:
        """P(x_t | all outputs of the sequence), as [use, x]."""

    def sample(self, x: np.ndarray, lengths: np.ndarray, rng: np.random.Generator) -> Symbols:
        """Sequences of these lengths, with the inputs `x` and outputs drawn for them."""


Loss = Callable[[Distribution], Tensor]
