"""Samples against the law."""

import itertools
import math

import numpy as np
import pytest
import torch
from engine_support import (
    joined,
    probability,
    random_model,
    rotated,
    tensors,
)
from scipy.stats import chisquare

from qsclearn.engine import (
    Sequences,
    sample,
    sampling,
)
from qsclearn.errors import InputError


def random_channel(size):
    transfer = torch.stack([random_model(x, 3, size)[0] for x in range(2)])
    return rotated((transfer, *tensors(np.eye(size)[0], np.ones(size))), 0)


@pytest.mark.parametrize("size", [1, 2, 17])
def test_shots_follow_the_law(size):
    (transfer, *ends), x, shots = random_channel(size), [1, 0, 1], 30_000
    y = sample(transfer, *ends, joined([x] * shots), np.random.default_rng(0))
    law = [
        probability(transfer[x, list(outputs)], *ends) for outputs in itertools.product(range(3), repeat=3)
    ]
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
