"""One stage of a fit: a Lightning loop that stops when validation does, and keeps its best weights."""

import math
import signal
import time
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO

from qsclearn.channels.base import Channel
from qsclearn.fitting.job import Job
from qsclearn.fitting.runfolder import store
from qsclearn.fitting.settings import BASELINES
from qsclearn.training import distributed, lbfgs
from qsclearn.training.module import TAGS, ChannelModule

_PATIENCE = 6  # epochs without a better validation figure
_SAVE_EVERY = 20.0  # seconds


class _AtomicIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        store(checkpoint, path)


def _weights(channel: Channel) -> dict[str, torch.Tensor]:
    return {key: value.detach().to("cpu", copy=True) for key, value in channel.state_dict().items()}


class _Watch(pl.Callback):
    """Keeps the weights that validate best, records the curves, and decides when the stage is over."""

    def __init__(self, job: Job, task: str, steps: int, last: Path | None) -> None:
        self.job, self.task, self.steps, self.last = job, task, steps, last
        self.saved, self.state = (
            time.monotonic(),
            dict[str, Any](curve=[], best=-math.inf, waited=0, cuts=0, converged=False),
        )

    def state_dict(self) -> dict[str, Any]:
        return self.state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.state = state_dict

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        if (trainer.current_epoch + 1) % (trainer.check_val_every_n_epoch or 1):
            return
        state, curve = self.state, self.state["curve"]
        train, value = distributed.agreed(
            (
                float(trainer.callback_metrics[f"train/{TAGS[module.objective]}"]),
                module._validation[module.objective],
            )
        )
        steps = (
            trainer.global_step * lbfgs.EPOCH
            if module.method == "lbfgs"
            else (trainer.current_epoch + 1) * trainer.num_training_batches
        )
        curve.append([float(steps), train, value])
        # Half a bit in the whole validation part is the least that counts as progress.
        gained = (value - state["mark"]) * self.job.data._parts.validation.uses > 0.5
        state["mark"], state["waited"] = (value, 0) if gained else (state["mark"], state["waited"] + 1)
        if value > state["best"]:
            state.update(best=value, weights=_weights(module.channel))
        self.job.monitor.show(self.task, steps / self.steps, value)
        state["converged"] = distributed.agreed(self._settled(trainer.optimizers[0], module))
        trainer.should_stop = state["converged"] or steps >= self.steps
        due = (
            self.last is not None and not trainer.should_stop and time.monotonic() - self.saved > _SAVE_EVERY
        )
        if distributed.agreed(due):
            trainer.save_checkpoint(str(self.last), weights_only=False)
            self.saved = time.monotonic()

    def _settled(self, optimizer: Any, module: ChannelModule) -> bool:
        state = self.state
        if module.method in BASELINES:  # they creep, so only the training figure can say that they are done
            return (
                len(state["curve"]) > 2
                and abs(state["curve"][-1][1] - state["curve"][-3][1]) < self.job.tolerance
            )
        if module.method == "lbfgs":
            return bool(lbfgs.progress(optimizer.memory) < self.job.tolerance) or state["waited"] >= _PATIENCE
        if state["waited"] >= _PATIENCE // 2:  # Adam's noise only dies down with its step
            state.update(waited=0, cuts=state["cuts"] + 1)
            optimizer.param_groups[0]["lr"] /= 3
        return bool(state["cuts"] > 3)


def _trainer(job: Job, name: str, callbacks: list[Any]) -> pl.Trainer:
    several = distributed.world() > 1
    return pl.Trainer(
        accelerator=job.device.type,
        devices=job.settings.devices,
        num_nodes=distributed.world() // job.settings.devices,
        strategy="ddp" if several else "auto",
        plugins=[_AtomicIO(), TorchElasticEnvironment() if several else LightningEnvironment()],
        logger=job.monitor.logger(name) or False,
        callbacks=callbacks,
        max_epochs=-1,
        check_val_every_n_epoch=1 if job.optimizer == "lbfgs" or job.data.batch_size else lbfgs.EPOCH,
        num_sanity_val_steps=0,
        log_every_n_steps=1,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        inference_mode=False,
    )


def _log_outcome(trainer: pl.Trainer, job: Job, module: ChannelModule, best: float) -> None:
    """A row in TensorBoard's table of hyperparameters."""
    shared = {
        "delay": module.channel.delay,
        "seed": job.settings.seed,
        "batch_size": job.data.batch_size or 0,
    }
    for logger in trainer.loggers:
        logger.log_hyperparams({**module.hparams, **shared}, {"validation/outcome": best})
        logger.finalize("success")


def train(
    job: Job, channel: Channel, objective: str, name: str, *, cautious: bool, steps: int | None = None
) -> dict[str, Any]:
    """Train `channel` in place. Gives `converged`, and a `curve` of (steps, training, validation).

    A `cautious` stage is undone unless it beats its start beyond the noise: the start is a finished fit.
    """

    def compute() -> dict[str, Any]:
        # Adam starts where the search ended, so its steps are gentler than from a random channel.
        rate = job.settings.learning_rate or (0.005 if job.optimizer == "adam" else None)
        module = ChannelModule(channel, objective=objective, optimizer=job.optimizer, learning_rate=rate)
        last = job.journal.path(f"{name}.last.ckpt")
        watch = _Watch(job, name.replace("/", ": "), steps or job.settings.max_steps, last)
        first, before = _weights(channel), job.validate(channel, objective)
        watch.state.update(dict.fromkeys(("best", "mark"), job.summary(before).value), weights=first)
        trainer, resumed = _trainer(job, name, [watch]), job.journal.recall(f"{name}.last.ckpt") is not None
        handler = signal.getsignal(signal.SIGINT)
        try:
            trainer.fit(module, datamodule=job.data, ckpt_path=last if resumed else None)
        except SystemExit:
            if trainer.interrupted and not trainer.received_sigterm:
                # Lightning turns Ctrl-C into an exit, and leaves the next one ignored.
                signal.signal(signal.SIGINT, handler)
                raise KeyboardInterrupt from None
            raise SystemExit(143) from None
        channel.load_state_dict(watch.state["weights"])
        if cautious and not job.beats(job.validate(channel, objective), before):
            channel.load_state_dict(first)
        if last is not None:
            _log_outcome(trainer, job, module, watch.state["best"])
            trainer.save_checkpoint(str(job.journal.path(f"{name}.ckpt")), weights_only=True)
            last.unlink(missing_ok=True)
        return {
            "weights": _weights(channel),
            "curve": watch.state["curve"],
            "converged": watch.state["converged"],
        }

    outcome = job.journal.once(name, compute)
    channel.load_state_dict(outcome["weights"])
    channel.to(job.device)  # Lightning leaves it on the CPU
    return outcome
