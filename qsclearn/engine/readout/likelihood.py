"""The differentiable log-likelihood of a readout."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine import onepass
from qsclearn.engine.backends import takes_kernel
from qsclearn.engine.chunked import Part, total_of
from qsclearn.engine.onepass import Message
from qsclearn.engine.readout.chunks import LogDensities
from qsclearn.engine.readout.kernel import Kernel
from qsclearn.engine.readout.model import checked_model
from qsclearn.engine.readout.scan import Scan
from qsclearn.engine.sequences import Sequences
from qsclearn.errors import InputError


def log_likelihood(
    transfer: Tensor,
    start: Tensor,
    readout: Tensor,
    sequences: Sequences,
    log_densities: LogDensities,
    *,
    backend: str = "auto",
    parameters: Sequence[Tensor] | None = None,
) -> Tensor:
    """The weighted log-likelihood, differentiable in T, v, u and whatever the densities depend on.

        sum over sequences of weight * log2(u' M_n ... M_1 v),   M_t = sum over k of f_k(y_t) T[s_t, k]

    The gradient comes from the forward and backward messages, as in eqs. (89)-(94) and Algorithm 3. That in
    `log f_k(y_t)` is the posterior of outcome k at use t, times `weight / ln 2`.

    Args:
        transfer: T, float64 `[S, K, D, D]`, indexed `[symbol, outcome, next, previous]`.
        start: v, `[D]`.
        readout: u, `[D]`.
        sequences: the symbols, each below S, and the weights.
        log_densities: given `begin` and `end`, returns `ln f_k(y_t)` for those uses, as float64
            `[end - begin, K]` on the device of T. -inf is allowed. A long record is read in chunks, all but
            the last of them again during the backward pass, when the answers must be the same.
        backend: "kernel" is compiled for the CPU, "scan" is plain torch, and "auto" chooses by device.
        parameters: all the tensors on which the densities depend, none of them computed from another. With
            them, the kernel reads a long record only once if the model forgets: see `engine.onepass`.

    Returns:
        A scalar, in bits. It is -inf, with a zero gradient, if the model is not finite, a log-density is NaN
        or +inf, or a sequence is impossible. Where the model has entries of both signs, a step that cancels
        to 1e-13 of its largest term counts as impossible.
    """
    if backend not in ("auto", "kernel", "scan"):
        raise InputError(f"backend must be 'auto', 'kernel' or 'scan'; got {backend!r}.")
    compiled = backend == "kernel" or (backend == "auto" and takes_kernel(transfer))
    model = checked_model(transfer, start, readout, sequences, host=compiled)
    chosen = Kernel(model, sequences, transfer.device) if compiled else Scan(model, sequences)
    first = _without_uses(transfer, start, readout, sequences)
    if not (compiled and model.finite):
        first = torch.where(torch.as_tensor(model.finite, device=first.device), first, -math.inf)
    return total_of(first, _Chunked(chosen, (transfer, start, readout), log_densities), parameters)


def _without_uses(transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences) -> Tensor:
    """The empty sequences' part, each `weight * log2(u' v)`."""

    def empty_weights() -> np.ndarray:
        weights = np.ones(len(sequences.lengths)) if sequences.weights is None else sequences.weights
        return weights[(sequences.lengths == 0) & (weights != 0)]

    weights = sequences.cached("empty weights", empty_weights)
    if not len(weights) and len(sequences.symbols):
        return start.new_zeros(())
    zero = sum(tensor[:0].sum() for tensor in (transfer, start, readout))  # gives each of them a gradient
    probability = start.nan_to_num(0.0, 0.0, 0.0) @ readout.nan_to_num(0.0, 0.0, 0.0)
    value = zero + float(weights.sum()) * torch.where(probability > 0, probability, 1.0).log2()
    return torch.where(probability > 0, value, -math.inf) if len(weights) else value


class _Chunked:
    """A `chunked.Chunked`, whose one input is a chunk's log-densities."""

    def __init__(self, backend: Kernel | Scan, model: Sequence[Tensor], log_densities: LogDensities) -> None:
        self.model, self.count = model, len(backend.chunks)
        self._backend, self._log_densities = backend, log_densities
        self._forward: dict[int, Message] = {0: None}
        self._backward: dict[int, Message] = {self.count - 1: None}

    def inputs(self, index: int) -> Sequence[Tensor]:
        return [self._backend.chunks.log_densities(self._log_densities, index, self.model[0])]

    def value(self, index: int, inputs: Sequence[Tensor]) -> Tensor:
        value, self._forward[index + 1] = self._backend.value(index, inputs[0].detach(), self._forward[index])
        return value

    def part(self, index: int, inputs: Sequence[Tensor]) -> Part:
        value, self._backward[index - 1], gradients = self._backend.value_and_gradients(
            index, inputs[0].detach(), self._forward[index], self._backward[index]
        )
        return Part(value, gradients[:3], gradients[3:])

    def guessed(self) -> Iterable[tuple[Sequence[Tensor], Part] | None]:
        kernel = self._backend
        if not isinstance(kernel, Kernel):
            return [None]

        def both_ways(chunk: tuple[int, Tensor], forward: Message, backward: Message) -> tuple:
            value, forward, backward, gradients = kernel.both_ways(*chunk, forward, backward)
            return (chunk[1:], Part(value, gradients[:3], gradients[3:])), forward, backward

        return onepass.guessed(
            self.count,
            lambda index: (index, self.inputs(index)[0]),
            lambda _, following: kernel.guess(*following),
            both_ways,
            lambda _, guess, found: onepass.agree(guess, found, signed=kernel.threshold > 0),
        )
