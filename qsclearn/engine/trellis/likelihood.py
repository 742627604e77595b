"""The differentiable log-likelihood of a trellis."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine import onepass
from qsclearn.engine.backends import takes_kernel
from qsclearn.engine.chunked import Part, total_of
from qsclearn.engine.onepass import Message
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.trellis.backends import Evaluation, Indices
from qsclearn.engine.trellis.chunks import Chunk, Samples, Signal, with_broken
from qsclearn.engine.trellis.kernel import Kernel
from qsclearn.engine.trellis.model import Trellis


def log_likelihood(
    trellis: Trellis,
    signal: Signal,
    sequences: Sequences,
    *,
    given_inputs: bool,
    pilots: np.ndarray | None = None,
    backend: str = "auto",
    parameters: Sequence[Tensor] | None = None,
) -> Tensor:
    """The sum over sequences of `weight * log2 q(y | x)`, or of `weight * log2 sum_x Q(x) q(y | x)`.

    It is differentiable, once, in every tensor of the trellis and in whatever the signal depends on. A
    parameter that is out of range or not finite, or a sample that is not finite, gives -inf and a zero
    gradient. A sequence of weight 0 is left out.

    Args:
        trellis: the parameters.
        signal: the filtered outputs. On a record of several chunks the backward pass calls it again.
        sequences: the inputs x. The output law reads only their lengths and weights, and the pilots.
        given_inputs: True for q(y | x), False for the output law.
        pilots: `[n]`, true where the output law sums only over the recorded input, with its prior.
        backend: "kernel" is compiled for the CPU, "scan" is plain torch, and "auto" chooses by device.
        parameters: all the tensors on which the signal and the floor depend, none of them computed from
            another. With them, the kernel reads a long record only once if the model forgets: see
            `engine.onepass`.

    Returns:
        A scalar on the device of the trellis.
    """
    evaluation = Evaluation(trellis, signal, sequences, given_inputs, backend, pilots=pilots)
    total = total_of(trellis.means.new_zeros(()), _Chunked(evaluation), parameters)
    if not evaluation.ranges:  # an empty record still has a gradient, of zero
        total = total + sum(table.flatten()[:0].sum() for table in evaluation.tables)
    return torch.where(evaluation.valid, total / math.log(2), -math.inf)


class _Read(NamedTuple):
    """A chunk's samples as the signal gave them, and what `Samples.cleaned` makes of them."""

    chunk: Chunk
    given: Samples
    clean: Samples
    broken: Tensor


class _Chunked:
    """A `chunked.Chunked` in nats, whose inputs are a chunk's `Samples`."""

    def __init__(self, evaluation: Evaluation) -> None:
        self.model: Sequence[Tensor] = evaluation.tables
        self.count, self._evaluation = len(evaluation.ranges), evaluation

    def inputs(self, index: int) -> Samples:
        return self._evaluation.samples(index)

    def value(self, index: int, inputs: Sequence[Tensor]) -> Tensor:
        chunk = self._evaluation.chunk(index)
        return _weighted_sum(self._evaluation.forward(index, chunk, Samples(*inputs)), chunk)

    def part(self, index: int, inputs: Sequence[Tensor]) -> Part:
        chunk = self._evaluation.chunk(index)
        terms, gradients = self._evaluation.gradients(index, chunk, Samples(*inputs))
        return Part(_weighted_sum(terms, chunk), gradients[2:], gradients[:2])

    def guessed(self) -> Iterable[tuple[Sequence[Tensor], Part] | None]:
        kernel = self._evaluation.backend
        if not isinstance(kernel, Kernel):
            return [None]

        def read(index: int) -> _Read:
            samples = self.inputs(index)
            return _Read(self._evaluation.chunk(index), samples, *samples.cleaned())

        def both_ways(own: _Read, alpha: Message, beta: Message) -> tuple:
            terms, gradients, alpha, beta = kernel.both_ways(own.chunk, own.clean, alpha, beta)
            value = _weighted_sum(with_broken(terms, own.broken), own.chunk)
            return (own.given, Part(value, gradients[2:], gradients[:2])), alpha, beta

        return onepass.guessed(
            self.count,
            read,
            lambda _, following: kernel.guess(following.chunk, following.clean),
            both_ways,
            lambda own, guess, found: kernel.agree(own.chunk, guess, found),
        )


def _weighted_sum(terms: Tensor, chunk: Indices) -> Tensor:
    # torch splits a long sum among its threads, so its last bits would depend on their number.
    if takes_kernel(terms):
        weights = np.asarray(chunk.weights)
        weighted = terms.numpy() if weights.all() else np.where(weights == 0, 0.0, terms.numpy())
        with np.errstate(all="ignore"):
            return torch.as_tensor((weights * weighted).sum())
    factors = torch.as_tensor(chunk.weights, device=terms.device)
    return torch.where(factors == 0, 0.0, factors * terms).sum()
