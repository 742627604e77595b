"""Alphabets, quantisers, delays, splits and windows."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from record_support import likely_delays

import qsclearn
from qsclearn import InputError, Record
from qsclearn.records.coding import Coding
from qsclearn.records.quantising import choose_coding
from qsclearn.records.splitting import Split
from qsclearn.records.symmetry import looks_additive
from qsclearn.records.windows import Windows


def coded(record, **options):
    split = Split(record, (0.1, 0.2), 0)
    coding, notes = choose_coding(record, split, **options)
    return coding, coding.encode(record), split, notes


@pytest.mark.parametrize(
    "labels",
    [[-1, 1], [1, 2, 4], ["dark", "lit"], [False, True], np.array([0, 200, 255], np.uint8), [0.5, 1.5]],
)
def test_labels_are_kept_in_ascending_order(labels):
    index = np.random.default_rng(0).integers(len(labels), size=200)
    coding, symbols, _, notes = coded(Record(np.array(labels)[index], np.array(labels)[index[::-1]]))
    assert coding.inputs.labels == coding.outputs.labels == tuple(labels)
    assert (symbols.x == index).all() and (symbols.y == index[::-1]).all() and not notes


def test_a_full_byte_alphabet_with_missing_outputs_does_not_overflow():
    x = np.arange(512).astype(np.uint8)
    law = np.random.default_rng(0).dirichlet(np.ones(256), 256)
    y = np.ma.masked_array(x[::-1], np.arange(512) == 5)
    found = qsclearn.FiniteStateChannel.from_law(law).log_likelihood(Record(x, y))
    assert found.item() == pytest.approx(np.log2(np.delete(law[x, x[::-1]], 5)).sum() / 512)


def test_cuts_are_quantiles_of_the_training_part_alone():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 10_000))
    coding, symbols, _, notes = coded(Record(x, y), levels=8)
    assert np.bincount(symbols.y[:7000]).tolist() == [875] * 8
    assert len(coding.inputs) == 4 and len(notes) == 2
    x[7000:], y[7000:] = x[7000:] + 50, y[7000:] * 9
    assert coded(Record(x, y), levels=8)[0] == coding


def test_a_large_symbol_alphabet_is_not_taken_for_a_measurement():
    x = np.random.default_rng(0).integers(64, size=5000)
    assert coded(Record(x, x))[0].sizes == (64, 64)
    assert coded(Record(x % 2, x))[0].sizes == (2, 4)


def test_declared_alphabets():
    record = Record([1, 1, 2, 2] * 5, ["b", "a"] * 10)
    coding = coded(record, x_alphabet=[4, 2, 1], y_alphabet=["b", "c", "a"])[0]
    assert (coding.inputs.labels, coding.outputs.labels) == ((1, 2, 4), ("b", "c", "a"))
    with pytest.raises(InputError, match="holds 2, which is not in its declared alphabet"):
        coded(record, x_alphabet=[0, 1])


@given(st.integers(100, 400), st.integers(-9, 9))
def test_parts_pair_the_right_uses_and_keep_their_outputs_at_any_delay(length, delay):
    record = Record(np.arange(length), np.arange(length))
    parts = Split(record, (0.1, 0.2), 0).parts(Coding(length, length).encode(record), delay)
    for part in parts:
        assert (part.x.astype(int) - part.y == delay).all()
    assert np.concatenate([part.y for part in parts]).tolist() == list(
        range(max(-delay, 0), length - max(delay, 0))
    )
    assert parts.validation.y[[0, -1]].tolist() == pytest.approx([0.7 * length, 0.8 * length - 1], abs=0.501)


def test_shots_stay_whole_and_pay_for_a_delay():
    lengths = np.random.default_rng(0).integers(3, 30, size=100)
    record = Record(*[[np.arange(length) % 2 for length in lengths]] * 2)
    _, symbols, split, _ = coded(record)
    parts = split.parts(symbols, -2)
    assert np.concatenate([part.lengths for part in parts]).tolist() == lengths.tolist()
    assert sum((part.y == 2).sum() for part in parts) == 200


def test_counts_are_thinned_not_expanded():
    _, symbols, split, _ = coded(Record([[0, 1], [1, 1]], [[0, 1], [1, 0]], counts=[10**9, 10**6]))
    weights = np.array([part.weights for part in split.parts(symbols)])
    assert weights.sum(0).tolist() == [10**9, 10**6]
    np.testing.assert_allclose(weights / weights.sum(0), [[0.7] * 2, [0.1] * 2, [0.2] * 2], atol=0.002)


@pytest.mark.parametrize("latency", [0, 3, -40, 4321])
@pytest.mark.parametrize(
    "channel", [("binary-symmetric", {"p": 0.3}), ("quantum-gilbert-elliott", {"alpha": 0.2})]
)
def test_the_latency_is_found_even_where_half_the_bits_are_inverted(channel, latency):
    sent = qsclearn.simulate(qsclearn.example(channel[0], **channel[1]), 20_000, seed=1)
    assert likely_delays(Coding(2, 2).encode(Record(sent.x, np.roll(sent.y, latency))))[0] == -latency


def test_memory_in_both_columns_gives_no_false_delay():
    rng = np.random.default_rng(0)
    for _ in range(10):
        x, y = np.cumsum(rng.random((2, 20_000)) < 0.05, 1) % 2
        assert likely_delays(Coding(2, 2).encode(Record(x, y))) == []
    assert max(likely_delays(Coding(2, 2).encode(Record(x, x ^ (rng.random(20_000) < 0.1))))) == 0


def test_only_additive_noise_looks_additive():
    def looks(channel):
        return looks_additive(Coding(2, 2).encode(qsclearn.simulate(channel, 20_000, seed=0)))

    assert looks(qsclearn.example("gilbert-elliott"))
    assert not looks(qsclearn.FiniteStateChannel.from_law([[0.95, 0.05], [0.1, 0.9]]))
    assert not looks(qsclearn.example("intersymbol-interference", cuts=[0]))


@given(st.lists(st.integers(1, 900), min_size=1, max_size=4), st.integers(50, 500), st.integers(1, 3))
def test_the_shares_of_windows_add_up_to_the_whole_likelihood(lengths, window, devices):
    rng = np.random.default_rng(0)
    record = Record(*([rng.integers(2, size=length) for length in lengths] for _ in "xy"))
    channel = qsclearn.QuantumStateChannel(2, 2, 2, seed=0)
    windows = Windows(channel.metadata.coding.encode(record), window, 100)
    shares = [windows.portion(np.arange(len(windows)), index, devices) for index in range(devices)]
    total = sum(channel.distribution().log_probability(share) for share in shares)
    assert torch.isclose(total / sum(lengths), channel.log_likelihood(record), rtol=1e-12, atol=0)


@pytest.mark.parametrize("seed", range(6))
def test_sparse_columns_get_a_delay_only_if_they_are_related(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.random((2, 20_000)) < 0.002
    assert likely_delays(Coding(2, 2).encode(Record(x, y))) == []
    assert likely_delays(Coding(2, 2).encode(Record(x, y | np.roll(x, 300))))[0] == -300
