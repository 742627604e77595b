"""Models that can lose an output, against sums over every input and state."""

from itertools import product

import numpy as np
import pytest
import torch
from scipy import stats

import qsclearn
from qsclearn import FiniteStateChannel, InputError, Record, Source
from qsclearn.channels import loading
from qsclearn.channels.densities import Standardiser
from qsclearn.channels.readout import ReadoutChannel
from qsclearn.channels.readout.gaussians import Gaussians
from qsclearn.channels.trellis import TrellisChannel, distribution
from qsclearn.channels.trellis.losses import counted_losses
from qsclearn.engine import trellis as engine
from qsclearn.io.modelfile import Entries
from qsclearn.rates.terms import total
from qsclearn.records.alignment import shift

X, Y = np.array([0, 1, 1, 0, 1]), np.array([0.3, np.nan, np.nan, -1.2, 0.8])
MEANS, SURVIVALS, ARRIVALS = np.array([-1.5, 0.5, -0.5, 1.5]), [0.9, 0.6], np.array([1, 0.5, 0.8, 0.3])
FLOOR, PRIOR = 0.05, np.array([0.3, 0.7])


def link_arrays(columns=1, phases=1):
    return {
        "format_version": 3,
        "causal": True,
        "lead": 0,
        "phases": phases,
        "centre": np.zeros(columns),
        "whitening": np.eye(columns),
        "limit": 8.0,
        "filter": np.eye(columns)[None],
        "bias": np.zeros(columns),
        "means": MEANS[:, None] * np.ones(columns),
        "deviations": np.ones(4),
        "floor": FLOOR,
        "spread": np.ones(columns),
        "earlier": PRIOR,
        "phase_step": 0.4 * (phases > 1),
        "frequency": 0.0,
        "survivals": SURVIVALS,
        "arrivals": ARRIVALS,
    }


def link(**options):
    return TrellisChannel.from_entries(Entries(link_arrays(**options)))


def link_density(x, y):
    """By the equations of docs/model-file.md."""
    found, tail = 0.0, FLOOR * ARRIVALS.min()
    for before, density in enumerate(PRIOR):
        lost = False
        for sent, output in zip(x, y, strict=True):
            branch, survival = sent + 2 * before, SURVIVALS[lost]
            before, lost = sent, bool(np.isnan(output))
            if lost:
                density *= 1 - survival * ARRIVALS[branch]
            else:
                usual = (ARRIVALS[branch] - tail) * stats.norm.pdf(output - MEANS[branch])
                density *= survival * (usual + tail * stats.t.pdf(output, 3))
        found += density
    return found


LAW = np.random.default_rng(0).dirichlet(np.ones(6), (2, 2)).reshape(2, 2, 3, 2).transpose(0, 2, 3, 1)


def readout():
    means, covariances = torch.tensor([[-1.0], [1.0]]).double(), torch.ones(2, 1, 1).double()
    return ReadoutChannel(
        FiniteStateChannel.from_law(LAW), Gaussians.of(Standardiser(1), means, covariances, 0)
    )


def readout_density(x, y):
    state = np.full(2, 0.5)
    for sent, output in zip(x, y, strict=True):
        fits = [0, 0, 1] if np.isnan(output) else [*stats.norm.pdf(output, [-1, 1]), 0]
        state = np.tensordot(fits, LAW[sent], 1) @ state
    return state.sum()


def labelled():
    return FiniteStateChannel.from_law(LAW, outputs=[-1.2, 0.3, None])


def labelled_density(x, y):
    state = np.full(2, 0.5)
    for sent, output in zip(x, y, strict=True):
        state = LAW[sent, 2 if np.isnan(output) else int(output > 0)] @ state
    return state.sum()


MODELS = {
    "trellis": (link, link_density, Y),
    "readout": (readout, readout_density, Y),
    "labels": (labelled, labelled_density, np.where(Y == 0.8, 0.3, Y)),
}
each_model = pytest.mark.parametrize(("build", "density", "y"), MODELS.values(), ids=MODELS)


@each_model
def test_both_laws_and_the_posteriors_are_the_sums_over_all_paths(build, density, y):
    channel, words = build(), np.array(list(product(range(2), repeat=len(X))))
    model, symbols = channel.distribution(), channel.metadata.coding.encode(Record(X, y))
    joint = np.array([PRIOR[word].prod() * density(word, y) for word in words])
    for source, expected in ((None, density(X, y)), (Source(PRIOR), joint.sum())):
        assert model.log_terms(symbols, source).sum() == pytest.approx(np.log2(expected))
        assert model.log_probability(symbols, source).item() == pytest.approx(np.log2(expected))
    decoded = qsclearn.decode(channel, Record(None, y), input_law=PRIOR)
    assert decoded.posteriors[:, 1] == pytest.approx(joint @ words / joint.sum())


