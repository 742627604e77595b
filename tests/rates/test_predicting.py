"""`predict` and `states`, against enumeration and plain loops."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import qsclearn
from qsclearn import FiniteStateChannel, InputError, Record, example, predict, states
from qsclearn.channels.trajectories import Memory
from qsclearn.records.layout import Layout

KINDS = st.sampled_from(["classical", "quantum"])


def filtered(model, x, weights):
    """The states, where `weights[t, y]` is the chance of what was seen if the output was y."""
    state, found = model.state, []
    for sent, weight in zip(x, weights, strict=True):
        if isinstance(model, oracles.Classical):
            state = np.einsum("y,yts,s->t", weight, model.law[sent], state)
            state = state / state.sum()
        else:
            kraus = model.kraus[sent]
            state = np.einsum("y,ykai,ij,ykbj->ab", weight, kraus, state, kraus.conj())
            state = state / state.trace()
        found.append(state)
    return np.array(found)


def delayed(channel, delay):
    channel.metadata = replace(channel.metadata, coding=replace(channel.metadata.coding, delay=delay))
    return channel


@given(KINDS, st.integers(0, 99), st.lists(st.lists(st.integers(0, 2), min_size=1, max_size=4), min_size=1))
def test_predictions_are_the_marginals_of_the_law(kind, seed, sequences):
    model = oracles.random_model(kind, seed, inputs=3, outputs=3)
    exact = [
        [model.probability(x[: t + 1], [None] * t + [y]) for y in range(3)]
        for x in sequences
        for t in range(len(x))
    ]
    labelled = [["abc"[sent] for sent in x] for x in sequences]
    assert predict(model.channel(inputs=list("abc")), labelled) == pytest.approx(np.array(exact))


@pytest.mark.parametrize("delay", [-5, -1, 2])
def test_with_a_delay_they_are_the_frequencies_of_simulate(delay):
    channel, x = delayed(oracles.random_model("classical", 3).channel(), delay), [1, 1, 0, 1]
    drawn = qsclearn.simulate(channel, inputs=x, shots=40_000, seed=0).y.reshape(-1, 4)
    assert predict(channel, [x, x])[:, 1] == pytest.approx(np.tile(drawn.mean(0), 2), abs=0.01)


@given(KINDS, st.integers(0, 99), st.integers(1, 2))
def test_states_of_shots_with_missing_outputs_equal_a_plain_filter(kind, seed, inputs):
    model, rng = oracles.random_model(kind, seed, inputs, size=3), np.random.default_rng(seed)
    x, y = rng.integers(inputs, size=(3, 6)), rng.integers(3, size=(3, 6))
    y[0, 0] = 0
    record = Record(x if inputs > 1 else None, np.where(y == 2, np.nan, y))
    weights = np.array([[1, 0], [0, 1], [1, 1]])[y]
    exact = np.concatenate([filtered(model, *shot) for shot in zip(x, weights, strict=True)])
    assert states(model.channel(), record) == pytest.approx(exact)


@pytest.mark.parametrize("delay", [-2, 2])
def test_each_state_stands_beside_its_own_output(delay):
    model, rng = oracles.random_model("classical", 0), np.random.default_rng(0)
    x, y = rng.integers(2, size=(2, 12))
    found = states(delayed(model.channel(), delay), Record(x, y))
    if delay < 0:
        assert found[2:] == pytest.approx(filtered(model, x[:-2], np.eye(2)[y[2:]]))
    else:
        assert found[:-2] == pytest.approx(filtered(model, x, [[1, 1], [1, 1], *np.eye(2)[y[:-2]]])[2:])
    assert found.sum(1) == pytest.approx(np.ones(12))


def test_states_behind_a_readout_weigh_the_outcomes_by_their_densities():
    channel, hidden = example("qubit-iq-readout", noise=0.8), example("quantum-gilbert-elliott")
    record = qsclearn.simulate(channel, 30, seed=0)
    points, y = np.column_stack([record.y.real, record.y.imag]), record.y.copy()
    weights = np.array([multivariate_normal([mean, 0], 0.64).pdf(points) for mean in (-1, 1)]).T
    y[7], weights[7] = np.nan, 1
    exact = filtered(oracles.Quantum(hidden.kraus(), np.eye(2) / 2), record.x, weights)
    assert states(channel, Record(record.x, y)) == pytest.approx(exact, abs=1e-9)
    assert predict(channel, [0, 1, 1]) == pytest.approx(predict(hidden, [0, 1, 1]))
    assert states(delayed(channel, 1), record).shape == (30, 2, 2)


def test_a_long_record_stays_on_track_across_the_engines_tiles():
    channel = example("ising")  # its state is the last input
    record = qsclearn.simulate(channel, 300_000, seed=0)
    assert np.array_equal(states(channel, record)[:, 1].round(9), record.x)


def test_populations_do_not_depend_on_the_gauge():
    model, turn = oracles.random_model("quantum", 0, size=3), oracles.isometry(np.random.default_rng(0), 3, 3)
    other = oracles.Quantum(*(turn @ part.conj() @ turn.conj().T for part in (model.kraus, model.state)))
    first, second = (Memory(each.channel()) for each in (model, other))
    assert first.populations(first.steady()) == pytest.approx(second.populations(second.steady()))


def test_doubts_are_warned_of():
    channel, tuned = example("gilbert-elliott"), example("binary-symmetric")
    channel.metadata = replace(channel.metadata, layout=Layout(((2, 1.0),)))
    with pytest.warns(UserWarning, match="sequences of 3 is an extrapolation"):
        predict(channel, [0, 0, 0])
    tuned.metadata = replace(tuned.metadata, tuned=True, likelihood=channel)
    with pytest.warns(UserWarning, match="tuned for the bound"):
        assert states(tuned, Record([0, 1], [0, 1])).shape == (2, 2)


def test_bad_input_is_named():
    flip = FiniteStateChannel.from_law(np.eye(2))
    for call, message in [
        (lambda: predict(flip, ["left"]), "left"),
        (lambda: predict(flip, []), "empty"),
        (lambda: predict("model.npz", [0]), "must be a channel"),
        (lambda: predict(example("dicode"), [1]), "trellis"),
        (lambda: states(flip, [0, 1]), "Expected a qsclearn.Record"),
        (lambda: states(flip, Record([0, 1], [0, 0])), "impossible"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
