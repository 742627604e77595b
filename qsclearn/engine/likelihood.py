"""The differentiable log-likelihood, and the choice of its back end."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from qsclearn.engine import pool
from qsclearn.engine.checks import check_model, on_host
from qsclearn.engine.plan import plan_for
from qsclearn.engine.recursion import Recursion
from qsclearn.engine.sequences import Sequences
from qsclearn.errors import InputError

# Waking a second thread pays above this many cycles, roughly.
_WORTH_A_THREAD = 1_500_000


def log_likelihood(
    transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences, *, backend: str = "auto"
) -> Tensor:
    """The sum over sequences of `weight * log2(u' T[s_n] ... T[s_1] v)`, differentiable in T, v and u.

    A model gets -inf and a zero gradient if it is not finite, or if a sequence is impossible under it. Where
    it has entries of both signs, a step that cancels to 1e-13 of its factors counts as impossible.

    Args:
        transfer: T, float64 `[..., K, D, D]`, indexed `[symbol, next, previous]`. Leading dimensions hold
            independent models, and are the shape of the result.
        start: v, `[..., D]` or `[D]`.
        readout: u, `[D]`.
        backend: "kernel" is compiled for the CPU, "scan" is plain torch, and "auto" chooses by device.
    """
    if backend not in ("auto", "kernel", "scan"):
        raise InputError(f"backend must be 'auto', 'kernel' or 'scan'; got {backend!r}.")
    check_model(transfer, start, readout, axes=None)
    sequences.require_alphabet(transfer.shape[-3])
    if start.ndim != transfer.ndim - 2:
        start = start.expand(*transfer.shape[:-3], -1)
    if torch.is_grad_enabled() and (transfer.requires_grad or start.requires_grad or readout.requires_grad):
        return _Likelihood.apply(transfer, start, readout, sequences, _kernel)
    return _kernel(transfer, start, readout, sequences, False)[0]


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
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        transfer, start, readout = ctx.saved_tensors
        wanted = ctx.needs_input_grad
        return (
            transfer * outer.view(*outer.shape, 1, 1, 1) if wanted[0] else None,
            start * outer.unsqueeze(-1) if wanted[1] else None,
            (readout * outer.unsqueeze(-1)).sum_to_size(readout.shape[-1]) if wanted[2] else None,
            None,
            None,
        )


def _kernel(
    transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences, gradient: bool
) -> list[Tensor]:
    """The value for each model and, if asked, its gradients in the three tensors."""
    batch, size = transfer.shape[:-3], len(readout)
    transfers = on_host(transfer).reshape(-1, *transfer.shape[-3:])
    starts, final = on_host(start).reshape(-1, size), on_host(readout)
    members = len(transfers)
    values = np.full(members, -math.inf)
    slopes = np.zeros(transfers.shape if gradient else 0)
    ends = np.zeros((members, 2, size))
    plan = plan_for(sequences, size, merge=True)
    worth = members * len(plan.stream) * (40 + size * size) > _WORTH_A_THREAD
    threads = pool.thread_count() if worth else 1

    def evaluate(member: int) -> None:
        for merge in (True, False) if len(plan.factors) else (True,):
            recursion = Recursion(
                plan_for(sequences, size, merge=merge), size, threads if members == 1 else 1
            )
            if not recursion.load(transfers[member], starts[member], final):
                return
            values[member] = (
                recursion.value_and_gradient(slopes[member], ends[member]) if gradient else recursion.value()
            )
            if values[member] > -math.inf:
                return

    pool.run([partial(evaluate, member) for member in range(members)], threads)
    results = [values.reshape(batch)]
    if gradient:
        results += [slopes.reshape(transfer.shape), *(ends[:, i].reshape(start.shape) for i in range(2))]
    return [torch.from_numpy(result).to(transfer.device) for result in results]
