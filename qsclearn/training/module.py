"""The LightningModule: one channel, one objective, one optimiser."""

import math
from functools import partial
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor

from qsclearn.channels import modelfile
from qsclearn.channels.base import Channel
from qsclearn.channels.classical import FiniteStateChannel
from qsclearn.channels.quantum import QuantumStateChannel
from qsclearn.channels.transfer import Transfer
from qsclearn.errors import InputError
from qsclearn.fitting.settings import BASELINES, OBJECTIVES, OPTIMIZERS
from qsclearn.rates import scoring, terms
from qsclearn.training import baselines, distributed
from qsclearn.training.data import Batch, RecordDataModule
from qsclearn.training.lbfgs import LBFGS
from qsclearn.training.pictures import mosaic

KINDS: dict[str, Any] = {"quantum": QuantumStateChannel, "classical": FiniteStateChannel}
TAGS = {"lower-bound": "lower_bound", "likelihood": "log_likelihood", "output": "output_log_likelihood"}
_RATES = {"adam": 0.02, "projected-gradient": 0.1}
_PICTURE_EVERY = 10  # epochs


def blueprint(channel: Channel) -> dict[str, Any]:
    """What a checkpoint needs, beside the weights, to build the channel again."""
    keys = ("kind", "inputs", "outputs", "size", "rank", "constraint")
    return {
        **{key: getattr(channel, key) for key in keys if hasattr(channel, key)},
        "meta": modelfile.describe(channel),
    }


def build(plan: dict[str, Any]) -> Channel:
    channel = KINDS[plan["kind"]](
        **{key: value for key, value in plan.items() if key not in ("kind", "meta")}, seed=0
    )
    modelfile.adopt(channel, plan["meta"])
    return channel


def loss_of(transfer: Transfer, batch: Batch, objective: str) -> Tensor:
    """This process's share of minus the objective, in bits per use."""
    return -terms.total(transfer, batch.symbols, objective, batch.law.source) / batch.uses


