"""The per-use terms whose averages are the rates, bounds and training objectives.

With A the auxiliary channel, the objectives are the parts of the paper's eqs. (78) to (80) that depend on A:
"lower-bound" is log A(y | x) - log (QA)(y), "output" is log (QA)(y), and "likelihood" is log A(y | x).
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.distribution import Distribution
from qsclearn.channels.sources import Source
from qsclearn.records.symbols import Symbols


def minus(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A log-ratio. Where the numerator is impossible it is -inf, whatever the denominator."""
    return first - np.where(np.isneginf(first), 0, second)


@torch.no_grad()
def terms(model: Distribution, symbols: Symbols, objective: str, source: Source | None = None) -> np.ndarray:
    """The objective's term for each use, in bits."""
    if objective == "likelihood":
        return model.log_terms(symbols)
    assert source is not None
    output = model.log_terms(symbols, source)
    return output if objective == "output" else minus(model.log_terms(symbols), output)


def by_stream(model: Any, symbols: Symbols, source: Source) -> np.ndarray:
    """The bound's terms as [use, stream]. A model of several streams gives them itself."""
    if symbols.streams > 1:
        return model.stream_terms(symbols, source)
    return terms(model, symbols, "lower-bound", source)[:, None]


def total(model: Distribution, symbols: Symbols, objective: str, source: Source | None = None) -> Tensor:
    """The weighted sum of `terms` for each channel of a batch, differentiable in channel and source."""
    if objective == "likelihood":
        return model.log_probability(symbols)
    assert source is not None
    output = model.log_probability(symbols, source)
    if objective == "output":
        return output
    return model.log_probability(symbols) - torch.where(output.isfinite(), output, 0)
