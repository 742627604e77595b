"""The one Lightning Trainer of a fit, which runs its stages in turn and keeps their checkpoints."""

import copy
import signal
import sys
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ProgressBar
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.utilities import rank_zero_only

from qsclearn.errors import InputError
from qsclearn.training import checkpoints, distributed
from qsclearn.training.board import Board, Entry, StageLogger
from qsclearn.training.data import PartsDataModule
from qsclearn.training.leader import Leader
from qsclearn.training.ledger import Ledger
from qsclearn.training.module import ChannelModule
from qsclearn.training.placing import place_of
from qsclearn.training.progress import Progress
from qsclearn.training.schedule import Schedule

_SAVE_EVERY = 20.0  # seconds: the most that a kill loses, beside the epoch that it interrupts
_LEFT_OUT = "qsclearn_left_out"  # the key of a checkpoint that names the callbacks whose state it lacks
_LOGGED = "qsclearn_logged"  # and of what its stage has logged, which a resumed fit writes again


@dataclass(frozen=True)
class Observers:
    """Who watches a fit: the user's callbacks and loggers, and whether there is a progress bar.

    With `progress` or `at_terminal`, a fit that is stopped prints its best model. `settings` are
    those of the fit, for TensorBoard.
    """

    callbacks: Sequence[pl.Callback] = ()
    loggers: Sequence[Logger] = ()
    progress: bool = True
    at_terminal: bool = False
    settings: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, callbacks: Any, logger: Any, progress: bool) -> "Observers":
        return cls(_listed("callbacks", callbacks, pl.Callback), _listed("logger", logger, Logger), progress)

    def log(self, figures: Mapping[str, float], step: int | None = None) -> None:
        """Give final figures to the user's loggers."""
        for logger in self.loggers:
            logger.log_metrics(dict(figures), step)
            logger.finalize("success")

    def tell(self, text: str) -> None:
        """Say at once what a user would not expect of the run's files."""
        if self.at_terminal:
            print(f"qsclearn: {text}", file=sys.stderr)
        else:
            warnings.warn(text, stacklevel=2)


def _listed(name: str, given: Any, kind: type) -> list[Any]:
    items = [] if given is None or given is False else list(given) if isinstance(given, Sequence) else [given]
    for item in items:
        if not isinstance(item, kind):
            raise InputError(
                f"{name} must be a lightning.pytorch {kind.__name__}, or a list of them; got {item!r}."
            )
    return items


