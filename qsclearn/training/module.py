"""The LightningModule: one channel, one objective, one optimiser."""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from qsclearn.channels import loading
from qsclearn.channels.base import Channel, require_law
from qsclearn.channels.distribution import Distribution
from qsclearn.errors import InputError, InvalidChannel
from qsclearn.pickles import Upgradable
from qsclearn.rates import bounds, terms
from qsclearn.training import distributed
from qsclearn.training.board import StageLogger
from qsclearn.training.data import Batch, PartsDataModule
from qsclearn.training.lbfgs import LBFGS
from qsclearn.training.objectives import BASELINES, OBJECTIVES, OPTIMIZERS, TAGS
from qsclearn.training.pictures import picture_of
from qsclearn.training.replay import Replay

_LEARNING_RATES = {"adam": 0.02, "projected-gradient": 0.1}
_SHRINK, _GROW = 0.5, 1.02  # of projected gradient descent's step, after the loss rises or falls
_METADATA = "metadata"  # a key of the state_dict


def loss_of(model: Distribution, batch: Batch, objective: str) -> Tensor:
    """This process's part of minus the objective, in bits per use."""
    return -terms.total(model, batch.symbols, objective, batch.law.source) / batch.uses


def _receive_metadata(module: "ChannelModule", state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    if (text := state.pop(prefix + _METADATA, None)) is not None:
        module.channel.metadata = module.channel.metadata.updated(bytes(text.tolist()).decode())


class ChannelModule(Upgradable, pl.LightningModule):
    """Trains a channel A in place, on the batches of a `RecordDataModule`.

    Figures are logged in bits per use, as "train/lower_bound", "validation/log_likelihood" and so on. The
    initial state is learned from shots only: one long record would show it once.

    Args:
        channel: the model. It stays reachable as `channel`, also after `load_from_checkpoint`.
        objective: what is maximised, divided by the number of uses. "lower-bound" is
            log2 A(y | x) - log2 (QA)(y), "likelihood" is its first term, and "output" its second.
        optimizer: "lbfgs" (ten evaluations a step, on the full batch), "adam", or one of the paper's
            baselines, "projected-gradient" (its Algorithm 3) and "em".
        learning_rate: of "adam" (by default 0.02) or "projected-gradient" (0.1).

    Attributes:
        name: under `fit`, the model and the stage, such as "quantum-2/search".
    """

    name = ""
    picture_every: int | None = 10  # epochs
    # Whether a user's callback or logger, or another process, follows the training. If none does, a fit
    # spares what takes longer than a small model's gradient: Lightning's hooks on the later evaluations of
    # an L-BFGS step, and its averaging of logged figures.
    is_watched = True
    _replay: Replay | None = None

    def __init__(
        self,
        channel: Channel | dict[str, Any],
        *,
        objective: str = "lower-bound",
        optimizer: str = "lbfgs",
        learning_rate: float | None = None,
    ) -> None:
        super().__init__()
        self.channel = loading.build(channel) if isinstance(channel, dict) else channel
        for name, value, allowed in (
            ("objective", objective, OBJECTIVES),
            ("optimizer", optimizer, OPTIMIZERS),
        ):
            if value not in allowed:
                raise InputError(f"{name} must be one of {', '.join(allowed)}; got {value!r}.")
        self.channel.check_optimizer(optimizer)
        if objective != "lower-bound":
            require_law(self.channel, f"can't be trained for the objective {objective!r}")
        if optimizer == "em" and objective == "lower-bound":
            raise InputError("EM trains a FiniteStateChannel, for the objective 'likelihood' or 'output'.")
        self.objective, self.method = objective, optimizer
        self.learning_rate = float(learning_rate or _LEARNING_RATES.get(optimizer, 1.0))
        self.automatic_optimization = optimizer not in BASELINES
        self.save_hyperparameters(
            {
                "channel": self.channel.blueprint(),
                "objective": objective,
                "optimizer": optimizer,
                "learning_rate": self.learning_rate,
            }
        )
        self.learn_start = True
        self.epochs_done = 0  # by this module; a fit's Trainer counts those of all its stages
        # In float64, which Lightning's logged copies are not.
        self.loss, self.validation_figures = torch.tensor(math.inf), dict[str, float]()
        self._step = self.learning_rate  # of projected gradient descent
        self._sends_metadata = False
        self.register_load_state_dict_pre_hook(_receive_metadata)

    def setup(self, stage: str) -> None:
        if (precision := self.trainer.precision) in ("16-true", "bf16-true"):
            raise InputError(
                f"precision={precision!r} would round the channel, which computes in float64. Leave it out."
            )
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        if stage == "fit" and self.method == "lbfgs" and scaler is not None:
            raise InputError(
                f"precision={precision!r} scales the gradients, which L-BFGS can't follow. Leave it out: the "
                "channel computes in float64 anyway."
            )
        data = getattr(self.trainer, "datamodule", None)
        if stage != "fit" or not isinstance(data, PartsDataModule):
            return
        if self.objective == "lower-bound" and data.law.refusal:
            raise InputError(f"{data.law.refusal} Train with objective='likelihood' instead.")
        if self.method != "adam" and data.batch_size is not None:
            raise InputError(
                f"The optimizer {self.method!r} needs the full batch: leave batch_size out, or use 'adam'."
            )
        if self.method in BASELINES and self.trainer.world_size > 1:
            raise InputError("The baselines run on one device only.")
        data.attach(self.channel, tuned=self.objective != "likelihood")
        self.learn_start = data.parts.train.is_shots
        self._sends_metadata = self.trainer.strategy.launcher is not None

    def state_dict(self, *arguments: Any, **options: Any) -> Any:
        """Under "ddp_fork" and "ddp_spawn", this is all that returns to the user's process."""
        state = super().state_dict(*arguments, **options)
        if self._sends_metadata:
            text = bytearray(self.channel.metadata.to_json().encode())
            state[options.get("prefix", "") + _METADATA] = torch.frombuffer(text, dtype=torch.uint8)
        return state

    def configure_optimizers(self) -> Any:
        parameters = self.channel.trained_parameters(self.learn_start)
        if self.method == "lbfgs":
            return LBFGS(parameters)
        return torch.optim.Adam(parameters, self.learning_rate)  # the baselines leave it unused

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # the engine keeps its own copy of the symbols on each device

    def _over_processes(self, own: Tensor) -> Tensor:
        """The loss of all processes, on which the line search must agree. DDP will average its gradient."""
        self.loss = distributed.summed(own)
        return own if distributed.world() == 1 else self.loss + distributed.world() * (own - own.detach())

    def _own_loss(self, batch: Batch) -> Tensor:
        """This process's part of the loss, which is minus the objective."""
        return loss_of(self.channel.distribution(), batch, self.objective)

    def _differentiable(self, batch: Batch, *settings: Hashable) -> Tensor:
        """The sum of `_own_loss` over all processes. `settings` are what else that depends on."""
        if self._replay is None:
            return self._over_processes(self._own_loss(batch)).sum()
        settings += batch, self.objective, getattr(self.channel, "constraint", None)
        losses, total = self._replay(self, partial(self._own_loss, batch), settings)
        self.loss = losses.detach()
        return total

    def on_train_start(self) -> None:
        # A replay runs no Python, which a user's own class may need at every step.
        is_ours = all(type(part).__module__.startswith("qsclearn.") for part in self.channel.modules())
        self._replay = (
            Replay() if is_ours and self.device.type != "cpu" and distributed.world() == 1 else None
        )

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        loss = partial(loss_of, batch=batch, objective=self.objective)
        if self.method == "em":
            self.loss = self.channel.em_step(loss, learn_start=self.learn_start)
        elif self.method == "projected-gradient":
            before, self.loss = self.loss, self.channel.projected_step(loss, self._step)
            self._step *= _SHRINK if self.loss > before else _GROW
        else:
            try:
                return self._differentiable(batch)
            except InvalidChannel:
                if self.method != "lbfgs":
                    raise
                # A user's parameter has left its range. The line search steps back from an infinite loss.
                return self._over_processes(
                    math.inf + 0 * parameters_to_vector(self.parameters()).sum().double()
                )
        return self.loss

    def _evaluate(self, optimizer: LBFGS, batch: Batch, point: Tensor) -> tuple[Tensor, Tensor]:
        def closure() -> Tensor:
            for parameter in optimizer.param_groups[0]["params"]:
                parameter.grad = None
            (loss := self.training_step(batch, 0)).backward()
            return loss

        return optimizer.through(closure, point)

    def on_train_batch_start(self, batch: Batch, batch_index: int) -> None:
        if isinstance(optimizer := self.trainer.optimizers[0], LBFGS) and not self.is_watched:
            optimizer.evaluate = partial(self._evaluate, optimizer, batch)

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_index: int) -> None:
        if isinstance(optimizer := self.trainer.optimizers[0], LBFGS):
            optimizer.evaluate = None
            # The last evaluation may have been rejected. Lightning divides the loss that the optimiser sees.
            self.loss = optimizer.memory["loss"].min() * self.trainer.accumulate_grad_batches
        self._report({f"train/{TAGS[self.objective]}": -self.loss}, batch)

    def _report(self, figures: dict[str, Any], batch: Batch) -> None:
        if self.is_watched or self.method not in ("lbfgs", "newton"):
            several = distributed.world() > 1
            self.log_dict(figures, on_step=False, on_epoch=True, batch_size=batch.uses, sync_dist=several)
            return
        for logger in self.loggers:  # an epoch is one step
            logger.log_metrics({tag: float(value) for tag, value in figures.items()}, self.global_step - 1)

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        model = self.channel.distribution()
        likelihood = -float(loss_of(model, batch, "likelihood"))
        figures = {"likelihood": likelihood} if self.channel.is_law else {}
        if self.objective == "output" or not batch.law.refusal:
            output = -float(loss_of(model, batch, "output"))
            if self.objective == "output":
                figures["output"] = output
            if not batch.law.refusal:
                figures["lower-bound"] = likelihood - (output if math.isfinite(output) else 0)
        self.validation_figures = figures
        tagged = {f"validation/{TAGS[objective]}": value for objective, value in figures.items()}
        self._report({**tagged, "weights/constraint_residual": self.channel.constraint_residual()}, batch)

    def test_step(self, batch: Batch, batch_index: int) -> None:
        figures = {}
        if self.channel.is_law:
            figures["test/log_likelihood"] = -float(loss_of(self.channel.distribution(), batch, "likelihood"))
        found = bounds.bound(self.channel, batch.symbols, batch.law, batch.earlier)
        if (bound := found.estimate) is not None:
            figures |= {"test/lower_bound": bound.value, "test/lower_bound_stderr": bound.stderr}
        for warning in found.warnings:
            pl.utilities.rank_zero_warn(warning)
        self._report(figures, batch)

    def on_train_epoch_end(self) -> None:
        if self.picture_every and self.epochs_done % self.picture_every == 0:
            self._draw()
        self.epochs_done += 1

    def on_train_end(self) -> None:
        self._replay = None
        self._draw()

    def _draw(self) -> None:
        for logger in self.loggers:
            if isinstance(logger, StageLogger):
                logger.draw(self.channel)
            elif isinstance(logger, pl.loggers.TensorBoardLogger):
                for tag, picture in picture_of(self.channel).items():
                    logger.experiment.add_image(tag, picture, self.current_epoch, dataformats="HWC")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"].pop(_METADATA, None)
        plan = self.channel.blueprint() | {"meta": self.channel.metadata.to_json()}
        checkpoint["hyper_parameters"] = {**self.hparams, "channel": plan}
        checkpoint["qsclearn"] = {
            "format_version": 1,
            "step": self._step,
            "loss": float(self.loss),
            "epochs": self.epochs_done,
        }
        if (portable := self.channel.portable_state()) is not None:
            checkpoint["qsclearn"]["own_state"] = dict(checkpoint["state_dict"])
            others = {
                key: value
                for key, value in checkpoint["state_dict"].items()
                if not key.startswith("channel.")
            }
            checkpoint["state_dict"] = others | {f"channel.{key}": value for key, value in portable.items()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = checkpoint["qsclearn"]
        self._step, self.loss = own["step"], torch.tensor(own["loss"], dtype=torch.float64)
        if "own_state" in own and self.channel.portable_state() is not None:
            checkpoint["state_dict"] = own["own_state"]
        self.epochs_done = own.get("epochs", checkpoint.get("epoch", 0))
