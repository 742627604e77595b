"""The LightningModule and LightningDataModule under a user's own Trainer."""

import lightning.pytorch as pl
import numpy as np
import pandas as pd
import pytest
import torch
from hmmlearn.hmm import CategoricalHMM
from oracles import invalidity

import qsclearn
from qsclearn import ChannelModule, FiniteStateChannel, QuantumStateChannel, Record, RecordDataModule
from qsclearn.rates.terms import total
from qsclearn.training.multistart import MultiStartModule

TRUTH = qsclearn.example("quantum-gilbert-elliott", alpha=0.4)
RECORD = qsclearn.simulate(TRUTH, 20_000, seed=0)


def trainer(epochs, **options):
    options = {"logger": False, "enable_checkpointing": False, "accelerator": "cpu", **options}
    return pl.Trainer(max_epochs=epochs, enable_progress_bar=False, enable_model_summary=False, **options)


@pytest.mark.parametrize(("optimizer", "epochs", "batch_size"), [("lbfgs", 15, None), ("adam", 60, 2000)])
def test_own_trainer_logger_and_checkpoint(here, optimizer, epochs, batch_size):
    record = Record(2 * RECORD.x - 1, np.array(["no", "yes"])[RECORD.y])
    channel = QuantumStateChannel(2, 2, 2, seed=0)
    module, data = (
        ChannelModule(channel, optimizer=optimizer),
        RecordDataModule(record, channel, batch_size=batch_size, burn_in=100),
    )
    own = trainer(epochs, logger=pl.loggers.CSVLogger("logs"), enable_checkpointing=True)
    own.fit(module, datamodule=data)
    (figures,) = own.test(module, datamodule=data, verbose=False)
    test = Record(RECORD.x[16_000:], RECORD.y[16_000:])
    assert figures["test/lower_bound"] == pytest.approx(
        qsclearn.score(TRUTH, test).lower_bound.value, abs=0.01
    )
    logged = pd.read_csv("logs/lightning_logs/version_0/metrics.csv")
    assert logged["weights/constraint_residual"].max() < 1e-12
    assert logged["train/lower_bound"].count() == logged["validation/lower_bound"].count() == epochs
    restored = ChannelModule.load_from_checkpoint(
        own.checkpoint_callback.best_model_path, weights_only=True
    ).channel
    assert torch.equal(restored.choi(), channel.choi()) and restored.output_labels == ("no", "yes")


def test_a_checkpoint_continues_lbfgs_exactly(here):
    def train(epochs, **options):
        channel, own = QuantumStateChannel(2, 2, 2, seed=0), trainer(epochs)
        own.fit(ChannelModule(channel), datamodule=RecordDataModule(RECORD, channel), **options)
        return own, channel.factor

    train(2)[0].save_checkpoint("half.ckpt")
    assert torch.equal(train(4, ckpt_path="half.ckpt")[1], train(4)[1])


@pytest.mark.parametrize("build", [QuantumStateChannel, FiniteStateChannel])
def test_projected_gradient_descent_climbs_and_stays_valid(build):
    channel = build(2, 2, 2, seed=0)
    before = channel.log_likelihood(RECORD).item()
    module = ChannelModule(channel, objective="likelihood", optimizer="projected-gradient", learning_rate=0.5)
    trainer(150).fit(module, datamodule=RecordDataModule(RECORD, channel))
    assert channel.log_likelihood(RECORD).item() > before + 0.2
    quantum = channel if channel.kind == "quantum" else channel.to_quantum()
    assert invalidity(quantum.choi().detach().numpy()) < 1e-10


def test_an_em_step_gives_hmmlearns_expected_counts():
    moves, emissions = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([[0.9, 0.1], [0.4, 0.6]])
    channel = FiniteStateChannel.from_law(np.einsum("sy,st->yts", emissions, moves)[None])
    record = Record(None, RECORD.x ^ RECORD.y)
    module = ChannelModule(channel, objective="likelihood", optimizer="em")
    trainer(1).fit(module, datamodule=RecordDataModule(record, channel))
    peer = CategoricalHMM(2, n_iter=1, init_params="")
    peer.startprob_, peer.transmat_, peer.emissionprob_ = np.array([0.5, 0.5]), moves, emissions
    peer.fit(record.y[:14_000, None].astype(int))
    law = channel.law().detach().numpy()[0]
    np.testing.assert_allclose(law.sum(0).T, peer.transmat_, atol=3e-4)
    np.testing.assert_allclose(law.sum(1).T, peer.emissionprob_, atol=3e-4)