class _Trainer(pl.Trainer):
    """A Trainer without two habits that Lightning has no setting for."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        signals: Any = self._signal_connector
        restorer: Any = self._checkpoint_connector
        # Its handler of SIGTERM starts a broadcast that the other processes don't expect.
        signals.register_signal_handlers = lambda: None
        # Given no checkpoint, it looks for one: under SLURM, any hpc_ckpt_*.ckpt in the working folder.
        restorer._select_ckpt_path = lambda _, path, **__: path  # noqa: SLF001


class _Resumable(Checkpoint):
    """Shows a stage's progress, has it validated, and saves it at milestones, at intervals and at its end."""

    schedule: Schedule
    path: Path | None
    logged: list[Entry]
    validate_every = 1  # epochs

    def __init__(self, progress: Progress) -> None:
        self.progress, self.saved = progress, time.monotonic()
        self.is_saving = False  # a user's own checkpoints pass through the same hook

    def _save(self, trainer: pl.Trainer) -> None:
        if self.path is not None:
            self.is_saving = True
            trainer.save_checkpoint(str(self.path), weights_only=False)
            self.is_saving = False
        self.saved = time.monotonic()

    def _pending(self, trainer: pl.Trainer) -> list[Entry]:
        """An epoch's average reaches the loggers only after that epoch's checkpoint."""
        trained = {tag: float(value) for tag, value in trainer.callback_metrics.items() if "train/" in tag}
        if not self.logged or not trained or trained.keys() <= self.logged[-1][2].keys():
            return []
        step, when, _ = self.logged[-1]
        return [(step, when, trained)]

    def on_save_checkpoint(self, trainer: pl.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        """Leave out a callback's state that would keep the whole checkpoint from loading."""
        if not self.is_saving:
            return
        checkpoint[_LOGGED] = [*self.logged, *self._pending(trainer)]
        states = checkpoint["callbacks"]
        others = [key for key in states if key != self.schedule.state_key]
        checkpoint[_LEFT_OUT] = [key for key in others if not checkpoints.would_load(states[key])]
        for key in checkpoint[_LEFT_OUT]:
            del states[key]

    def on_train_epoch_start(self, trainer: pl.Trainer, module: Any) -> None:
        """Counts from the stage's first epoch, where the Trainer would count through all stages."""
        is_due = module.epochs_done % self.validate_every == 0
        trainer.check_val_every_n_epoch = 1 if is_due else sys.maxsize

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        self.progress.show(*self.schedule.progress)
        due = self.schedule.at_milestone or time.monotonic() - self.saved > _SAVE_EVERY
        if self.path is not None and trainer.strategy.broadcast(due and not trainer.should_stop):
            self._save(trainer)

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._save(trainer)


class Runner:
    """Runs named stages, each a deterministic `Trainer.fit`. With a `folder`, none is done twice.

    Attributes:
        latest: the module, the data and the schedule of the last stage that has begun, or None.
    """

    def __init__(
        self,
        device: torch.device,
        devices: int,
        folder: Path | None,
        observers: Observers,
        board: Board | None = None,
    ) -> None:
        self.device, self.folder, self.observers, self.board = device, folder, observers, board
        self.progress = Progress(observers.progress)
        self.resumable, self.leader = _Resumable(self.progress), Leader(self.progress)
        self.latest: tuple[ChannelModule, PartsDataModule, Schedule] | None = None
        # The stages train different models, so the best figure of one says nothing of the next.
        stoppers = [callback for callback in observers.callbacks if isinstance(callback, EarlyStopping)]
        self.stoppers = [(stopper, copy.deepcopy(stopper.state_dict())) for stopper in stoppers]
        for logger in observers.loggers:
            if isinstance(logger, TensorBoardLogger):  # Lightning writes hparams.yaml once, at the start
                logger.hparams = {**observers.settings, **logger.hparams}
        several = distributed.world() > 1
        self.trainer: Any = _Trainer(
            accelerator=device.type,
            devices=devices,
            num_nodes=distributed.world() // devices,
            strategy="ddp" if several else "auto",
            plugins=[
                checkpoints.CheckpointIO(),
                TorchElasticEnvironment() if several else LightningEnvironment(),
            ],
            logger=False,
            callbacks=[*observers.callbacks, self.resumable],
            max_epochs=-1,
            num_sanity_val_steps=0,
            log_every_n_steps=1,
            enable_progress_bar=any(isinstance(callback, ProgressBar) for callback in observers.callbacks),
            enable_model_summary=False,
            enable_autolog_hparams=False,  # some loggers refuse a second value for a key
            inference_mode=False,
        )
        self.callbacks = list(self.trainer.callbacks)  # type: ignore[attr-defined]
        self.guessed_rank = _set_logging_rank(distributed.rank())

    def close(self) -> None:
        _set_logging_rank(self.guessed_rank)
        self.progress.close()

    def run(self, name: str, module: ChannelModule, data: PartsDataModule, schedule: Schedule) -> None:
        """Train until `schedule` says stop. The outcome is in its state, and in `module.channel`."""
        path = None if self.folder is None else self.folder / "checkpoints" / "steps" / f"{name}.ckpt"
        self._enter(f"checkpoints/steps/{name}.ckpt")
        saved, logged = self._saved_state(path, schedule)
        saved, own = distributed.agreed(saved), []
        if self.board is not None:
            own.append(StageLogger(self.board, *place_of(name), competes=data.is_whole, earlier=logged))
        is_done = saved is not None and saved["finished"]
        if is_done:
            schedule.load_state_dict(saved)
        else:
            module.name, self.resumable.schedule, self.resumable.path = name, schedule, path
            self.resumable.logged = own[0].entries if own else []
            self.latest = module, data, schedule
            with self.progress.part(schedule.share, module.channel.family.describe(module.channel.size)):
                self._fit(module, data, schedule, own, None if saved is None else path)
        module.channel.load_state_dict(schedule.state["weights"])
        if is_done and own:
            own[0].draw(module.channel)
        module.channel.to(self.device)  # Lightning leaves it on the CPU

    def _saved_state(self, path: Path | None, schedule: Schedule) -> tuple[Any, list[Entry]]:
        """The schedule's state, or None, and what the stage has logged."""
        if path is None or distributed.rank() > 0 or not path.exists():
            return None, []
        try:
            checkpoint = checkpoints.load(path)
            state = checkpoint["callbacks"][schedule.state_key]
        except Exception as error:  # torch raises many kinds
            self.observers.tell(f"{path} can't be resumed: {checkpoints.fault(error)}. Its stage is redone.")
            return None, []
        if not state["finished"]:
            for key in checkpoint.get(_LEFT_OUT, ()):
                self.observers.tell(
                    f"The callback {key} resumes without its state, which holds objects that torch doesn't "
                    "load safely. torch.serialization.add_safe_globals allows their classes."
                )
        return state, checkpoint.get(_LOGGED, [])

    def _enter(self, *names: str) -> None:
        if self.folder is not None and distributed.rank() == 0:
            Ledger(self.folder).enter(*names)

    def _fit(
        self,
        module: ChannelModule,
        data: PartsDataModule,
        schedule: Schedule,
        own: Sequence[Logger],
        path: Path | None,
    ) -> None:
        watched = self.observers.callbacks or self.observers.loggers  # they expect figures for every epoch
        self.resumable.validate_every = 1 if watched else schedule.validate_every
        module.is_watched = bool(watched) or distributed.world() > 1
        for stopper, state in self.stoppers:
            stopper.load_state_dict(copy.deepcopy(state))
        # The schedule goes first, so that the others see what it keeps.
        self.train(module, [schedule, *self.callbacks], own, datamodule=data, ckpt_path=path)

    def train(
        self, module: pl.LightningModule, callbacks: list[pl.Callback], own: Sequence[Logger], **options: Any
    ) -> None:
        """One `Trainer.fit` with these callbacks and options, and the `own` loggers beside the user's."""
        trainer, handler = self.trainer, signal.getsignal(signal.SIGINT)
        trainer.loggers, trainer.callbacks = [*self.observers.loggers, *own], callbacks
        trainer.should_stop = False
        try:
            trainer.fit(module, **options)
        except SystemExit as stop:
            if stop.code == 1 and isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None  # Lightning turns Ctrl-C into an exit
            raise
        finally:
            if signal.getsignal(signal.SIGINT) is not handler:  # and leaves the next one ignored
                signal.signal(signal.SIGINT, handler)

    def save(self, name: str, module: ChannelModule) -> None:
        """Write the module's weights to the checkpoints' folder, if there is one."""
        if self.folder is not None:
            self._enter(f"checkpoints/{name}")
            self.trainer.strategy.connect(module)
            self.trainer.save_checkpoint(str(self.folder / "checkpoints" / name), weights_only=True)


def _set_logging_rank(rank: int) -> int:
    """Gives the earlier one, which Lightning guessed from variables such as SLURM_PROCID. Only 0 logs."""
    gate: Any = rank_zero_only
    earlier, gate.rank = gate.rank, rank
    return earlier
