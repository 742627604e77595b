"""Channels behind a Gaussian readout, against sums over all hidden outcomes and SciPy's densities."""

import itertools

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import qsclearn
from qsclearn import (
    ChannelModule,
    FiniteStateChannel,
    InputError,
    QuantumStateChannel,
    Record,
    RecordDataModule,
)
from qsclearn.channels.densities import Standardiser
from qsclearn.channels.readout import ReadoutChannel
from qsclearn.channels.readout.gaussians import Gaussians
from qsclearn.rates.terms import total

BUILDS = st.sampled_from([FiniteStateChannel, QuantumStateChannel])


def random_readout(build, columns, seed, outcomes=2, **options):
    rng, standardiser = np.random.default_rng(seed), Standardiser(columns)
    standardiser.centre += torch.from_numpy(rng.normal(size=columns))
    standardiser.whitening += torch.from_numpy(0.1 * rng.normal(size=(columns, columns)))
    roots = torch.from_numpy(np.eye(columns) + 0.1 * rng.normal(size=(outcomes, columns, columns)))
    means = torch.from_numpy(rng.normal(size=(outcomes, columns)))
    gaussians = Gaussians.of(standardiser, means, roots @ roots.mT, 0.05)
    for parameter in gaussians.shifts, gaussians.stretches:
        parameter.data += torch.from_numpy(0.1 * rng.normal(size=parameter.shape))
    channel = ReadoutChannel(build(2, outcomes, 2, seed=seed, **options), gaussians)
    channel.set_floor(0.01)
    return channel


def densities(stored, y):
    """f_k(y_t) as [use, k], from a model file as the reference describes it."""
    z, weight = (y - stored["readout_centre"]) @ stored["readout_whitening"], stored["readout_tail_weight"]
    tail = stats.multivariate_t(np.zeros(z.shape[1]), df=3).pdf(np.nan_to_num(z))
    blobs = zip(stored["readout_means"], stored["readout_covariances"], strict=True)
    mixed = [
        (1 - weight) * stats.multivariate_normal(*blob).pdf(np.nan_to_num(z)) + weight * tail
        for blob in blobs
    ]
    return np.where(
        np.isnan(z[:, :1]), 1, np.array(mixed).T * abs(np.linalg.det(stored["readout_whitening"]))
    )


def enumerated(hidden, f, x):
    outcomes = itertools.product(range(f.shape[1]), repeat=len(x))
    with torch.no_grad():
        return sum(
            2 ** (len(x) * hidden.log_likelihood(Record(x, k)).item()) * f[range(len(x)), k].prod()
            for k in outcomes
        )


@given(BUILDS, st.sampled_from([1, 2, 7]), st.integers(0, 99))
def test_the_file_the_likelihood_and_the_posteriors_agree_with_enumeration(
    tmp_path_factory, build, columns, seed
):
    channel, rng = random_readout(build, columns, seed), np.random.default_rng(seed)
    x, y = rng.integers(2, size=3), rng.normal(size=(3, columns)) * [[1], [1], [1e6 if seed % 2 else 1]]
    y[1] = np.nan if seed % 3 == 0 else y[1]
    channel.save(path := tmp_path_factory.mktemp("readout") / "model.npz")
    stored, record = np.load(path), Record(x, y[:, 0] if columns == 1 else y)
    f, inputs = densities(stored, y), np.array(list(itertools.product(range(2), repeat=3)))
    assert stored["format_version"] == 2
    for each in channel, qsclearn.load(path):
        assert 3 * each.log_likelihood(record).item() == pytest.approx(
            np.log2(enumerated(channel.hidden, f, x))
        )
    joint = np.array(
        [enumerated(channel.hidden, f, sent) * np.prod(np.where(sent, 0.7, 0.3)) for sent in inputs]
    )
    found = qsclearn.decode(channel, record, input_law=[0.3, 0.7]).posteriors
    np.testing.assert_allclose(found[:, 1], joint @ inputs / joint.sum(), atol=1e-9)


@pytest.mark.parametrize("objective", ["lower-bound", "likelihood"])
@pytest.mark.parametrize("options", [{}, {"constraint": "cvxpylayers"}], ids=str)
def test_gradients_match_finite_differences(objective, options, rng):
    channel, source = (
        random_readout(QuantumStateChannel, 2, 0, **options),
        qsclearn.Source([[0.7, 0.3], [0.4, 0.6]]),
    )
    symbols = channel.metadata.coding.encode(Record(rng.integers(2, size=6), rng.normal(size=(6, 2))))
    assert torch.autograd.gradcheck(
        lambda *_: total(channel.distribution(), symbols, objective, source),
        list(channel.parameters()),
        fast_mode=True,
        atol=1e-4,
    )


