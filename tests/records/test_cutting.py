"""Slices and lists of records, against plain lists of their uses."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qsclearn
from qsclearn import InputError, Record
from qsclearn.rates.allowances import widened
from qsclearn.rates.estimates import Estimate
from qsclearn.records.doubts import doubts
from qsclearn.records.record import joined


def uses(record):
    """Each use with the number of its sequence."""
    sequences = np.repeat(np.arange(len(record.lengths)), record.lengths)
    missing = np.zeros(len(record), bool) if record.missing is None else record.missing
    x = [None] * len(record) if record.x is None else record.x.tolist()
    y = [None if gone else value for value, gone in zip(record.y.tolist(), missing, strict=True)]
    return list(zip(sequences.tolist(), x, y, strict=True))


def drawn(seed, lengths, form):
    rng = np.random.default_rng(seed)
    x = [rng.integers(3, size=length) for length in lengths]
    if form == "text":
        return Record(x, [[("dark", "bright", None)[value] for value in shot[:-1]] + ["dim"] for shot in x])
    y = [rng.normal(size=(length, 3) if form == "columns" else length) for length in lengths]
    return Record(None if form == "no inputs" else x, y)


LENGTHS, FORMS = (
    st.lists(st.integers(4, 9), min_size=1, max_size=4),
    st.sampled_from(["text", "columns", "real", "no inputs"]),
)


@given(st.integers(0, 99), LENGTHS, FORMS, st.none() | st.integers(-40, 40), st.none() | st.integers(-40, 40))
def test_a_slice_has_the_uses_of_the_lists_slice(seed, lengths, form, start, stop):
    record = drawn(seed, lengths, form)
    expected = uses(record)[start:stop]
    if all(y is None for *_, y in expected):
        with pytest.raises(InputError, match=r"selects none|Every output"):
            record[start:stop]
        return
    assert uses(record[start:stop]) == [(number - expected[0][0], x, y) for number, x, y in expected]


@given(LENGTHS, LENGTHS, FORMS)
def test_a_list_has_the_sequences_of_each(some, others, form):
    first, second = drawn(0, some, form), drawn(1, others, form)
    later = [(number + len(some), x, y) for number, x, y in uses(second)]
    assert uses(joined([first, second])) == uses(first) + later


def test_a_fit_of_a_list_is_that_of_its_sequences(here):
    parts = [qsclearn.simulate(qsclearn.example("gilbert-elliott"), 1000, seed=seed) for seed in range(3)]
    np.savez("last.npz", x=parts[2].x, y=parts[2].y)
    whole = Record([part.x for part in parts], [part.y for part in parts])
    found, expected = (
        qsclearn.fit(each, size=1, progress=False) for each in ([*parts[:2], "last.npz"], whole)
    )
    assert found.lower_bound == expected.lower_bound


def test_what_cannot_be_cut_or_joined():
    record, counted = Record([0, 1, 1], [0.5, 1, 0]), Record([0, 1], [0, 1], counts=[3, 4])
    for rows, cause in (1, "takes a slice"), (slice(None, None, 2), "consecutive"), (slice(0.5), "whole"):
        with pytest.raises(InputError, match=cause):
            record[rows]
    with pytest.raises(InputError, match="no order"):
        counted[:1]
    for other, cause in (counted, "only one has counts"), (Record([0], ["a"]), "text as its outputs"):
        with pytest.raises(InputError, match=cause):
            joined([record, other])
    assert joined([counted, counted]).counts.tolist() == [3, 4, 3, 4]


def test_two_captures_are_not_taken_for_i_and_q():
    first, second = (qsclearn.simulate(qsclearn.example("dicode"), 100, seed=seed) for seed in (0, 1))
    assert doubts(Record([first.x, second.x], [first.y, second.y])) and not doubts(joined([first, second]))


def test_numpy_takes_a_record_for_one_object():
    record = Record([0, 1], [0, 1])
    assert np.array([record, record]).tolist() == [record, record]


def test_two_records_that_differ_by_chance_keep_a_usable_interval():
    own, between_two = Estimate(0.8, 0.02, 31), Estimate(0.7, 0.015, 1)
    low, high = widened(own, 2000, between_two, 8000).interval()
    assert (high - low) / 2 == pytest.approx(2.365 * 0.03, rel=1e-3)  # Student's t for 7 degrees of freedom
