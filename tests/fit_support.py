"""The parts of a fit, for tests of the search and the selection."""

import lightning.pytorch as pl
import torch

from qsclearn.fitting.preparation import prepare
from qsclearn.fitting.settings import Settings
from qsclearn.training.runner import Observers, Runner


def fitter_for(record, *callbacks, **settings):
    runner = Runner(torch.device("cpu"), 1, None, Observers(callbacks, progress=False))
    return prepare(record, Settings.of(settings)).fitter(runner, 0)


class Steps(pl.Callback):
    """The stage and the loss of every step."""

    def __init__(self):
        self.rows = []

    def on_train_batch_end(self, trainer, module, *_):
        self.rows.append((module.name, module.loss.min().item()))

    @property
    def stages(self):
        return list(dict.fromkeys(name for name, _ in self.rows))


def link_fitters(record, folder=None, **settings):
    """The fitter at each delay. It takes few steps, since least squares starts near the optimum."""
    runner = Runner(torch.device("cpu"), 1, folder, Observers(progress=False))
    prepared = prepare(record, Settings.of({"max_steps": 20} | settings))
    return lambda delay: prepared.fitter(runner, delay)
