"""What each process runs in training/test_distributed.py. The others must be able to import it."""

import lightning.pytorch as pl
import torch
from lightning.pytorch.plugins.environments import TorchElasticEnvironment

import qsclearn
from qsclearn.fitting import pipeline
from qsclearn.fitting.preparation import prepare
from qsclearn.fitting.settings import Settings
from qsclearn.training.runner import Observers


def fit_with_adam(record, devices):
    settings = {"model": "quantum", "size": 2, "starts": 4, "max_steps": 60, "optimizer": "adam"}
    prepared = prepare(record, Settings.of(settings | {"accelerator": "cpu", "devices": devices}))
    return pipeline.run(prepared, None, Observers(progress=False))


def loss_and_gradient(records, devices):
    return [_one_step(record, batch_size, devices) for record in records for batch_size in (None, 3000)]


def _one_step(record, batch_size, devices):
    found = []

    class Spy(pl.Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            found.append(torch.cat([module.loss[None], module.channel.factor.grad.flatten()]))

    channel = qsclearn.QuantumStateChannel(2, 2, 2, seed=0)
    several = {"strategy": "ddp", "plugins": [TorchElasticEnvironment()]} if devices > 1 else {}
    silent = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = pl.Trainer(
        accelerator="cpu", devices=devices, max_steps=1, callbacks=[Spy()], **several, **silent
    )
    data = qsclearn.RecordDataModule(record, channel, batch_size=batch_size, burn_in=200)
    trainer.fit(qsclearn.ChannelModule(channel, optimizer="adam"), datamodule=data)
    return found[0]
