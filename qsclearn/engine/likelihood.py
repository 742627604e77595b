"""The differentiable log-likelihood, and the choice of its back end."""

import math
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine import pool
from qsclearn.engine.checks import check_model, on_host
from qsclearn.engine.plan import plan_for
from qsclearn.engine.recursion import Arrays, Recursion
from qsclearn.engine.scan import scan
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
    evaluate = _kernel if backend == "kernel" or (backend == "auto" and transfer.is_cpu) else _scan
    if start.ndim != transfer.ndim - 2:
        start = start.expand(*transfer.shape[:-3], -1)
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
        # Autograd would take the saved gradient for a constant, and give a wrong Hessian in silence.
        if torch.is_grad_enabled():
            raise InputError("the log-likelihood has no second derivatives. Leave out create_graph=True.")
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
    transfers, starts, final = on_host(transfer), on_host(start), on_host(readout)
    size, members = len(final), starts.size // len(final)
    values = np.empty(starts.shape[:-1])
    slopes = [np.zeros(array.shape) for array in (transfers, starts, starts) if gradient]
    plan = plan_for(sequences, size, merge=True)
    worth = members * len(plan.stream) * (40 + size * size) > _WORTH_A_THREAD
    threads = pool.thread_count() if worth else 1

    def evaluate(member: tuple[int, ...]) -> None:
        model, outputs = (transfers[member], starts[member], final), tuple(slope[member] for slope in slopes)
        values[member] = _member(sequences, model, outputs, threads if members == 1 else 1)

    pool.run([partial(evaluate, member) for member in product(*map(range, values.shape))], threads)
    results = [torch.from_numpy(array) for array in (values, *slopes)]
    return results if transfer.is_cpu else [result.to(transfer.device) for result in results]


def _member(sequences: Sequences, model: Arrays, gradients: Arrays, threads: int) -> float:
    """One model's value, with its gradients if there are arrays for them."""
    size = len(model[1])
    # A message that is lost over long words may only have run out of digits: single symbols decide.
    for merge in True, False:
        recursion = Recursion(plan_for(sequences, size, merge=merge), size, threads)
        if not recursion.load(*model):
            break
        value = recursion.value_and_gradient(*gradients) if gradients else recursion.value()
        if value > -math.inf or not len(recursion.plan.factors):
            return value
    return -math.inf
