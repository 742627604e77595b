"""The stages of a fit under Lightning. Long strings have many optima, so each epoch admits longer ones."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import numpy as np
import torch
from torch.utils.data import DataLoader

from qsclearn.gates.circuits import Circuits
from qsclearn.gates.gateset import GateSet, free_parameters
from qsclearn.gates.scoring import Scored, improve
from qsclearn.training import checkpoints
from qsclearn.training.ledger import Ledger
from qsclearn.training.runner import Runner

_SAVE_EVERY = 20.0  # seconds
_SHARE = 0.25  # of the work that is left, for the progress bar
_KEPT = 3  # gate sets that go on to longer strings
_SAME, _BEHIND = 1.0, 30.0  # in deviance: within the first, two are one optimum; beyond the second, dropped
_EARLY_STEPS = 40  # in an epoch whose result is only the next one's start
_TOLERANCE, _EARLY_TOLERANCE = 0.005, 0.02  # in deviance per parameter; a standard error's move costs 1
_NOISE = 0.01  # mixed in before each epoch, over the whole of its longest string


class GateModule(pl.LightningModule):
    """Improves some gate sets side by side, and drops the worse ones. It logs "train/deviance", per circuit.

    Attributes:
        name: the stage, such as "size-2/lengths".
        limits: the longest string of each epoch.
        steps: the most in an epoch.
        is_rough: whether even the last epoch may stop early.
        kept: the gate sets that are left, the best one first.
        done: the epochs that are finished.
        curve: what each of them logged.
    """

    def __init__(
        self,
        name: str,
        starts: Sequence[GateSet],
        circuits: Circuits,
        limits: Sequence[int],
        steps: int,
        is_rough: bool,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.name, self.circuits, self.limits, self.steps = name, circuits, limits, steps
        self.is_rough = is_rough
        self.kept, self.done = [Scored(start, np.inf) for start in starts], 0
        self.curve: list[dict[str, float]] = []

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader([0], generator=torch.Generator())  # type: ignore[arg-type]

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, batch: Any) -> None:
        limit = self.limits[self.done]
        circuits = self.circuits[self.circuits.lengths <= limit]
        parameters = free_parameters(len(circuits.gates), len(circuits.outcomes), self.kept[0].gateset.size)
        steps, tolerance = self.steps, _TOLERANCE * parameters
        if self.is_rough or len(circuits) < len(self.circuits):
            steps, tolerance = min(steps, _EARLY_STEPS), _EARLY_TOLERANCE * parameters
        starts = (each.gateset.mixed(_NOISE / max(limit, 1), _NOISE / 10) for each in self.kept)
        self.kept = _leading([improve(start, circuits, steps, tolerance) for start in starts])
        self.done += 1
        deviance = float(self.kept[0].deviance) / len(circuits)
        self.curve.append({"train/deviance": deviance, "train/longest": float(limit)})
        self.log_dict(self.curve[-1], batch_size=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["done"], checkpoint["curve"] = self.done, self.curve
        checkpoint["kept"] = [
            ([torch.tensor(part.factor) for part in gateset.parts], float(deviance), converged)
            for gateset, deviance, converged in self.kept
        ]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        kept = [
            Scored(GateSet.of_factors(*(factor.numpy() for factor in factors)), deviance, converged)
            for factors, deviance, converged in checkpoint["kept"]
        ]
        self.kept, self.done, self.curve = kept, checkpoint["done"], checkpoint["curve"]


def _leading(found: Sequence[Scored]) -> list[Scored]:
    """The best few distinct optima."""
    best, *others = sorted(found, key=lambda each: each.deviance)
    kept = [best]
    for each in others:
        if kept[-1].deviance + _SAME < each.deviance < best.deviance + _BEHIND:
            kept.append(each)
    return kept[:_KEPT]


def _show(runner: Runner, module: GateModule, figures: dict[str, float]) -> None:
    """At the end of the run of the module's size."""
    if runner.board is not None:
        run = module.name.partition("/")[0]
        runner.board.add(run, runner.board.length(run), figures)


class _Watcher(pl.Callback):
    """Shows the progress, ends the stage, and saves it at intervals and at its end."""

    def __init__(self, runner: Runner, path: Path | None) -> None:
        self.runner, self.path, self.saved = runner, path, time.monotonic()

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        _show(self.runner, module, module.curve[-1])
        share = module.done / len(module.limits)
        self.runner.progress.show(f"up to {module.limits[module.done - 1]:,} gates", share)
        trainer.should_stop |= share >= 1
        if self.path is not None and (share >= 1 or time.monotonic() - self.saved > _SAVE_EVERY):
            trainer.save_checkpoint(str(self.path), weights_only=True)
            self.saved = time.monotonic()


def train(runner: Runner, module: GateModule) -> list[Scored]:
    """Run the stage, or what its checkpoint in the run's folder leaves of it."""
    saved, path = f"checkpoints/steps/{module.name}.ckpt", None
    if runner.folder is not None:
        Ledger(runner.folder).enter(saved)
        path = runner.folder / saved
    if path is not None and path.exists():
        try:
            module.on_load_checkpoint(checkpoints.load(path))
        except Exception as error:  # torch raises many kinds
            runner.observers.tell(
                f"{path} can't be resumed: {checkpoints.fault(error)}. Its stage is redone."
            )
    for figures in module.curve:
        _show(runner, module, figures)
    if module.done < len(module.limits):
        with runner.progress.part(_SHARE, f"dimension {module.kept[0].gateset.size}"):
            runner.train(module, [_Watcher(runner, path), *runner.observers.callbacks], [])
    return module.kept
