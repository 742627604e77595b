"""The paper's two methods, as baselines: projected gradient descent, and EM for finite-state channels."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels import choi as algebra
from qsclearn.channels.base import Channel
from qsclearn.channels.constraints import projection_program, repair
from qsclearn.channels.transfer import Transfer

Loss = Callable[[Transfer], Tensor]


def em_step(channel: Channel, loss: Loss, *, learn_start: bool) -> Tensor:
    """One step of EM. The expected counts are the probabilities times the log-likelihood's gradient."""
    tensor, start, readout = (part.detach() for part in channel._assemble(*channel._factors()))
    value = loss(Transfer(tensor.requires_grad_(), start.requires_grad_(), readout).floored(channel.floor))
    gradients = torch.autograd.grad(-value, (tensor, start))
    # The small share of the old law is what a state keeps if it never meets an input.
    counts, first = (
        (part * (slope.clamp(min=0) + 1e-30)).detach()
        for part, slope in zip((tensor, start), gradients, strict=True)
    )
    channel._assign(counts.sqrt(), (first if learn_start else start.detach()).sqrt())
    return value.detach()


@functools.cache
def _program(kind: str, outputs: int, size: int) -> tuple[Any, Any, Any]:
    import cvxpy as cp

    if kind == "quantum":
        return projection_program(outputs, size)
    target, nearest = cp.Parameter((outputs * size, size)), cp.Variable((outputs * size, size), nonneg=True)
    return (
        cp.Problem(cp.Minimize(cp.sum_squares(nearest - target)), [cp.sum(nearest, axis=0) == 1]),
        target,
        nearest,
    )


def _nearest(channel: Channel, coordinates: Tensor) -> Tensor:
    problem, target, nearest = _program(channel.kind, channel.outputs, channel.size)
    solved = []
    for block in coordinates.cpu().numpy():
        target.value = block.reshape(target.shape)
        problem.solve(solver="SCS", eps=1e-7, warm_start=False)
        solved.append(nearest.value)
    return torch.from_numpy(np.array(solved)).reshape(coordinates.shape).to(coordinates.device)


def projected_step(channel: Channel, loss: Loss, step: float) -> Tensor:
    """A gradient step on the Choi matrices or the law, then the convex program that makes them valid again.

    The paper first projects the gradient on the trace constraint. The program removes the same part.
    """
    factor, initial = (part.detach() for part in channel._factors())
    transfer, quantum = channel._assemble(factor, initial), channel.kind == "quantum"
    root = torch.view_as_complex(factor.contiguous()) if quantum else factor
    point = (algebra.to_real(root @ root.mH) if quantum else transfer.tensor).requires_grad_()
    tensor = algebra.transfer_matrix(algebra.from_real(point)) if quantum else point
    value = loss(transfer._replace(tensor=tensor).floored(channel.floor))
    nearest = _nearest(channel, point.detach() - step * torch.autograd.grad(value, point)[0])
    if quantum:
        channel._assign(torch.view_as_real(algebra.root(repair(algebra.from_real(nearest)))), initial)
    else:
        channel._assign(nearest.clamp(min=0).sqrt(), initial)
    return value.detach()
