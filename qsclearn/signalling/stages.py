"""The Lightning Trainer of one call of `capacity`, which runs its stages in turn."""

import itertools
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import numpy as np
import torch
from torch.utils.data import DataLoader

from qsclearn.training.board import Board, StageLogger
from qsclearn.training.runner import Observers, Runner

_SHARE = 0.2  # of the work that is left, for the progress bar: how many stages follow depends on their gains


class Stage(pl.LightningModule):
    """One optimisation, with a step in each epoch. It reads no data, and logs "train/rate".

    Attributes:
        name: such as "order-2".
        rate: the latest figure, in bits per use of the channel that is optimised.
        upper_bound: the latest one in those units, if the stage lowers it. It then logs "train/upper_bound".
        done: the share of its steps that it has taken, which is 1 once it has finished.
    """

    name = ""
    rate = 0.0
    upper_bound: float | None = None
    done = 0.0

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader([0], generator=torch.Generator())  # type: ignore[arg-type]


class _Watcher(pl.Callback):
    def __init__(self, stages: "Stages") -> None:
        self.stages = stages

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        module.log("train/rate", module.rate / self.stages.block)
        shown = module.rate
        if module.upper_bound is not None:
            shown = module.upper_bound
            module.log("train/upper_bound", shown / self.stages.block)
            self.stages.trace_bound(shown)
        self.stages.show(module.name.replace("-", " "), module.done, shown)
        trainer.should_stop |= module.done >= 1


def _unused(logs: Path) -> Path:
    """The folder itself or, if it has an earlier call's runs, a numbered one within it."""
    folders = (logs if number == 1 else logs / str(number) for number in itertools.count(1))
    return next(folder for folder in folders if not (folder / "capacity").exists())


class Stages:
    """Runs stages, and gives them their random numbers. `block` is the uses that the channel takes as one."""

    def __init__(self, seed: int, logs: Path | None, observers: Observers) -> None:
        self.observers, self.block = observers, 1
        self.board = None if logs is None else Board(_unused(logs), "capacity", "train/rate")
        self.seed = seed
        self.rng = np.random.default_rng([seed, 2])  # `simulate` and `rate` have other streams
        self._bound_steps = itertools.count()
        self._runner = Runner(torch.device("cpu"), 1, None, observers)

    def close(self) -> None:
        self._runner.close()
        if self.board is not None:
            self.board.close()

    def show(self, task: str, done: float, bits: float) -> None:
        self._runner.progress.report(bits / self.block)
        self._runner.progress.show(task.replace("/", ": "), done)

    def trace_bound(self, bits: float) -> None:
        """A bound is no candidate, so all its windows make one curve in the job's own run."""
        if self.board is not None:
            self.board.add(self.board.name, next(self._bound_steps), {"train/upper_bound": bits / self.block})

    def named(self, stage: str) -> str:
        return stage if self.block == 1 else f"block-{self.block}/{stage}"

    def run(self, name: str, module: Stage) -> None:
        module.name = self.named(name)
        candidate = module.name.removesuffix("-simulated").removesuffix("-again")
        own = []
        if self.board is not None and module.upper_bound is None:
            own.append(StageLogger(self.board, candidate))
        with self._runner.progress.part(_SHARE):
            self._runner.train(module, [_Watcher(self), *self.observers.callbacks], own)
