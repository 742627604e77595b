"""The per-use terms whose averages are the rates, bounds and training objectives."""

import numpy as np
import torch
from torch import Tensor

from qsclearn import engine
from qsclearn.channels.sources import Source
from qsclearn.channels.transfer import Transfer
from qsclearn.records.symbols import Symbols


def minus(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A log-ratio. Where the numerator is impossible it is -inf, whatever the denominator."""
    return first - np.where(np.isneginf(first), 0, second)


@torch.no_grad()
def terms(transfer: Transfer, symbols: Symbols, objective: str, source: Source | None = None) -> np.ndarray:
    """For each use: log2 A(y | x) ("likelihood"), log2 (QA)(y) ("output"), or their difference."""
    if objective == "likelihood":
        return engine.log_terms(*transfer.conditional(symbols))
    assert source is not None
    output = engine.log_terms(*transfer.marginal(symbols, source))
    return output if objective == "output" else minus(terms(transfer, symbols, "likelihood"), output)


def total(transfer: Transfer, symbols: Symbols, objective: str, source: Source | None = None) -> Tensor:
    """The weighted sum of `terms`, differentiable, for each channel in the leading dimensions."""
    if objective == "likelihood":
        return engine.log_likelihood(*transfer.conditional(symbols))
    assert source is not None
    output = engine.log_likelihood(*transfer.marginal(symbols, source))
    if objective == "output":
        return output
    return total(transfer, symbols, "likelihood") - torch.where(output.isfinite(), output, 0)
