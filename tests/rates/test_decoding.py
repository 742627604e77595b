from dataclasses import replace

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsclearn import FiniteStateChannel, InputError, Record, decode, example, simulate
from qsclearn.channels.metadata import Metadata
from qsclearn.records.coding import Alphabet, Coding

kinds, seeds, orders = st.sampled_from(["quantum", "classical"]), st.integers(0, 10**6), st.integers(0, 2)
outputs = st.lists(st.sampled_from([0, 1, 2, None]), max_size=3).map(lambda y: [*y[:1], 2, *y[1:]])


@given(kinds, seeds, orders, st.integers(2, 3), outputs)
def test_bcjr_is_the_brute_force_posterior(kind, seed, order, inputs, y):
    model, source = oracles.random_model(kind, seed, inputs, 3), oracles.random_source(seed, order, inputs)
    found = decode(model.channel(), Record(None, y), input_law=source.source())
    np.testing.assert_allclose(found.posteriors, oracles.posteriors(model, source, y), atol=1e-12)
    assert found.error_rate is None


@given(kinds, seeds, orders, st.integers(-2, 2))
def test_each_shot_is_decoded_alone_with_the_models_delay(kind, seed, order, delay):
    model, source = oracles.random_model(kind, seed), oracles.random_source(seed, order)
    channel = model.channel()
    channel.metadata = Metadata(replace(channel.metadata.coding, delay=delay), source.source())
    shots = [[0, 1, 1, None, 0], [1], [1, 0, 0]]
    paired = [[y[t - delay] if 0 <= t - delay < len(y) else None for t in range(len(y))] for y in shots]
    expected = np.concatenate([oracles.posteriors(model, source, y) for y in paired])
    np.testing.assert_allclose(decode(channel, Record(None, shots)).posteriors, expected, atol=1e-12)


def test_decisions_use_the_labels_and_cuts_and_errors_their_counts():
    channel = example("binary-symmetric")
    channel.metadata = replace(
        channel.metadata, coding=Coding(Alphabet(("off", "on")), Alphabet((0, 1), (2.5,)))
    )
    found = decode(channel, Record([["on", "off"], ["on", "on"]], [[3.1, 0.2], [2.4, 7.0]], counts=[3, 1]))
    assert found.labels == ("off", "on")
    assert found.decisions.tolist() == ["on", "off", "off", "on"]
    assert found.error_rate == 1 / 8


def test_recorded_inputs_do_not_help():
    channel = example("intersymbol-interference")
    record = simulate(channel, 50_000, seed=0)
    found = decode(channel, record)
    np.testing.assert_array_equal(found.posteriors, decode(channel, Record(None, record.y)).posteriors)
    assert found.error_rate == np.mean(found.decisions != record.x)
    assert found.error_rate == pytest.approx(found.posteriors.min(1).mean(), abs=0.004)


@pytest.mark.parametrize("delay", [-100, 100])
def test_inputs_whose_outputs_lie_outside_the_record_are_not_errors(delay):
    channel = FiniteStateChannel.from_law(np.eye(2))
    channel.metadata = replace(channel.metadata, coding=replace(channel.metadata.coding, delay=delay))
    found = decode(channel, simulate(channel, 1000, seed=0))
    assert found.error_rate == 0
    assert np.count_nonzero(found.posteriors[:, 0] == 0.5) == 100


@pytest.mark.parametrize(
    ("law", "record", "message"),
    [
        ([[0.5, 0.5]], Record(None, [0, 1]), "nothing to decode"),
        ([[1, 0], [1, 0]], Record(None, [0, 1]), "impossible"),
        (np.eye(2), Record(None, [0, 1, 2]), "never seen"),
        (np.eye(2), [0, 1], "Record"),
    ],
)
def test_what_cannot_be_decoded_is_refused(law, record, message):
    with pytest.raises(InputError, match=message):
        decode(FiniteStateChannel.from_law(law), record)
