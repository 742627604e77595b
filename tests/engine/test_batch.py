"""A batch gives every bit that its models give alone, on any number of threads."""

import math

import numpy as np
import pytest
import torch
from engine_support import assert_same, draw, evaluate, joined, random_model, reference, shrink_tiles, tensors

from qsclearn.engine import batch, log_likelihood, threads


@pytest.mark.parametrize("size", [3, 4, 8, 9, 16, 40])
@pytest.mark.parametrize("tile", [7000, 10**6])
def test_no_bit_depends_on_the_threads_or_the_batch(monkeypatch, size, tile):
    shrink_tiles(monkeypatch, size, tile)
    model, sequences = random_model(0, 4, size, signed=True), draw(0, 4, [60_000, 9])
    with threads(1):
        expected = evaluate(model, sequences, "kernel")
    for count in 2, 3:
        with threads(count):
            assert all(map(torch.equal, evaluate(model, sequences, "kernel"), expected))
    with threads(2):
        value, gradient, *_ = evaluate((model[0].expand(3, -1, -1, -1), *model[1:]), sequences, "kernel")
    if size == 4:  # a batch of these goes side by side, and adds in another order
        assert_same([value[2], gradient[2]], expected[:2])
    else:
        assert (value == expected[0]).all() and (gradient == expected[1]).all()


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_small_models_side_by_side_equal_the_reference_without_the_general_case(monkeypatch, size):
    models = [random_model(seed, 3, size) for seed in range(7)]
    transfers, starts = (torch.stack([model[i] for model in models]) for i in range(2))
    transfers[1] *= 2.0**200
    transfers[2, 0] *= torch.logspace(0, -12, size)  # it is rescaled at other uses than its neighbours
    transfers[5, 1, 0, 0] *= -0.01 if size > 1 else 1
    model, sequences = (transfers, starts, models[0][2]), draw(0, 3, [900, 0, 30, 5], [1, 2, -0.5, 0])
    monkeypatch.setattr(batch, "_tile_by_tile", None)
    monkeypatch.setattr(batch, "_WORTH_A_THREAD", 0)
    with threads(1):
        found = evaluate(model, sequences, "kernel")
    with threads(2):
        assert all(map(torch.equal, evaluate(model, sequences, "kernel"), found))
    assert_same(found, reference(model, sequences))


@pytest.mark.parametrize("size", [2, 6])
def test_only_models_in_trouble_leave_the_compiled_loop(monkeypatch, size):
    usual, sequences = random_model(0, 2, size)[0], joined([[0, 1, 1, 1] * 800])
    overflowing = torch.diag(torch.tensor([0.25] + [1.0] * (size - 1))).double().expand(2, -1, -1)
    underflowing = overflowing.clone()
    underflowing[1, 0, 0] = 1e-200
    transfers = torch.stack([usual, overflowing, usual * 0, underflowing, usual * math.nan, usual / 2])
    ends = tensors(np.eye(size)[0], np.ones(size))
    alone = [evaluate((transfer, *ends), sequences, "kernel")[:2] for transfer in transfers]
    general, seen = batch._tile_by_tile, []
    monkeypatch.setattr(batch, "_tile_by_tile", lambda *args: seen.append(args) or general(*args))
    value = log_likelihood(transfers.requires_grad_(), *ends, sequences)
    (gradient,) = torch.autograd.grad(value.sum(), transfers)
    assert len(seen) == 4
    for m, expected in enumerate(alone):
        assert all(map(torch.equal, (value[m], gradient[m]), expected))