def test_samples_have_the_moments_of_the_blobs():
    channel = random_readout(FiniteStateChannel, 2, 3, outcomes=1)
    channel.set_floor(0), channel.gaussians.tail_root.data.zero_()
    y, ((mean,), (covariance,)) = qsclearn.simulate(channel, 200_000, seed=0).y, channel.blobs()
    np.testing.assert_allclose(y.mean(0), mean, atol=0.01)
    np.testing.assert_allclose(np.cov(y.T), covariance, atol=0.02)


def test_a_qubit_without_memory_has_the_rate_of_its_gaussian_mixture():
    channel = qsclearn.example("qubit-iq-readout", p_good=0.1, p_bad=0.1, points=[1j, 1.2 - 0.6j], noise=0.8)

    def integrand(y):  # along the line through the blobs, which lie 2 apart
        near, far = stats.norm.pdf(y, [1, -1], 0.8)
        return (own := 0.9 * near + 0.1 * far) * np.log2(2 * own / (near + far))

    found = qsclearn.rate(channel, length=300_000).rate
    assert found.value == pytest.approx(integrate.quad(integrand, -9, 9)[0], abs=3.5 * found.stderr)


def test_split_outcomes_leave_the_law_as_it_is(rng):
    channel, origins = random_readout(QuantumStateChannel, 1, 0), np.array([0, 1, 0, 0])
    means, roots = channel.gaussians.moments()
    weight = float(channel.gaussians.tail_weight(torch.zeros(())).detach())
    copies = Gaussians.of(channel.gaussians.standardiser, means[origins], (roots @ roots.mT)[origins], weight)
    channel.hidden.set_floor(0)  # it gives every outcome the same chance, so it depends on their number
    record = Record(rng.integers(2, size=50), rng.normal(size=50))
    assert torch.allclose(
        channel.with_outcomes(origins, copies).log_likelihood(record), channel.log_likelihood(record)
    )


def test_a_users_trainer_improves_it_and_its_checkpoint_holds_it_whole(tmp_path):
    record = qsclearn.simulate(qsclearn.example("qubit-iq-readout"), 3000, seed=0)
    channel = qsclearn.example("qubit-iq-readout", points=[-0.5, 0.7j], noise=1)
    before, quiet = channel.log_likelihood(record).item(), {"logger": False, "enable_checkpointing": False}
    trainer = pl.Trainer(max_epochs=3, accelerator="cpu", enable_progress_bar=False, **quiet)
    trainer.fit(ChannelModule(channel, objective="likelihood"), datamodule=RecordDataModule(record, channel))
    trainer.save_checkpoint(tmp_path / "model.ckpt")
    again = ChannelModule.load_from_checkpoint(tmp_path / "model.ckpt", weights_only=True).channel
    assert again.log_likelihood(record) == channel.log_likelihood(record) > before + 0.5
    assert again.choi().shape == (2, 2, 4, 4) and again.constraint_residual() < 1e-12


def test_a_training_step_stays_on_the_device(rng):
    channel = random_readout(QuantumStateChannel, 2, 0)
    symbols = channel.metadata.coding.encode(
        Record(rng.integers(2, size=99), np.where(np.eye(99, 2), np.nan, 1.5))
    )
    total(
        channel.to("meta").distribution(), symbols, "lower-bound", qsclearn.Source([0.5, 0.5]).frozen()
    ).backward()
    assert all(parameter.grad.is_meta for parameter in channel.parameters())


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("readout_means", np.zeros((3, 2)), "readout_means must have shape"),
        ("readout_covariances", np.zeros((2, 2, 2)), "invertible"),
        ("readout_covariances", -np.ones((2, 1, 1)) * np.eye(2), "positive semidefinite"),
        ("readout_tail_weight", 1.0, "must lie in"),
        ("readout_centre", [np.nan, 0], "NaN"),
        ("meta", '{"output_samples": {"count": 3, "complex": false}}', "2 real columns"),
    ],
)
def test_a_damaged_file_names_its_fault(tmp_path, key, value, message):
    np.savez(tmp_path / "model.npz", **qsclearn.example("qubit-iq-readout").entries() | {key: value})
    with pytest.raises(InputError, match=message):
        qsclearn.load(tmp_path / "model.npz")


def test_conversions_and_exports_reach_the_hidden_channel(rng):
    channel, record = random_readout(FiniteStateChannel, 1, 0, 3), Record([0, 1, 1], rng.normal(size=3))
    quantum = channel.to_quantum()
    assert quantum.kind == "quantum" and torch.allclose(
        quantum.log_likelihood(record), channel.log_likelihood(record)
    )
    maps, _ = qsclearn.interop.to_qiskit(channel)
    assert len(maps[0]) == channel.outputs == len(channel.output_labels) == channel.law().shape[1] == 3
