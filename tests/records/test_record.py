import copy
import pickle
import subprocess
import sys
import tracemalloc
import weakref

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from record_support import outputs

from qsclearn.errors import InputError
from qsclearn.records.record import Record

NAN = np.nan


@pytest.mark.parametrize(
    "make",
    [
        list,
        tuple,
        pd.Series,
        lambda v: pd.Series(v, dtype="Int64"),
        lambda v: pd.Series(v, dtype="category"),
        lambda v: np.array(v, ">f8"),
        lambda v: np.array(v, np.float16),
        lambda v: np.array(v, object),
        lambda v: np.array(v)[:, None],
        lambda v: np.array(v)[None, :, None],
        lambda v: torch.tensor(v, dtype=torch.float64, requires_grad=True),
        lambda v: torch.tensor(v, dtype=torch.bfloat16),
        lambda v: list(torch.tensor(v)),
    ],
)
def test_every_container_gives_one_compact_sequence(make):
    record = Record(make([1, -1, 1]), make([4, 2, 1]))
    assert (record.x.tolist(), record.y.tolist(), record.lengths.tolist()) == ([1, -1, 1], [4, 2, 1], [3])
    assert record.x.dtype == record.y.dtype == np.int8
    assert record.missing is None and record.counts is None


@given(st.lists(st.lists(st.none() | st.integers(-(2**40), 2**40), max_size=5), min_size=1), st.data())
def test_sequences_counts_and_gaps_match_plain_lists(shots, data):
    counts = data.draw(st.lists(st.integers(0, 3), min_size=len(shots), max_size=len(shots)))
    shots, counts = [*shots, [7]], [*counts, 1]
    record = Record([[1] * len(shot) for shot in shots], shots, counts=counts)
    kept = [(shot, count) for shot, count in zip(shots, counts, strict=True) if shot and count]
    assert outputs(record) == [value for shot, _ in kept for value in shot]
    assert record.lengths.tolist() == [len(shot) for shot, _ in kept]
    assert record.counts.tolist() == [count for _, count in kept]
    assert set(record.y.tolist()) <= set(outputs(record))


@pytest.mark.parametrize("order", "CF")
def test_rows_are_shots(order):
    record = Record(None, np.arange(6).reshape(2, 3, 1).copy(order))
    assert (record.x, record.y.tolist(), record.lengths.tolist()) == (None, [0, 1, 2, 3, 4, 5], [3, 3])


def test_long_sequences_of_different_types_are_joined():
    record = Record(None, [np.full(3000, 200, np.uint8), np.full(2000, -0.5)])
    assert record.y.tolist() == [200] * 3000 + [-0.5] * 2000


def test_uint8_labels_do_not_overflow():
    y = Record(None, np.array([255, 0], np.uint8)).y
    assert (np.diff(y).tolist(), (y + 1).tolist()) == ([-255], [256, 1])


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        ([1.0, NAN, 2.0], [1, None, 2]),
        ([0.5, None, 2], [0.5, None, 2]),
        (["a", NAN, "b"], ["a", None, "b"]),
        (np.array([b"a", b"", b"b"]), ["a", None, "b"]),
        ([True, pd.NA, False], [True, None, False]),
        ([1, np.ma.masked, "e"], ["1", None, "e"]),
        (np.ma.array([1, np.inf, 2], mask=[0, 1, 0]), [1, None, 2]),
        (pd.Series([True, None, False], dtype="boolean"), [True, None, False]),
    ],
)
def test_missing_outputs(y, expected):
    record = Record([0, 1, 0], y)
    assert repr(outputs(record)[0]) == repr(expected[0]) and outputs(record) == expected
    assert "1 of 3" in record.notes[0]


def test_padding_shortens_shots_only_where_the_input_ends_too():
    record = Record(np.array([[0, 1, NAN], [1, 1, 0]]), np.array([[5, NAN, NAN], [5, 6, NAN]]))
    assert (record.lengths.tolist(), outputs(record)) == ([2, 3], [5, None, 5, 6, None])


def test_padding_with_no_input():
    assert Record(None, np.array([[5, 6, NAN], [5, 6, 7]])).lengths.tolist() == [2, 3]
    assert Record(None, np.array([[5, 6, NAN], [5, NAN, 7]])).lengths.tolist() == [3, 3]


@pytest.mark.parametrize(
    ("x", "y", "counts", "message"),
    [
        ([0, 1], [0], None, "'x' has 2 values and 'y' has 1"),
        ([[0], [1, 1]], [[0], [1]], None, "in sequence 1"),
        (np.zeros((2, 3)), np.zeros((3, 2)), None, "2 sequences"),
        ([], [], None, "empty"),
        ([[0], [1, NAN, 1]], [[0], [1, 1, 1]], None, "Sequence 1, index 1: the input"),
        ([0, 1], [0, np.inf], None, "Index 1: 'y' is infinite"),
        ([0, 1], [None, NAN], None, "Every output"),
        (None, [0.5, "OVLD"], None, "'OVLD' among numbers"),
        (None, np.zeros((2, 2, 2, 2)), None, "shape"),
        (None, [0, [1]], None, "mixes"),
        (None, "run.csv", None, "must be an array"),
        (None, [[0], [1]], [1, 0.5], "whole"),
        (None, [[0], [1]], [1, -1], "whole"),
        (None, [[0], [1]], [1], "1 counts for 2"),
        (None, [[0], [1]], [0, 0], "every count is 0"),
    ],
)
def test_bad_input(x, y, counts, message):
    with pytest.raises(InputError, match=message):
        Record(x, y, counts=counts)


def test_a_record_cannot_change():
    source = np.array([0, 1], np.int8)
    record = Record(source, source)
    source[0] = 9
    for twin in (record, copy.deepcopy(record), pickle.loads(pickle.dumps(record))):
        assert twin.y.tolist() == [0, 1] and not twin.y.flags.writeable
    with pytest.raises(AttributeError):
        record.y = source
    cache = weakref.WeakKeyDictionary({record: 1})
    assert record in cache and copy.copy(record) not in cache


def test_only_read_only_maps_stay_mapped(tmp_path):
    np.save(tmp_path / "y.npy", np.arange(6).reshape(2, 3))
    for mode, shared in (("r", True), ("r+", False)):
        mapped = np.load(tmp_path / "y.npy", mmap_mode=mode)
        assert np.shares_memory(Record(None, mapped).y, mapped) == shared


def test_copying_needs_no_large_temporaries():
    y = np.ones(12_000_000)
    tracemalloc.start()
    record = Record(None, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert record.y.nbytes == len(y) and peak < y.nbytes / 4


def test_importing_loads_no_heavy_library():
    code = "import sys, qsclearn.io.writing; print({'torch', 'pandas', 'scipy', 'h5py'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
