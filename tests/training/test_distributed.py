"""Two real CPU processes on loopback."""

from functools import partial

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
    settings = {"model": "quantum", "size": 2, "starts": 4, "constraint": "normalize", "optimizer": optimizer}
    two = qsclearn.fit(record, devices=2, accelerator="cpu", out=tmp_path / "run", progress=False, **settings)
    one = qsclearn.fit(record, progress=False, **settings)
    assert two.lower_bound.value == pytest.approx(one.lower_bound.value, abs=5e-4)
    assert torch.allclose(qsclearn.load(tmp_path / "run" / "model.npz").choi(), two.channel.choi())
    assert distributed.world() == 1
