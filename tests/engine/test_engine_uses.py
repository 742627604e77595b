"""Per-use terms, shares and sampling, against enumeration and closed forms."""

import itertools
import math
from functools import reduce

import numpy as np
import pytest
import torch
from engine_support import cuda, draw, joined, random_model, rotated, shrink_tiles, split, tensors
from scipy.stats import chisquare

from qsclearn.engine import Sequences, log_terms, posteriors, sample, sampling
from qsclearn.errors import InputError


def mass(matrices, start, readout):
    return (readout @ reduce(lambda message, matrix: matrix @ message, matrices, start)).item()


@pytest.mark.parametrize("size", [1, 3, 9, 20])
@pytest.mark.parametrize("tile", [3, 1000])
def test_terms_are_ratios_of_prefix_probabilities(monkeypatch, size, tile):
    shrink_tiles(monkeypatch, size, tile)
    transfer, *ends = random_model(size, 3, size, signed=True)
    sequences = draw(0, 3, [0, 12, 1, 0, 5], [1, 0, -1, 2, 3])
    prefixes = [
        [mass(transfer[row[:t].tolist()], *ends) for t in range(len(row) + 1)] for row in split(sequences)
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
            seen, masses = row[: None if smooth else t + 1].tolist(), np.zeros(2)
            for choice in itertools.product(range(2), repeat=len(seen)):
                masses[choice[t]] += mass(parts[seen, list(choice)], *ends)
            expected.append(masses / masses.sum())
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


def random_channel(size):
    transfer = torch.stack([random_model(x, 3, size)[0] for x in range(2)])
    return rotated((transfer, *tensors(np.eye(size)[0], np.ones(size))), 0)


@pytest.mark.parametrize("size", [1, 2, 17])
def test_shots_follow_the_law(size):
    (transfer, *ends), x, shots = random_channel(size), [1, 0, 1], 30_000
    y = sample(transfer, *ends, joined([x] * shots), np.random.default_rng(0))
    law = [mass(transfer[x, list(outputs)], *ends) for outputs in itertools.product(range(3), repeat=3)]
    counts = np.bincount(y.reshape(-1, 3) @ [9, 3, 1], minlength=27)
    assert y.dtype == np.uint8
    assert chisquare(counts, shots * np.array(law)).pvalue > 1e-3


def test_sampling_restarts_at_each_sequence_whatever_the_chunks(monkeypatch):
    monkeypatch.setattr(sampling, "CHUNK", 4)
    counter = np.zeros((1, 300, 7, 7))
    counter[0, 293 + np.arange(7), (np.arange(7) + 1) % 7, np.arange(7)] = 1
    lengths = [0, 9, 0, 3, 4, 1, 0]
    x = Sequences(np.zeros(sum(lengths), np.uint8), lengths)
    y = sample(*tensors(counter, np.eye(7)[0], np.ones(7)), x, np.random.default_rng(0))
    assert y.tolist() == [293 + t % 7 for length in lengths for t in range(length)]


@pytest.mark.parametrize(
    ("entry", "x", "message"), [(0, 0, "no output"), (math.nan, 0, "NaN"), (1, 1, "symbol 1")]
)
def test_sampling_refuses_what_is_no_channel_for_the_input(entry, x, message):
    with pytest.raises(InputError, match=message):
        sample(*tensors([[[[entry]]]], [1], [1]), joined([[x]]), np.random.default_rng(0))


@cuda
def test_terms_take_tensors_on_cuda():
    model, sequences = random_model(0, 2, 3), draw(0, 2, [50])
    assert (log_terms(*(tensor.cuda() for tensor in model), sequences) == log_terms(*model, sequences)).all()
