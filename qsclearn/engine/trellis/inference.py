"""What a trellis says about each use. Nothing here is differentiable, and weights play no part."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from qsclearn.engine.sequences import Sequences
from qsclearn.engine.trellis.backends import Evaluation
from qsclearn.engine.trellis.chunks import Signal
from qsclearn.engine.trellis.model import Trellis
from qsclearn.errors import InputError


@torch.no_grad()
def log_terms(
    trellis: Trellis,
    signal: Signal,
    sequences: Sequences,
    *,
    given_inputs: bool,
    pilots: np.ndarray | None = None,
    backend: str = "auto",
) -> np.ndarray:
    """`log2 q(z_t | the earlier z of its sequence)`, given the inputs up to t or with them summed out.

    The arguments are those of `log_likelihood`.

    Returns:
        `[n]`. A term is -inf if its sample is not finite, and all are if the parameters are not valid.
    """
    evaluation = Evaluation(trellis, signal, sequences, given_inputs, backend, pilots=pilots)
    terms = np.full(len(sequences.symbols), -math.inf)
    for k, (begin, end) in enumerate(evaluation.ranges if evaluation.valid else []):
        nats = evaluation.forward(k, evaluation.chunk(k), evaluation.samples(k))
        terms[begin:end] = nats.cpu().numpy() / math.log(2)
    return terms


@torch.no_grad()
def posteriors(
    trellis: Trellis,
    signal: Signal,
    sequences: Sequences,
    *,
    pilots: np.ndarray | None = None,
    backend: str = "auto",
) -> np.ndarray:
    """`P(x_t | all z of its sequence)`, by the BCJR algorithm. Of the inputs, it reads only the pilots.

    The arguments are those of `log_likelihood`.

    Returns:
        `[n, X]`, with rows that sum to 1.
    """
    evaluation = Evaluation(trellis, signal, sequences, False, backend, trellis.inputs, pilots)
    result = np.empty((len(sequences.symbols), trellis.inputs))
    for uses, marginals in _marginals(evaluation, of_hidden=False):
        result[uses] = marginals
    return result


@torch.no_grad()
def hidden_averages(
    trellis: Trellis,
    signal: Signal,
    sequences: Sequences,
    table: np.ndarray,
    *,
    given_inputs: bool,
    backend: str = "auto",
) -> np.ndarray:
    """`E[table[h_t] | all z of its sequence]` for a `table` [H, columns], as `[n, columns]`.

    The other arguments are those of `log_likelihood`.
    """
    evaluation = Evaluation(trellis, signal, sequences, given_inputs, backend, trellis.hidden_values)
    result = np.empty((len(sequences.symbols), table.shape[1]))
    for uses, marginals in _marginals(evaluation, of_hidden=True):
        result[uses] = marginals @ table
    return result


def _marginals(evaluation: Evaluation, of_hidden: bool) -> Iterator[tuple[slice, np.ndarray]]:
    """Each chunk's uses and their posteriors, last chunk first."""
    if not evaluation.valid:
        raise InputError("the trellis has a parameter that is out of range or not finite. Fit it again.")
    for k in range(len(evaluation.ranges) - 1):
        evaluation.forward(k, evaluation.chunk(k), evaluation.samples(k))
    for k, (begin, end) in reversed(list(enumerate(evaluation.ranges))):
        marginals = evaluation.marginals(k, of_hidden).cpu().numpy()
        totals = marginals.sum(axis=1, keepdims=True)
        if np.isnan(totals).any():
            use = begin + int(np.isnan(totals).argmax())
            raise InputError(f"the signal is not finite at use {use}. Mark that output as missing.")
        # Where the two messages have no overlap in float64, no value is preferred.
        uniform = np.full_like(marginals, 1 / marginals.shape[1])
        yield slice(begin, end), np.divide(marginals, totals, out=uniform, where=totals > 0)