@each_model
def test_an_output_that_a_delay_leaves_unpaired_is_no_loss(build, density, y):
    channel = build()
    symbols = shift(channel.metadata.coding.encode(Record(np.append(X, 1), np.append(np.nan, y))), -1)
    assert channel.distribution().log_terms(symbols).sum() == pytest.approx(np.log2(density(X, y)))


@each_model
def test_simulated_losses_have_the_models_chances(build, density, y):
    record = qsclearn.simulate(build(), 2, shots=40_000, seed=0)
    x, both = record.x.reshape(-1, 2), record.missing.reshape(-1, 2).all(1)
    for word in product(range(2), repeat=2):
        assert both[(x == word).all(1)].mean() == pytest.approx(density(word, [np.nan] * 2), abs=0.02)


@each_model
def test_the_loss_survives_a_file_and_a_blueprint(build, density, y, tmp_path):
    channel = build()
    channel.save(tmp_path / "model.npz")
    assert np.load(tmp_path / "model.npz")["format_version"] == 3
    rebuilt = loading.build(channel.blueprint() | {"meta": channel.metadata.to_json()})
    rebuilt.load_state_dict(channel.state_dict())
    for other in qsclearn.load(tmp_path / "model.npz"), rebuilt:
        assert other.log_likelihood(Record(X, y)).item() * len(X) == pytest.approx(np.log2(density(X, y)))


@pytest.mark.parametrize("build", [link, readout])
def test_the_gradient_of_the_bound_is_that_of_finite_differences(build):
    channel = build()
    symbols, parameters = channel.metadata.coding.encode(Record(X, Y)), channel.trained_parameters(True)

    def bound():
        return total(channel.distribution(), symbols, "lower-bound", Source(PRIOR))

    for parameter, gradient in zip(parameters, torch.autograd.grad(bound(), parameters), strict=True):
        step = 1e-6 * torch.randn(parameter.shape, dtype=torch.float64)
        values = []
        with torch.no_grad():
            for move in step, -2 * step, step:
                parameter += move
                values.append(bound().item())
        assert (values[0] - values[1]) / 2 == pytest.approx((gradient * step).sum().item(), abs=1e-11)


@pytest.mark.parametrize("source", [None, Source(PRIOR), Source([[0.9, 0.1], [0.4, 0.6]])], ids=repr)
@pytest.mark.parametrize("phases", [1, 8])
def test_both_back_ends_agree_on_losses(source, phases, rng):
    channel, y = link(columns=2, phases=phases), rng.normal(size=(3, 40, 2))
    y[rng.random((3, 40)) < 0.4] = np.nan
    symbols = channel.metadata.coding.encode(Record(rng.integers(0, 2, (3, 40)), y))
    found = []
    for backend in "kernel", "scan":
        problem = distribution.TrellisDistribution._problem(channel.distribution(), symbols, source)
        value = engine.log_likelihood(*problem, given_inputs=source is None, backend=backend)
        found.append([value, *torch.autograd.grad(value, list(channel.parameters()))])
    torch.testing.assert_close(*found)


def test_counting_recovers_the_chances_of_loss():
    channel = link()
    tables = counted_losses(channel.metadata.coding.encode(qsclearn.simulate(channel, 100_000, seed=0)), 1)
    assert tables["survivals"].numpy() == pytest.approx(SURVIVALS, abs=0.01)
    assert tables["arrivals"].numpy() == pytest.approx(ARRIVALS, abs=0.015)


def test_losses_that_ignore_the_inputs_get_no_table_of_branches(rng):
    y = np.where(rng.random(20_000) < 0.3, np.nan, rng.normal(size=20_000))
    tables = counted_losses(link().metadata.coding.encode(Record(rng.integers(0, 2, 20_000), y)), 3)
    assert list(tables) == ["survivals"]
    assert tables["survivals"].numpy() == pytest.approx([0.7, 0.7], abs=0.02)


@pytest.mark.parametrize("key", ["survivals", "arrivals"])
def test_a_file_whose_chances_of_loss_are_none_is_refused(key):
    arrays = link_arrays()
    with pytest.raises(InputError, match=f"'{key}' must be above 0, and at most 1"):
        TrellisChannel.from_entries(Entries(arrays | {key: 2 * np.array(arrays[key])}))


def test_an_input_cannot_be_lost():
    with pytest.raises(InputError, match="Only outputs can be lost"):
        FiniteStateChannel.from_law(LAW, inputs=[0, None])
