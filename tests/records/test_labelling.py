"""Bit labels: Gray's code on constellations, and labels that are given."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsclearn.errors import InputError
from qsclearn.records.labelling import bit_labels


def assert_gray(points):
    points = np.random.default_rng(0).permutation(points)
    bits = bit_labels(points.tolist())
    assert len({tuple(row) for row in bits}) == len(points) == 2 ** bits.shape[1]
    distances = np.abs(points[:, None] - points)
    nearest = np.isclose(distances, distances[distances > 0].min(), rtol=1e-3)
    assert ((bits[:, None] != bits).sum(2)[nearest] == 1).all()


@given(st.integers(1, 4), st.integers(0, 4))
def test_nearest_neighbours_differ_in_one_bit(real_bits, imaginary_bits):
    grid = np.arange(2**real_bits)[:, None] + 1j * np.arange(2**imaginary_bits)
    assert_gray(((grid - grid.mean()) / np.sqrt(10)).ravel().astype(np.complex64))
    assert_gray(np.exp(2j * np.pi * np.arange(2**real_bits) / 2**real_bits + 0.1j * imaginary_bits))


@pytest.mark.parametrize(
    ("labels", "declared", "expected"),
    [
        ([5.0, 0.1, 0.2, 1.0], None, "10 00 01 11"),
        ([False, True], None, "0 1"),
        (["off", "on"], None, "0 1"),
        (["00", "10", "01"], None, "00 10 01"),
        ([-1 - 1j, -1 + 1j, 1 - 1j, 1 + 1j], None, "00 01 10 11"),
        ([0, 1, 2], ["11", "00", "01"], "11 00 01"),
    ],
)
def test_known_labellings(labels, declared, expected):
    assert bit_labels(labels, declared).tolist() == [list(map(int, word)) for word in expected.split()]


@pytest.mark.parametrize("labels", [[0], [0, 1, 2], list("abcd"), [0, 1, 1j, 3 + 2j], ["0", "1", "10"]])
def test_no_labelling(labels):
    assert bit_labels(labels) is None


@pytest.mark.parametrize(
    ("declared", "message"),
    [(["0"], "1 bit labels for 2"), ([0, 1], "text"), (["0", "10"], "length"), (["1", "1"], "twice")],
)
def test_bad_declarations(declared, message):
    with pytest.raises(InputError, match=message):
        bit_labels([-1, 1], declared)
