"""Per-use terms and posteriors, against enumeration and closed forms."""

import itertools
import math

import numpy as np
import pytest
from engine_support import (
    cuda,
    draw,
    joined,
    probability,
    random_model,
    rotated,
    shrink_tiles,
    split,
    tensors,
)

from qsclearn.engine import (
    log_terms,
    posteriors,
)
from qsclearn.errors import InputError


@pytest.mark.parametrize("size", [1, 3, 9, 20])
@pytest.mark.parametrize("tile", [3, 1000])
def test_terms_are_ratios_of_prefix_probabilities(monkeypatch, size, tile):
    shrink_tiles(monkeypatch, size, tile)
    transfer, *ends = random_model(size, 3, size, signed=True)
    sequences = draw(0, 3, [0, 12, 1, 0, 5], [1, 0, -1, 2, 3])
    prefixes = [
        [probability(transfer[row[:t].tolist()], *ends) for t in range(len(row) + 1)]
        for row in split(sequences)
    ]
    expected = np.concatenate([np.diff(np.log2(row)) for row in prefixes])
    np.testing.assert_allclose(log_terms(transfer, *ends, sequences), expected, atol=1e-12)


@pytest.mark.parametrize("tile", [2, 1000])
@pytest.mark.parametrize("signed", [False, True])
def test_terms_are_minus_infinity_from_an_impossible_use_to_its_sequences_end(monkeypatch, tile, signed):
    shrink_tiles(monkeypatch, 2, tile)
    model = tensors([np.diag([1, 0]), np.diag([0, 1])], [0.5, 0.5], [1, 1])
    terms = log_terms(*(rotated(model, 0) if signed else model), joined([[0, 0, 1, 1, 0], [1, 1]]))
    np.testing.assert_allclose(terms, [-1, 0, -np.inf, -np.inf, -np.inf, -1, 0], atol=1e-12)


def test_terms_of_a_long_record_keep_their_digits():
    laws = np.array([1e-300, 0.3, 1.0])
    sequences = draw(0, 3, [5000])
    terms = log_terms(*tensors(laws[:, None, None], [1], [1]), sequences)
    np.testing.assert_allclose(terms, np.log2(laws)[sequences.symbols], rtol=1e-14, atol=1e-13)


@cuda
def test_terms_take_tensors_on_cuda():
    model, sequences = random_model(0, 2, 3), draw(0, 2, [50])
    assert (log_terms(*(tensor.cuda() for tensor in model), sequences) == log_terms(*model, sequences)).all()


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("size", [1, 3, 18])
@pytest.mark.parametrize("tile", [3, 1000])
def test_posteriors_equal_enumeration(monkeypatch, smooth, size, tile):
    shrink_tiles(monkeypatch, size, tile)
    pieces, *ends = random_model(size, 6, size, signed=True)
    parts, sequences = pieces.unflatten(0, (3, 2)), joined([[2, 0, 0, 2, 2], [], [0], [0, 2]], [1, 1, 0, 1])
    expected = []
    for row in split(sequences):
        for t in range(len(row)):
            seen, joint = row[: None if smooth else t + 1].tolist(), np.zeros(2)
            for choice in itertools.product(range(2), repeat=len(seen)):
                joint[choice[t]] += probability(parts[seen, list(choice)], *ends)
            expected.append(joint / joint.sum())
    np.testing.assert_allclose(
        posteriors(parts.sum(1), *ends, sequences, parts, smooth=smooth), expected, atol=1e-12
    )


def test_posteriors_ignore_a_far_likelier_state_that_is_never_reached():
    parts, *ends = tensors([[np.diag([0.05, 0.9]), np.diag([0.15, 0.1])]], [1, 0], [1, 1])
    result = posteriors(parts.sum(1), *ends, joined([[0] * 3000]), parts, smooth=True)
    np.testing.assert_allclose(result, np.tile([0.25, 0.75], (3000, 1)), rtol=1e-12)


@pytest.mark.parametrize("smooth", [False, True])
def test_posteriors_refuse_what_has_no_answer(smooth):
    transfer, *ends = rotated(tensors([np.diag([1, 0]), np.diag([0, 1])], [0.5, 0.5], [1, 1]), 0)
    with pytest.raises(InputError, match="impossible"):
        posteriors(transfer, *ends, joined([[0, 1]]), transfer[:, None], smooth=smooth)
    with pytest.raises(InputError, match="parts must have"):
        posteriors(transfer, *ends, joined([[0]]), transfer, smooth=smooth)
    with pytest.raises(InputError, match="NaN"):
        posteriors(transfer * math.nan, *ends, joined([[0]]), transfer[:, None], smooth=smooth)
