"""The differentiable log-likelihood: a chain of autograd nodes, one for each chunk."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from qsclearn.engine import onepass
from qsclearn.engine.backends import takes_kernel
from qsclearn.engine.readout.chunks import LogDensities
from qsclearn.engine.readout.kernel import Kernel
from qsclearn.engine.readout.model import Gradients, checked_model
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
    model = checked_model(transfer, start, readout, sequences)
    compiled = backend == "kernel" or (backend == "auto" and takes_kernel(transfer))
    chain = _Chain(Kernel(model, sequences) if compiled else Scan(model, sequences))
    chunks = chain.backend.chunks

    def add(total: Tensor, index: int) -> Tensor:
        inputs = total, transfer, start, readout, chunks.log_densities(log_densities, index, transfer)
        if onepass.wanted(*inputs):
            return _Link.apply(*inputs, chain, index)
        return total + chain.value(index, inputs[-1])

    total = torch.where(model.finite, _without_uses(transfer, start, readout, sequences), -math.inf)
    if parameters is not None and isinstance(chain.backend, Kernel) and len(chunks) > 1:
        tensors = transfer, start, readout
        if onepass.wanted(*tensors, *parameters) and total.isfinite():
            parts = _parts(chain.backend, lambda index: chunks.log_densities(log_densities, index, transfer))
            if (found := onepass.total_of(total, parts, tensors, parameters)) is not None:
                return found
    for index in range(len(chunks)):
        if torch.is_grad_enabled() and index < len(chunks) - 1:
            total = checkpoint(add, total, index, use_reentrant=False)
        else:
            total = add(total, index)
    return total


def _parts(kernel: Kernel, densities_of: Callable[[int], Tensor]) -> Iterator[onepass.Part | None]:
    """The chunks from first to last, each with a guess for the backward message at its end."""
    following, entering = densities_of(0), None
    guess: np.ndarray | None = None
    for index in range(len(kernel.chunks)):
        densities, earlier, guess = following, guess, None
        if index + 1 < len(kernel.chunks):
            following = densities_of(index + 1)
            guess = kernel.guess(index + 1, following)
        value, entering, found, gradients = kernel.both_ways(index, densities, entering, guess)
        if (
            earlier is not None
            and found is not None
            and not onepass.agree(earlier, found, signed=kernel.threshold > 0)
        ):
            yield None
        yield onepass.Part(value, gradients[:3], [(densities, gradients.log_densities)])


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


class _Chain:
    """One evaluation: the messages that enter each chunk from either side."""

    def __init__(self, backend: Kernel | Scan) -> None:
        self.backend, self.last = backend, len(backend.chunks) - 1
        self.forward: dict[int, Any] = {0: None}
        self.backward: dict[int, Any] = {self.last: None}
        self.values: dict[int, Tensor] = {}
        self.possible: Tensor | None = None  # known once the last chunk is done

    def value(self, index: int, log_densities: Tensor) -> Tensor:
        """A chunk's part of the value. It is kept, since a checkpoint asks twice."""
        if index not in self.values:
            step = self.backend.value(index, log_densities.detach(), self.forward[index])
            self.values[index], self.forward[index + 1] = step
        return self.values[index]

    def value_and_gradients(self, index: int, log_densities: Tensor) -> tuple[Tensor, Gradients]:
        """Needs the values of all earlier chunks, and the gradients of all later ones, to have been found."""
        value, self.backward[index - 1], gradients = self.backend.value_and_gradients(
            index, log_densities.detach(), self.forward[index], self.backward[index]
        )
        return value, gradients


class _Link(torch.autograd.Function):
    """Adds one chunk to the running total, which makes autograd visit the chunks from last to first.

    The last chunk finds its gradients along with its value. The others wait for their backward message.
    """

    @staticmethod
    def forward(
        ctx: Any,
        total: Tensor,
        transfer: Tensor,
        start: Tensor,
        readout: Tensor,
        log_densities: Tensor,
        chain: _Chain,
        index: int,
    ) -> Tensor:
        ctx.chain, ctx.index = chain, index
        if index < chain.last:
            ctx.save_for_backward(log_densities)
            return total + chain.value(index, log_densities)
        value, gradients = chain.value_and_gradients(index, log_densities)
        ctx.save_for_backward(*gradients)
        total = total + value
        chain.possible = total > -math.inf
        return total

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        onepass.refuse_second_derivatives()
        chain, gradients = ctx.chain, ctx.saved_tensors
        if ctx.index < chain.last:
            gradients = chain.value_and_gradients(ctx.index, *gradients)[1]
        outer = torch.where(chain.possible, outer, 0.0)  # the back ends' gradients are always finite
        wanted = zip(gradients, ctx.needs_input_grad[1:], strict=False)
        return outer, *(gradient * outer if needed else None for gradient, needed in wanted), None, None
