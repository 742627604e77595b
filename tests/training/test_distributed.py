"""Two real CPU processes on loopback."""

from functools import partial

import lightning.pytorch as pl
import pytest
import torch
from ddp_job import loss_and_gradient

import qsclearn
from qsclearn.training import distributed

TRUTH = qsclearn.example("quantum-gilbert-elliott", alpha=0.4)


def test_two_processes_give_the_loss_and_gradient_of_one():
    records = qsclearn.simulate(TRUTH, 10_001, seed=0), qsclearn.simulate(TRUTH, 13, shots=777, seed=0)
    shared = distributed.run(partial(loss_and_gradient, records, 2), "cpu", 2)
    for two, one in zip(shared, loss_and_gradient(records, 1), strict=True):
        torch.testing.assert_close(two, one, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
def test_two_processes_fit_as_well_as_one(tmp_path, optimizer):
    record = qsclearn.simulate(TRUTH, 20_000, seed=0)
    settings = {"model": "quantum", "size": 2, "starts": 4, "max_steps": 60, "optimizer": optimizer}
    two = qsclearn.fit(record, devices=2, accelerator="cpu", out=tmp_path / "run", progress=False, **settings)
    one = qsclearn.fit(record, progress=False, **settings)
    assert two.lower_bound.value == pytest.approx(one.lower_bound.value, abs=5e-4)
    assert torch.allclose(qsclearn.load(tmp_path / "run" / "model.npz").choi(), two.channel.choi())
    assert distributed.world() == 1


def test_callbacks_from_a_notebook_reach_every_process(tmp_path):
    class Sign(pl.Callback):
        def on_train_end(self, trainer, module):
            (tmp_path / f"rank{trainer.global_rank}").write_text(repr(module.channel.point().tolist()))

    record, keep = qsclearn.simulate(TRUTH, 5000, seed=0), pl.callbacks.ModelCheckpoint(tmp_path / "kept")
    qsclearn.fit(
        record, size=2, model="classical", starts=2, devices=2, callbacks=[Sign(), keep], progress=False
    )
    assert (tmp_path / "rank0").read_text() == (tmp_path / "rank1").read_text()
    assert qsclearn.ChannelModule.load_from_checkpoint(keep.best_model_path).channel.size == 2
