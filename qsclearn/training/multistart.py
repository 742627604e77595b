"""The LightningModule that trains many starts of one model side by side."""

import weakref
from typing import Any

import torch
from torch import Tensor, nn

from qsclearn.channels.discrete import DiscreteChannel
from qsclearn.training import lbfgs
from qsclearn.training.data import Batch
from qsclearn.training.module import ChannelModule, loss_of


class MultiStartModule(ChannelModule):
    """Holds up to `width` starts as the rows of the parameter `points`, and trains them by batched L-BFGS.

    `channel` follows the start with the lowest loss. That is what is validated and drawn, and what
    `ChannelModule.load_from_checkpoint` finds in a checkpoint.
    """

    channel: DiscreteChannel
    picture_every = None

    def __init__(self, channel: DiscreteChannel, objective: str, width: int) -> None:
        super().__init__(channel.copy().requires_grad_(False), objective=objective)
        # DDP needs a fixed shape, so the starts that remain move to the first rows.
        self.points = nn.Parameter(channel.point().repeat(width, 1))
        self.optimizer = _StartsLBFGS(self)

    def configure_optimizers(self) -> Any:
        self.optimizer.param_groups[0]["params"] = [self.points]  # a move to a device may have replaced it
        return self.optimizer

    def _without_autograd(self, batch: Batch, points: Tensor) -> tuple[Tensor, Tensor] | None:
        """Each start's loss and its gradient, where the channel can find them by itself."""
        if self.objective != "likelihood":
            return None
        found = self.channel.likelihoods(points, batch.symbols, self.learn_start)
        return found and (found[0] / -batch.uses, found[1].div_(-batch.uses))

    def _evaluate(self, optimizer: lbfgs.LBFGS, batch: Batch, point: Tensor) -> tuple[Tensor, Tensor]:
        return self._without_autograd(batch, point) or super()._evaluate(optimizer, batch, point)

    def _own_loss(self, batch: Batch) -> Tensor:
        """This process's part of each start's loss."""
        points = self.points[: self.optimizer.count]
        if found := self._without_autograd(batch, points):
            return found[0] + torch.linalg.vecdot(points - points.detach(), found[1])
        return loss_of(self.channel.distribution(points, learn_start=self.learn_start), batch, self.objective)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        return self._differentiable(batch, self.optimizer.count)

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_index: int) -> None:
        super().on_train_batch_end(outputs, batch, batch_index)
        memory = self.optimizer.memory
        self.channel.assign(memory["point"].index_select(0, memory["loss"].argmin()[None])[0])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["qsclearn"]["points"] = checkpoint["state_dict"].pop("points")[: self.optimizer.count]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.optimizer.restart(checkpoint["qsclearn"]["points"])
        checkpoint["state_dict"] = self.state_dict()  # `channel` is made from the points


class _StartsLBFGS(lbfgs.LBFGS):
    """A separate problem for each of the first `count` rows of the module's `points`."""

    def __init__(self, module: MultiStartModule) -> None:
        super().__init__([module.points])
        self.module, self.count = weakref.proxy(module), len(module.points)

    @property
    def points(self) -> nn.Parameter:
        return self.module.points

    def _point(self) -> Tensor:
        return self.points[: self.count].clone()

    @torch.no_grad()
    def _place(self, point: Tensor) -> None:
        self.count = len(point)
        self.points[: self.count] = point

    def _read(self, loss: Tensor) -> tuple[Tensor, Tensor]:
        assert self.points.grad is not None
        return self.module.loss, self.points.grad[: self.count]

    def restart(self, points: Tensor) -> None:
        """Begin again from these starts [start, parameter]."""
        self.memory.clear()
        self._place(points)

    def keep(self, rows: Tensor) -> None:
        """Go on with these starts alone."""
        self.memory.update(lbfgs.select(self.memory, rows))
        self._place(self.memory["point"])
