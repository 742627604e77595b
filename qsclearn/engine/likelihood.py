"""The differentiable log-likelihood, and the choice of its back end."""

from typing import Any

import torch
from torch import Tensor

from qsclearn.engine import batch, reference
from qsclearn.engine.backends import takes_kernel
from qsclearn.engine.checks import check_model, on_host, refuse_second_derivatives
from qsclearn.engine.scan import scan
from qsclearn.engine.sequences import Sequences
from qsclearn.errors import InputError


def log_likelihood(
    transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences, *, backend: str = "auto"
) -> Tensor:
    """The weighted log-likelihood of the sequences, differentiable in T, v and u.

        sum over sequences of weight * log2(u' T[s_n] ... T[s_1] v)

    The product is eq. (52), and the scaled forward recursion of Algorithms 1 and 2 evaluates it. The
    gradient comes from the forward and backward messages a and b of eqs. (89)-(92), as in eqs. (93)-(94)
    and Algorithm 3: use t adds `weight * outer(b_t, a_(t-1)) / (b_t' a_t ln 2)` to that of `T[s_t]`.

    Args:
        transfer: T, float64 `[..., K, D, D]`, indexed `[symbol, next, previous]`. Leading dimensions hold
            independent models.
        start: v, `[..., D]` or `[D]`.
        readout: u, `[D]`.
        sequences: the symbols, each below K, and the weights.
        backend: "kernel" is compiled for the CPU, "scan" is plain torch for any device, and "auto" chooses
            between them by device. "reference" is the slow, plain recursion that both are tested against.

    Returns:
        `[...]`, in bits. A model gets -inf and a zero gradient if it is not finite, or if a sequence is
        impossible under it. Where it has entries of both signs, a step that cancels to 1e-13 of its
        operands counts as impossible.
    """
    if backend not in ("auto", "kernel", "scan", "reference"):
        raise InputError(f"backend must be 'auto', 'kernel', 'scan' or 'reference'; got {backend!r}.")
    check_model(transfer, start, readout, axes=None)
    sequences.require_alphabet(transfer.shape[-3])
    if start.ndim != transfer.ndim - 2:
        start = start.expand(*transfer.shape[:-3], -1)
    if backend == "reference":
        return reference.log_likelihood(transfer, start, readout, sequences)
    evaluate = _kernel if backend == "kernel" or (backend == "auto" and takes_kernel(transfer)) else _scan
    if torch.is_grad_enabled() and (transfer.requires_grad or start.requires_grad or readout.requires_grad):
        return _Likelihood.apply(transfer, start, readout, sequences, evaluate)
    return evaluate(transfer, start, readout, sequences, False)[0]


class _Likelihood(torch.autograd.Function):
    """A back end finds the gradient along with the value, so the backward pass only scales it."""

    @staticmethod
    def forward(
        ctx: Any, transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences, evaluate: Any
    ) -> Tensor:
        value, *gradients = evaluate(transfer, start, readout, sequences, True)
        ctx.save_for_backward(*gradients)
        return value

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        transfer, start, readout = ctx.saved_tensors
        wanted = ctx.needs_input_grad
        batched = outer.ndim > 0
        column = outer.unsqueeze(-1) if batched else outer
        return (
            transfer * (column[..., None, None] if batched else outer) if wanted[0] else None,
            start * column if wanted[1] else None,
            (readout * column).sum_to_size(readout.shape[-1]) if wanted[2] else None,
            None,
            None,
        )


def _scan(
    transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences, gradient: bool
) -> list[Tensor]:
    flat = transfer.reshape(-1, *transfer.shape[-3:]), start.reshape(-1, len(readout))
    results = scan(*flat, readout, sequences, gradient)
    return [result.reshape(transfer.shape[:-3] + result.shape[1:]) for result in results]


def _kernel(
    transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences, gradient: bool
) -> list[Tensor]:
    """The value for each model and, if asked, its gradients in the three tensors."""
    size, models = len(readout), transfer.shape[:-3]
    flat = on_host(transfer).reshape(-1, *transfer.shape[-3:]), on_host(start).reshape(-1, size)
    arrays = batch.evaluate(*flat, on_host(readout), sequences, gradient)
    results = [torch.from_numpy(array.reshape(models + array.shape[1:])) for array in arrays]
    return results if transfer.is_cpu else [result.to(transfer.device) for result in results]
