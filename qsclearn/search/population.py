"""Many starts of one model, descending side by side."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from qsclearn.channels.base import Channel
from qsclearn.channels.transfer import Transfer
from qsclearn.training import distributed, lbfgs
from qsclearn.training.data import Batch
from qsclearn.training.module import loss_of

Curve = list[list[float]]  # rows of (evaluations, training figure)


@dataclass
class Runner:
    """A start that lasted to the end of its race."""

    loss: float
    trail: Tensor  # the points that it passed, oldest first
    converged: bool

    @property
    def point(self) -> Tensor:
        return self.trail[-1]


class Population:
    """The loss of channels shaped like `channel`, as a function of points [start, parameter].

    A point holds both factors. They are unrestricted, which converges faster than triangular ones do.
    """

    def __init__(self, channel: Channel, batch: Batch, objective: str, *, learn_start: bool) -> None:
        self.channel, self.batch, self.objective, self.learn_start = channel, batch, objective, learn_start

    def join(self, factor: Tensor, initial_factor: Tensor) -> Tensor:
        return torch.cat([factor.detach().cpu().flatten(), initial_factor.detach().cpu().flatten()])

    def split(self, points: Tensor) -> tuple[Tensor, Tensor]:
        shapes = self.channel.factor.shape, self.channel.initial_factor.shape
        factor, initial = points.split([shape.numel() for shape in shapes], -1)
        return factor.unflatten(-1, shapes[0]).contiguous(), initial.unflatten(-1, shapes[1]).contiguous()

    def transfer(self, points: Tensor) -> Transfer:
        factor, initial = self.split(points.to(self.channel.factor.device))
        initial = initial if self.learn_start else initial.detach()
        return self.channel._assemble(factor, initial).floored(self.channel.floor)

    def evaluate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            loss = loss_of(self.transfer(points), self.batch, self.objective)
            (gradient,) = torch.autograd.grad(loss.sum(), points)
        return distributed.summed(loss), distributed.summed(gradient)

    def race(
        self,
        points: Tensor,
        rounds: list[tuple[int, int]],
        tolerance: float,
        show: Callable[[float, float], None],
    ) -> tuple[list[Runner], list[Curve]]:
        """In each round (starts, evaluations), only the best starts go on. Gives the last, best first."""
        state = lbfgs.begin(points.to(self.channel.factor.device), self.evaluate)
        names = torch.arange(len(points))
        curves: list[Curve] = [[[0, -loss]] for loss in state["loss"].tolist()]
        trail, done, total = state["point"][:, None].cpu(), 0, sum(starts * steps for starts, steps in rounds)
        for starts, steps in rounds:
            best = distributed.agreed(state["loss"].cpu().argsort(stable=True)[:starts])
            state, names, trail = lbfgs.select(state, best), names[best], trail[best]
            for step in range(1, steps + 1):
                lbfgs.advance(state, self.evaluate)
                if step % lbfgs.EPOCH and step < steps:
                    continue
                losses, count = state["loss"].tolist(), int(state["count"])
                for name, loss in zip(names.tolist(), losses, strict=True):
                    curves[name].append([count, -loss])
                show((done + starts * step) / total, -min(losses))
                if step % 50 == 0:
                    trail = torch.cat([trail, state["point"][:, None].cpu()], 1)
                if distributed.agreed(bool((lbfgs.progress(state) < tolerance).all())):
                    break
            trail, done = torch.cat([trail, state["point"][:, None].cpu()], 1), done + starts * steps
        settled = (lbfgs.progress(state) < tolerance).tolist()
        runners = [
            Runner(*row) for row in zip(state["loss"].tolist(), map(torch.clone, trail), settled, strict=True)
        ]
        return distributed.agreed(sorted(runners, key=lambda runner: runner.loss)), curves