def test_patterned_inputs_cannot_train_a_bound():
    channel, x = FiniteStateChannel(2, 2, 2), np.arange(1000) % 2
    with pytest.raises(qsclearn.InputError, match="periodic"):
        trainer(1).fit(ChannelModule(channel), datamodule=RecordDataModule(Record(x, x), channel))


@pytest.mark.parametrize("objective", ["lower-bound", "likelihood", "output"])
@pytest.mark.parametrize("build", [QuantumStateChannel, FiniteStateChannel])
def test_every_objectives_gradient_matches_finite_differences(build, objective):
    channel, source = build(2, 2, 2, seed=1), qsclearn.Source([[0.7, 0.3], [0.4, 0.6]])
    symbols = channel.metadata.coding.encode(Record([[0, 1, 1, 0], [1]], [[1, None, 0, 0], [1]]))
    assert torch.autograd.gradcheck(
        lambda *factors: total(channel._assemble(*factors), symbols, objective, source),
        [part.detach().clone().requires_grad_() for part in channel._factors()],
    )


@pytest.mark.parametrize("starts", [None, 3])
@pytest.mark.parametrize("build", [QuantumStateChannel, FiniteStateChannel])
def test_a_whole_training_step_stays_on_the_device(build, starts):
    """A meta tensor has no values: reading one back, or mixing it with a CPU tensor, raises."""
    channel = build(2, 2, 2, seed=0)
    batch = RecordDataModule(RECORD, channel).train_dataloader().batch
    module = ChannelModule(channel) if starts is None else MultiStartModule(channel, "lower-bound", starts)
    optimizer = module.to("meta").configure_optimizers()

    def closure():
        optimizer.zero_grad()
        loss = module.training_step(batch, 0)
        loss.backward()
        return loss

    optimizer.param_groups[0]["evaluations"] = 1
    assert optimizer.step(closure).is_meta and optimizer.param_groups[0]["params"][0].grad.is_meta
    assert optimizer.memory["loss"].shape == (starts or 1,)


def test_starts_that_train_side_by_side_each_go_as_they_would_alone():
    channels = [FiniteStateChannel(2, 2, 3, seed=seed) for seed in range(3)]
    data = RecordDataModule(RECORD, channels[0])

    def trained(some):
        module = MultiStartModule(channels[0], "likelihood", 3)
        module.configure_optimizers().restart(torch.stack([channel.point() for channel in some]))
        trainer(2).fit(module, datamodule=data)
        return module.optimizer.memory["loss"], module.channel

    losses, leader = trained(channels)
    torch.testing.assert_close(losses, torch.cat([trained([each])[0] for each in channels]))
    train = Record(RECORD.x[:14_000], RECORD.y[:14_000])
    assert len(set(losses.tolist())) == 3 and leader.log_likelihood(train) == pytest.approx(-losses.min())


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_a_fit_on_cuda_is_as_good_as_on_the_cpu():
    cpu, cuda = (
        qsclearn.fit(RECORD, model="quantum", size=2, accelerator=name, progress=False)
        for name in ("cpu", "cuda")
    )
    assert cuda.lower_bound.value == pytest.approx(cpu.lower_bound.value, abs=0.002)


@pytest.mark.parametrize("batches", [1, 4])
def test_lbfgs_logs_the_value_whatever_is_accumulated(batches):
    channel = FiniteStateChannel(2, 2, 1, seed=0)
    own = trainer(1, accumulate_grad_batches=batches)
    own.fit(ChannelModule(channel, objective="likelihood"), datamodule=RecordDataModule(RECORD, channel))
    value = np.log2(channel.law().detach().numpy()[RECORD.x[:14_000], RECORD.y[:14_000]]).mean()
    assert float(own.callback_metrics["train/log_likelihood"]) == pytest.approx(value, abs=1e-6)


def test_lbfgs_refuses_a_gradient_scaler_that_adam_takes():
    def fit(optimizer):
        channel = FiniteStateChannel(2, 2, 1, seed=0)
        plugin = pl.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
        module = ChannelModule(channel, optimizer=optimizer)
        trainer(1, plugins=[plugin]).fit(module, datamodule=RecordDataModule(RECORD, channel))

    fit("adam")
    with pytest.raises(qsclearn.InputError, match="'16-mixed' scales the gradients"):
        fit("lbfgs")
