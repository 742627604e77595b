"""Many short sequences, which share the messages of their beginnings and ends."""

import math

import numpy as np
import pytest
import torch
from engine_support import assert_same, draw, evaluate, joined, random_model, reference, rotated, tensors

from qsclearn.engine import batch, plan, tables, threads, tries
from qsclearn.engine.tries import shots_for


def by_general_case(model, sequences):
    """The recursion that the other tests hold to the reference, which is slow on so many sequences."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batch, "shots_for", lambda *_: [])
        return evaluate(model, sequences, "kernel")


@pytest.mark.parametrize("size", [1, 3, 4, 6, 9, 16, 20, 36, 64])
@pytest.mark.parametrize("tile", [300, 10**6])
def test_ragged_weighted_shots_are_exact_on_any_number_of_threads(monkeypatch, size, tile):
    monkeypatch.setattr(plan, "TILE_BYTES", tile * 8 * size)
    monkeypatch.setattr(tries, "_SMALLEST_GROUP", 0)
    rng = np.random.default_rng(size)
    sequences = draw(size, 2, rng.integers(40, size=900).tolist(), rng.choice([1, 1, 0, -2, 0.25], 900))
    model = random_model(size, 3, size, signed=tile > 300)
    expected = by_general_case(model, sequences)
    assert len(shots_for(sequences, size)) > (tile == 300)
    monkeypatch.setattr(batch, "_tile_by_tile", None)
    monkeypatch.setattr(batch, "_WORTH_A_THREAD", 0)
    monkeypatch.setattr(tables, "_WORTH_A_THREAD", 0)
    with threads(1):
        found = evaluate(model, sequences, "kernel")
    with threads(3):
        assert all(map(torch.equal, evaluate(model, sequences, "kernel"), found))
    assert_same(found, expected)


@pytest.mark.parametrize("size", [4, 6])
def test_shots_equal_the_reference(monkeypatch, size):
    monkeypatch.setattr(tries, "_SMALLEST_GROUP", 0)
    model, sequences = random_model(0, 2, size, signed=True), draw(0, 2, [0, 1, 2, 9, 12] * 10)
    assert shots_for(sequences, size)
    assert_same(evaluate(model, sequences, "kernel"), reference(model, sequences))


@pytest.mark.parametrize("size", [4, 6])
@pytest.mark.parametrize("change", range(1, 12))
def test_a_zero_by_cancellation_anywhere_in_a_shot_is_impossible(monkeypatch, size, change):
    monkeypatch.setattr(tries, "_SMALLEST_GROUP", 0)
    transfer = np.stack([np.diag(row) for row in np.eye(size)])
    model = rotated(tensors(transfer, np.full(size, 1 / size), np.ones(size)), change)
    rows = [[0] * change + [1] * (12 - change), *draw(0, 2, [300]).symbols[:, None].repeat(12, 1)]
    value, *gradients = evaluate(model, joined(rows), "kernel")
    assert value == -math.inf and not any(gradient.any() for gradient in gradients)
    assert evaluate(model, joined(rows[1:]), "kernel")[0].item() == pytest.approx(-300 * math.log2(size))


@pytest.mark.parametrize("tiny", [1e-5, 1e-40, 1e-300])
def test_tiny_probabilities_of_shots_are_exact(tiny):
    model = tensors([np.diag([1.0, 0.5]), np.diag([tiny, 0.5])], [1, 0], [1, 1])
    value, gradient, *_ = evaluate(model, joined([[0, 1, 1, 1] * 5] * 20), "kernel")
    assert value.item() == pytest.approx(300 * math.log2(tiny), rel=1e-13)
    assert gradient[1, 0, 0].item() == pytest.approx(300 / tiny / math.log(2), rel=1e-12)
