"""Gradients don't vanish in silence: a tensor that is detached warns, and a subclass's own law is used."""

import warnings

import lightning.pytorch as pl
import numpy as np
import oracles
import pytest
import torch
from torch.testing import assert_close

import qsclearn
from qsclearn import ChannelModule, FiniteStateChannel, InputError, QuantumStateChannel, RecordDataModule

CONSTRUCTORS = {
    "from_choi": lambda one: QuantumStateChannel.from_choi(one * torch.ones(1, 1, 1, 1)),
    "from_kraus": lambda one: QuantumStateChannel.from_kraus(one * torch.ones(1, 1, 1, 1, 1)),
    "nested lists": lambda one: QuantumStateChannel.from_kraus([[[one * torch.eye(2)]]]),
    "an initial state": lambda one: QuantumStateChannel.from_choi([[[[1]]]], [[one]]),
    "from_law": lambda one: FiniteStateChannel.from_law([[one, 1 - one]]),
    "MemoryChannel": lambda one: qsclearn.MemoryChannel(one * torch.eye(2), size=1),
    "Source": lambda one: qsclearn.Source(one * torch.tensor([0.5, 0.5])),
    "example": lambda one: qsclearn.example("binary-symmetric", p=one / 4),
    "sample": lambda one: qsclearn.example("ising").sample(one * torch.eye(2)[None]),
    "simulate": lambda one: qsclearn.simulate(qsclearn.example("ising"), inputs=one * torch.ones(3)),
    "shots": lambda one: qsclearn.Record(None, [one * torch.ones(2), torch.ones(3)]),
}


@pytest.mark.parametrize("name", CONSTRUCTORS)
def test_a_tensor_that_needs_a_gradient_warns_and_names_the_right_way(name):
    one = torch.ones((), dtype=torch.float64, requires_grad=True)
    with pytest.warns(UserWarning, match=r"no gradient will reach it.*log_prob") as caught:
        CONSTRUCTORS[name](one)
    assert {warning.filename for warning in caught} == {__file__}
    with warnings.catch_warnings(action="error"):
        CONSTRUCTORS[name](one.detach())
        with torch.no_grad():
            CONSTRUCTORS[name](one)


class NoisyQubit(QuantumStateChannel):
    """The channel of its factors, whose outputs are then flipped with a chance of its own."""

    def __init__(self):
        super().__init__(2, 2, 2, rank=1, seed=0)
        self.logit = torch.nn.Parameter(torch.tensor(-1.0, dtype=torch.float64))

    def choi(self):
        plain, chance = super().choi(), self.logit.sigmoid()
        return (1 - chance) * plain + chance * plain.flip(1)


class Flips(FiniteStateChannel):
    """It ignores its factors."""

    def __init__(self):
        super().__init__(2, 2, 1)
        self.logit = torch.nn.Parameter(torch.tensor(-1.0, dtype=torch.float64))

    def law(self):
        chance = self.logit.sigmoid()
        return torch.stack([1 - chance, chance, chance, 1 - chance]).view(2, 2, 1, 1)


@torch.no_grad()
def plain_copy(channel):
    if isinstance(channel, FiniteStateChannel):
        return FiniteStateChannel.from_law(channel.law(), channel.initial_state())
    return QuantumStateChannel.from_choi(channel.choi(), channel.initial_state())


@pytest.mark.parametrize("build", [NoisyQubit, Flips])
def test_an_overridden_law_is_the_one_that_is_evaluated_drawn_and_saved(build, tmp_path):
    channel, (x, y) = build(), torch.randint(2, (2, 3, 5))
    plain = plain_copy(channel)
    channel.save(tmp_path / "own.npz")
    for found in channel, qsclearn.load(tmp_path / "own.npz"):
        oracles.assert_same_law(found, lambda x, y: oracles.probability(plain, x, y), length=2)
    assert_close(channel.log_prob(x, y), plain.log_prob(x, y))
    assert np.array_equal(*(qsclearn.simulate(each, 200, seed=0).y for each in (channel, plain)))
    for value in channel.log_prob(x, y).sum(), channel.log_likelihood(qsclearn.Record(x, y)):
        assert torch.autograd.grad(value, channel.logit)[0] != 0


@pytest.mark.parametrize("build", [NoisyQubit, Flips])
def test_lightning_trains_its_own_parameters_and_checkpoints_its_law(build, here):
    record, channel = qsclearn.simulate(qsclearn.example("binary-symmetric", p=0.1), 2000, seed=0), build()
    with pytest.raises(InputError, match="would ignore the law"):
        ChannelModule(channel, objective="likelihood", optimizer="projected-gradient")
    trainer = pl.Trainer(max_epochs=2, accelerator="cpu", logger=False, enable_progress_bar=False)
    trainer.fit(ChannelModule(channel, objective="likelihood"), datamodule=RecordDataModule(record, channel))
    assert channel.logit < -1.2
    trainer.save_checkpoint("own.ckpt")
    stored = ChannelModule.load_from_checkpoint("own.ckpt", strict=False).channel
    assert_close(stored.log_likelihood(record), channel.log_likelihood(record))


def test_overriding_kraus_alone_warns():
    with pytest.warns(UserWarning, match=r"Mine.kraus\(\) won't change the channel's law"):

        class Mine(QuantumStateChannel):
            def kraus(self):
                return np.ones((1, 1, 1, 1, 1))