class ChannelModule(pl.LightningModule):
    """Trains `channel` in place, on the batches of a `RecordDataModule`.

    `objective` is "lower-bound", "likelihood" or "output". `optimizer` is "lbfgs" (ten evaluations a step,
    on the full batch), "adam", or one of the paper's baselines, "projected-gradient" and "em". Figures are
    logged in bits per use, as "train/lower_bound", "validation/log_likelihood" and so on. The initial state
    is learned from shots only: one long record would show it once.
    """

    def __init__(
        self,
        channel: Channel | dict[str, Any],
        *,
        objective: str = "lower-bound",
        optimizer: str = "lbfgs",
        learning_rate: float | None = None,
    ) -> None:
        super().__init__()
        self.channel = build(channel) if isinstance(channel, dict) else channel
        for name, value, allowed in (
            ("objective", objective, OBJECTIVES),
            ("optimizer", optimizer, OPTIMIZERS),
        ):
            if value not in allowed:
                raise InputError(f"{name} must be one of {', '.join(allowed)}; got {value!r}.")
        if optimizer == "em" and (self.channel.kind != "classical" or objective == "lower-bound"):
            raise InputError("EM trains a FiniteStateChannel, for the objective 'likelihood' or 'output'.")
        if (
            optimizer == "projected-gradient"
            and getattr(self.channel, "rank", math.inf) < self.channel.size**2
        ):
            raise InputError("Projected gradient descent needs a channel of full rank.")
        self.objective, self.method = objective, optimizer
        self.learning_rate = float(learning_rate or _RATES.get(optimizer, 1.0))
        self.automatic_optimization = optimizer not in BASELINES
        shown = {key: value for key, value in blueprint(self.channel).items() if key != "meta"}
        self.save_hyperparameters(
            {
                "channel": shown,
                "objective": objective,
                "optimizer": optimizer,
                "learning_rate": self.learning_rate,
            }
        )
        self._learn_start = True
        self._loss = torch.tensor(math.inf)
        self._step = self.learning_rate  # of projected gradient descent
        self._validation: dict[str, float] = {}

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if stage != "fit" or not isinstance(data, RecordDataModule):
            return
        if self.objective == "lower-bound" and data._law.refusal:
            raise InputError(f"{data._law.refusal} Train with objective='likelihood' instead.")
        if self.method != "adam" and data.batch_size is not None:
            raise InputError(
                f"The optimizer {self.method!r} needs the full batch: leave batch_size out, or use 'adam'."
            )
        if self.method in BASELINES and self.trainer.world_size > 1:
            raise InputError("The baselines run on one device only.")
        data._prepare(self.channel)
        self._learn_start = data._parts.train.is_shots

    def configure_optimizers(self) -> Any:
        parameters = list(self.channel.parameters()) if self._learn_start else [self.channel.factor]
        if self.method == "lbfgs":
            return LBFGS(parameters)
        return torch.optim.Adam(parameters, self.learning_rate)  # the baselines leave it unused

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # the engine keeps its own copy of the symbols on each device

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        loss = partial(loss_of, batch=batch, objective=self.objective)
        if self.method == "em":
            self._loss = baselines.em_step(self.channel, loss, learn_start=self._learn_start)
        elif self.method == "projected-gradient":
            before, self._loss = self._loss, baselines.projected_step(self.channel, loss, self._step)
            self._step *= 0.5 if self._loss > before else 1.02
        else:
            # DDP averages the gradients. The value is the sum, as the line search must agree everywhere.
            share = loss(self.channel._transfer())
            self._loss = distributed.summed(share)
            return self._loss + distributed.world() * (share - share.detach())
        return self._loss

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_index: int) -> None:
        if isinstance(optimizer := self.trainer.optimizers[0], LBFGS):
            self._loss = optimizer.memory["loss"][0]  # the last evaluation may have been rejected
        self._report({f"train/{TAGS[self.objective]}": -self._loss}, batch)

    def _report(self, figures: dict[str, Any], batch: Batch) -> None:
        self.log_dict(
            figures, on_step=False, on_epoch=True, batch_size=batch.uses, sync_dist=distributed.world() > 1
        )

    def _figures(self, batch: Batch, objectives: set[str]) -> dict[str, float]:
        transfer = self.channel._transfer()
        return {objective: -float(loss_of(transfer, batch, objective)) for objective in sorted(objectives)}

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        self._validation = self._figures(
            batch, {self.objective, "likelihood" if batch.law.refusal else "lower-bound", "likelihood"}
        )
        figures = {f"validation/{TAGS[objective]}": value for objective, value in self._validation.items()}
        self._report({**figures, "weights/constraint_residual": self.channel.constraint_residual()}, batch)

    def test_step(self, batch: Batch, batch_index: int) -> None:
        figures = {"test/log_likelihood": self._figures(batch, {"likelihood"})["likelihood"]}
        found, warnings = scoring.bound(self.channel, batch.symbols, batch.law, batch.earlier)
        if found is not None:
            figures |= {"test/lower_bound": found.value, "test/lower_bound_stderr": found.stderr}
        for warning in warnings:
            pl.utilities.rank_zero_warn(warning)
        self._report(figures, batch)

    def on_train_epoch_end(self) -> None:
        if self.current_epoch % _PICTURE_EVERY == 0:
            self._draw()

    def on_train_end(self) -> None:
        self._draw()

    def _draw(self) -> None:
        tag = "weights/choi_matrices" if self.channel.kind == "quantum" else "weights/transition_law"
        for logger in self.loggers:
            if isinstance(logger, pl.loggers.TensorBoardLogger):
                logger.experiment.add_image(tag, mosaic(self.channel), self.current_epoch, dataformats="HWC")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["hyper_parameters"] = {**self.hparams, "channel": blueprint(self.channel)}
        checkpoint["qsclearn"] = {"format_version": 1, "step": self._step, "loss": float(self._loss)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._step, self._loss = (
            checkpoint["qsclearn"]["step"],
            torch.tensor(checkpoint["qsclearn"]["loss"], dtype=torch.float64),
        )
