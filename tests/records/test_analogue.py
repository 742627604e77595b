"""Complex and multi-column records, from Record to the parts that training sees."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from record_support import QAM16, likely_delays, noise, outputs

from qsclearn.errors import InputError
from qsclearn.records.alignment import align, shift
from qsclearn.records.coding import Alphabet, Coding, Samples
from qsclearn.records.quantising import choose_coding
from qsclearn.records.record import Record, assemble
from qsclearn.records.splitting import Split
from qsclearn.records.windows import Windows

NAN = np.nan


def chosen(record, **options):
    return choose_coding(record, Split(record, (0.1, 0.2), 0), **{"analogue": True, **options})[0]


@given(st.integers(1, 3), st.integers(1, 4), st.integers(2, 4), st.sampled_from([1, 1j]))
def test_every_container_of_samples_gives_the_same_record(shots, time, k, unit):
    y, x = (np.arange(shots * time * k).reshape(shots, time, k) + 0.5) * unit, np.zeros((shots, time))
    for given_y in (y, np.asfortranarray(y), list(y), y.tolist(), torch.tensor(y)):
        record = Record(list(x), given_y)
        assert record.y.tolist() == y.reshape(-1, k).tolist() and record.lengths.tolist() == [time] * shots
    assert Record(x.ravel(), y.reshape(-1, k)).y.shape == (shots * time, k)


def test_two_axes_are_shots_unless_there_is_one_sequence_of_inputs():
    y = np.arange(6.0).reshape(3, 2)
    assert Record(None, y).lengths.tolist() == Record(y, y).lengths.tolist() == [2, 2, 2]
    assert Record([0, 1, 0], y).lengths.tolist() == assemble(None, y, lengths=[3]).lengths.tolist() == [3]
    assert Record(None, [y, y[:1]]).lengths.tolist() == [3, 1]


def test_a_use_with_any_missing_sample_is_missing():
    record = Record([0, 1, 0], [[1j, 2], [3, complex(1, NAN)], [None, 5]])
    assert record.missing.tolist() == [False, True, True] and np.isfinite(record.y).all()
    y = np.array([[[1, 2], [NAN, NAN]], [[3, NAN], [5, 6]]])
    padded = Record([[0, NAN], [1, 1]], y)
    assert padded.lengths.tolist() == [1, 2] and outputs(padded) == [[1, 2], [None, None], [5, 6]]


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([0, 1], [[0, 1, 2], [3, 4, np.inf]], "Index 1: 'y' is infinite"),
        (None, [[1j], [2, complex(0, np.inf)]], "Sequence 1, index 1: 'y' is infinite"),
        ([0, 1], [["a", "b"], ["c", "d"]], "must be numbers"),
        (None, [np.ones((2, 2)), np.ones((2, 3))], "same number of samples"),
        (np.ones((2, 2, 2)), np.ones((2, 2, 2)), "one complex number"),
        ([0, 1, 0], np.ones((2, 3)), "transpose"),
        ([0, 1, 0], np.ones(12), "--samples 4.*--sync"),
        ([0, 1], [1j, "OVLD"], "among numbers"),
    ],
)
def test_bad_input(x, y, message):
    with pytest.raises(InputError, match=message):
        Record(x, y)


def test_a_memory_map_reaches_the_symbols_uncopied(tmp_path):
    np.save(tmp_path / "y.npy", noise(0, (50, 3)).astype(np.complex64))
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
    record = Record(np.arange(50) % 2, mapped)
    coding = chosen(record)
    symbols = coding.encode(record)
    assert (coding.outputs, coding.sizes, coding.analogue) == (Samples(3, True), (2, 1), True)
    assert np.shares_memory(symbols.samples, mapped) and symbols.samples.dtype == np.float32
    assert (symbols.samples[:, 3] == mapped[:, 1].imag).all() and not symbols.y.any()
    assert (coding.outputs.decode(symbols.samples) == mapped).all()


@pytest.mark.parametrize("points", [QAM16, np.array([-3, -1, 1, 3]) / np.sqrt(5)])
def test_points_match_up_to_rounding(points):
    single = points.astype(np.complex64 if points.dtype == complex else np.float32)
    for labels, values in ((points, single), (single, points)):
        assert Alphabet.of(labels).encode(values, "x").tolist() == list(range(len(points)))
    assert (Alphabet.of(points).decode(np.arange(len(points))) == points).all()
    with pytest.raises(InputError, match="never seen"):
        Alphabet.of(points).encode(points * 1.001, "x")


def test_a_constellation_is_sorted_and_merges_rounding_errors():
    x = np.exp(0.5j * np.pi * np.arange(400))
    assert chosen(Record(x, noise(0, 400))).inputs.points == pytest.approx([-1, -1j, 1j, 1])
    assert Alphabet.of(np.array([0.1 + 0.3j], np.complex64)).labels == (0.1 + 0.3j,)


def test_what_is_kept_and_what_is_cut():
    rng = np.random.default_rng(0)
    pam, y = rng.integers(64, size=3000) / 7, rng.normal(size=3000)
    assert chosen(Record(pam, y)).sizes == (64, 1)
    assert chosen(Record(pam, y), analogue=False).sizes == chosen(Record(pam, y), levels=4).sizes == (4, 4)
    assert chosen(Record(y, y)).sizes == (4, 1) and chosen(Record(y[:200], y[:200])).sizes == (2, 1)
    assert chosen(Record(pam, y > 0)).sizes == (4, 2)


def test_hard_decisions_are_labels():
    index = np.random.default_rng(0).integers(16, size=500)
    assert chosen(Record(QAM16[index], QAM16[index[::-1]])).sizes == (16, 16)
    record = Record(index, np.stack([index % 2, index // 8], axis=1))
    coding = chosen(record)
    assert coding.outputs.labels == ("0_0", "0_1", "1_0", "1_1")
    assert (coding.encode(record).y == index % 2 * 2 + index // 8).all()


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (None, noise(0, 300), {"levels": 4}, "without --levels"),
        (None, noise(0, 300), {"analogue": False}, "1 complex sample"),
        (np.zeros(300), noise(0, (300, 2)).real, {"y_alphabet": [0, 1]}, "--y-alphabet"),
        (noise(1, 300), np.arange(300) % 2, {}, "too many distinct points"),
        (None, np.full(300, 1 + 1j), {}, "'y' is constant"),
        (np.zeros(300), np.tile([0.5, 2], (300, 1)), {}, "'y' is constant"),
        (None, np.r_[np.zeros(220), noise(0, 80).real], {}, "'y' is constant"),
    ],
)
def test_refused_codings(x, y, options, message):
    with pytest.raises(InputError, match=message):
        chosen(Record(x, y), **options)


@pytest.mark.parametrize("side", [Samples(3, False), Samples(1, True), 2, Alphabet((0, 1), (0.5,))])
def test_a_model_refuses_another_number_of_columns(side):
    with pytest.raises(InputError, match=r"'y' has 2 (real )?samples a use"):
        Coding(2, side).encode(Record([0, 1], [[0.5, 1], [1, 0]]))


@given(st.sampled_from([[600], [200, 400], [20] * 30]), st.integers(-5, 5))
def test_samples_follow_the_outputs_and_parts_share_none(lengths, delay):
    number = np.arange(1, 601)
    record = assemble(number % 2, np.stack([number, -number], axis=1), lengths=np.array(lengths))
    whole = replace(Coding(2, Samples(2, False)).encode(record), y=number - 1, outputs=600)
    parts, windows = Split(record, (0.1, 0.2), 0).parts(whole, delay), Windows(whole, 64, 8)
    others = shift(whole, delay), align(whole, delay), whole.head(450), windows.take(np.array([1, 5]))
    for piece in (*parts, *others, whole.reweighted(np.arange(len(lengths))[::-1] % 2 + 1)):
        assert (piece.samples == np.outer((piece.y + 1) % 601, [1, -1])).all()
    seen = np.concatenate([np.setdiff1d(part.samples[:, 0], 0) for part in parts])
    assert len(set(seen)) == len(seen)


def test_the_digest_sees_the_samples_but_not_their_type():
    def digests(y):
        symbols = Coding(1, Samples(1, False)).encode(Record(None, y))
        return symbols.digest(), symbols.opening()

    y = np.r_[NAN, noise(0, 300).real].astype(np.float32)
    assert digests(y) == digests(y.astype(float)) == digests([float(str(value)) for value in y])
    changed = digests(np.r_[y[:-1], 0.5])
    assert changed[0] != digests(y)[0] and changed[1] == digests(y)[1]


def delays(x, y):
    record = Record(x, y)
    coding = chosen(record)
    return likely_delays(coding.encode(record), coding.inputs.points)


@pytest.mark.parametrize("points", [QAM16, np.array([1, 1j, -1, -1j]), np.array([-1, 1])])
@pytest.mark.parametrize(("offset", "wander"), [(0, 0), (0.3, 0), (0.01, 0.15)])
def test_the_delay_of_samples_under_a_turning_phase(points, offset, wander):
    rng = np.random.default_rng(0)
    x = rng.choice(points, 4000)
    y = x * np.exp(1j * (1 + np.cumsum(offset + wander * rng.normal(size=4000)))) + 0.3 * noise(1, 4000)
    y[::97] = 1e6
    y[5::31] = NAN
    assert delays(x, 1e-9 * (np.roll(y, 37) + 50 - 20j))[0] == -37


def test_the_delay_shows_in_one_of_many_columns_and_not_in_coloured_noise():
    x = np.random.default_rng(0).integers(4, size=4000)
    y = noise(1, (4000, 5)).real * 100
    assert delays(x, y.cumsum(0)) == delays(QAM16[x], noise(2, 4000).cumsum()) == []
    y[:, 3] = y[:, 3] / 100 + np.roll(x, -9)
    assert delays(x, y)[0] == 9
