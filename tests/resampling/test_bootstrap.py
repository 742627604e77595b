"""`bootstrap`, against the binomial error and the laws that its records must follow."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
import torch

import qsclearn
from experiments import gate_sets
from qsclearn import InputError, Record, bootstrap, example, predict
from qsclearn.channels.base import Channel
from qsclearn.channels.families import CLASSICAL
from qsclearn.channels.trajectories import Memory
from qsclearn.channels.transfer import Transfer
from qsclearn.rates.estimates import Estimate
from qsclearn.records.coding import Coding
from qsclearn.records.layout import Layout
from qsclearn.records.symbols import Symbols
from qsclearn.resampling.refits import Refits, drawn_counts, maximise_likelihood

SETTINGS = {"model": "classical", "size": 1, "delay": 0, "progress": False}


class Flip(Channel):
    """A model that has no more than the base class asks for."""

    family = CLASSICAL

    def __init__(self, p):
        super().__init__(Coding(2, 2), 1)
        self.p = torch.nn.Parameter(torch.tensor(p, dtype=torch.float64))

    def distribution(self):
        same, one = torch.eye(2, dtype=torch.float64), torch.ones(1, dtype=torch.float64)
        return Transfer((same * (1 - self.p) + (1 - same) * self.p)[..., None, None], one, one)

    arrays = from_arrays = None


@pytest.fixture(scope="module")
def fitted():
    record = qsclearn.simulate(example("binary-symmetric", p=0.2), 5000, input_law=[0.8, 0.2], seed=0)
    return qsclearn.fit(record, **SETTINGS)


def test_errors_are_binomial_under_the_records_own_input_law(fitted):
    state = torch.get_rng_state(), np.random.get_state()[1].copy()
    found = bootstrap(fitted, lambda channel: channel.law()[:, 1, 0, 0], refits=30)
    uses = fitted.n_train * np.array([0.8, 0.2])
    assert found.stderr == pytest.approx(np.sqrt(0.16 / uses), rel=0.3)
    assert found.value == pytest.approx(predict(fitted.likelihood_channel, [0, 1])[:, 1])
    assert found[1].interval() == pytest.approx([end[1] for end in found.interval()])
    assert torch.equal(state[0], torch.get_rng_state()) and (state[1] == np.random.get_state()[1]).all()


def test_a_users_own_model_is_refitted_to_the_exact_optimum(fitted):
    result = replace(fitted, likelihood_channel=Flip(0.2))
    record, refit = Refits(result).record(np.random.default_rng(0)), Flip(0.2)
    assert len(record) == fitted.n_train and maximise_likelihood(refit, record, False)
    assert refit.p.item() == pytest.approx(np.mean(record.x != record.y), abs=1e-6)
    first, again, other = (bootstrap(result, lambda c: c.p, refits=2, seed=seed) for seed in (0, 0, 1))
    assert isinstance(first, Estimate) and first == again != other and first.value == 0.2


def test_complex_and_infinite_values(fitted):
    result = replace(fitted, likelihood_channel=Flip(0.2))
    found = bootstrap(result, lambda channel: [channel.p * (1 + 2j), np.inf], refits=2)
    assert found.stderr[0].imag == pytest.approx(2 * found.stderr[0].real) and found.stderr[0].real > 0
    assert found.stderr[1] == np.inf


def test_counts_follow_the_law_and_are_never_expanded():
    model, shots = oracles.random_model("quantum", 0), 10**12
    x, y = np.array([0, 1, 1, 0, 1, 1, 1]), np.array([0, 2, 0, 1, 2, 1, 0])  # a 2 is a gap
    like = Symbols(x, y, np.array([3, 3, 1]), np.array([0.25, 0.75, 1]) * shots, 2, 2)
    drawn = drawn_counts(Memory(model.channel()), like, np.random.default_rng(0))
    totals = {}
    for begin, end, count in zip(drawn.offsets, drawn.offsets[1:], drawn.weights, strict=False):
        key = tuple(drawn.x[begin:end]), tuple(None if out == 2 else out for out in drawn.y[begin:end])
        totals[key] = totals.get(key, 0) + count / shots
    assert len(totals) == 6
    assert totals == pytest.approx({key: model.probability(*key) for key in totals}, abs=1e-5)


def test_records_keep_the_shots_the_gaps_and_the_pilots(fitted, rng):
    channel = example("gilbert-elliott")
    channel.source, channel.metadata = None, replace(channel.metadata, layout=Layout(((3, 1.0),)))
    shots = Symbols(np.tile([0, 1, 1], 5), np.tile([2, 0, 0], 5), np.full(5, 3), None, 2, 2)
    drawn = Refits(replace(fitted, likelihood_channel=channel, test_part=shots, n_train=600)).record(rng)
    assert drawn.lengths.tolist() == [3] * 200 and (drawn.x.reshape(-1, 3) == [0, 1, 1]).all()
    assert ((drawn.y.reshape(-1, 3) == 2) == [True, False, False]).all()

    channel = fitted.likelihood_channel.copy()
    channel.metadata = replace(channel.metadata, layout=Layout((), 4, ((0, 1),)))
    drawn = Refits(replace(fitted, likelihood_channel=channel, scoring="rolling")).record(rng)
    assert drawn.lengths.tolist() == [5000] and drawn.x[::4].all() and drawn.x[1::4].mean() < 0.3


def test_bad_input_is_named(fitted):
    sizes = iter(range(1, 9))
    for arguments, message in [
        ((fitted.channel, len), "result of qsclearn.fit"),
        ((fitted, 3), "must be callable"),
        ((fitted, lambda channel: {"a": 1}), "must give a number"),
        ((fitted, lambda channel: np.ones(next(sizes))), "always give the same"),
        ((replace(fitted, test_part=fitted.test_part.between(0, 0)), len), "lacks its test part"),
    ]:
        with pytest.raises(InputError, match=message):
            bootstrap(*arguments)
    with pytest.raises(InputError, match="refits must be"):
        bootstrap(fitted, len, refits=1)


@pytest.mark.slow
def test_a_run_of_counts_gives_the_same_error_from_its_folder(tmp_path):
    record = Record(None, [[0, 0], [0, 1], [1, 0], [1, 1]], counts=[9 * 10**8, 3 * 10**8, 3 * 10**8, 10**8])
    result = qsclearn.fit(record, out=tmp_path, **SETTINGS)
    own, read = (bootstrap(r, lambda c: predict(c, [0])[0, 1]) for r in (result, qsclearn.load_run(tmp_path)))
    assert own.stderr == pytest.approx(read.stderr, rel=0.01)
    assert own.stderr == pytest.approx(np.sqrt(0.25 * 0.75 / result.n_train), rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["qubit-iq-readout", "dicode"])
def test_analogue_models_are_refitted(name):
    truth = example(name)
    record = qsclearn.simulate(truth, 6000, seed=0)
    result = qsclearn.fit(record, **SETTINGS | {"model": truth.kind, "size": 2})

    def level(channel):
        return abs(channel.impulse_response()[0, 0] if name == "dicode" else channel.blobs()[0][0, 0])

    found = bootstrap(result, level, refits=8)
    assert 0.003 < found.stderr < 0.04 and abs(found.value - level(truth)) < 4 * found.stderr


@pytest.mark.slow
def test_a_gate_set_predicts_a_longer_string_within_its_error(tmp_path, rng):
    truth = gate_sets.device("qubit", rng)
    result = qsclearn.fit(gate_sets.write(tmp_path / "gst.txt", truth, 8, 200, rng), size=2, progress=False)
    found = bootstrap(result, lambda channel: predict(channel, ["Gx"] * 21 + ["measure"])[-1, 0], refits=10)
    assert 0.005 < found.stderr < 0.06 and abs(found.value - truth.chances("x" * 21)[0]) < 4 * found.stderr
    with pytest.raises(InputError, match="can't fix the gates"):
        bootstrap(replace(result, doubt="they are too few"), len)
