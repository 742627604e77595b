"""Sweeps give the exact recursion or give way to the products. Small models stand in for large ones."""

import math

import numpy as np
import pytest
import torch
from engine_support import assert_same, draw, evaluate, joined, random_model, reference, shrink_tiles, tensors

from qsclearn.engine import log_likelihood, pieces, readout


@pytest.fixture
def multiplied(monkeypatch):
    """Every model is swept, in pieces of 8 uses. Lists the times that products were needed after all."""
    monkeypatch.setattr(pieces, "LARGE", 1)
    monkeypatch.setattr(pieces, "_STEPS", (8, 8))
    monkeypatch.setattr(pieces, "_ROWS_PER_SWEEP", 1)
    calls, products = [], pieces._multiplied
    monkeypatch.setattr(pieces, "_multiplied", lambda *given: calls.append(given) or products(*given))
    return calls


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("tile", [250, 10**4])
def test_sweeps_equal_the_reference(multiplied, monkeypatch, signed, tile):
    shrink_tiles(monkeypatch, 16, tile)
    model, sequences = random_model(0, 3, 16, signed=signed), draw(0, 3, [400, 0, 7, 30], [1, 2, -1, 0.5])
    assert_same(evaluate(model, sequences, "scan"), reference(model, sequences))
    assert not multiplied


def test_sweeps_equal_finite_differences(multiplied):
    transfer, start, ends = random_model(0, 2, 6)
    transfer, sequences = transfer + 1, draw(0, 2, [70])  # it forgets quickly

    def value(*model):
        return log_likelihood(*model, sequences, backend="scan")

    model = [tensor.requires_grad_() for tensor in (transfer, start, ends)]
    assert torch.autograd.gradcheck(value, model, fast_mode=True)
    assert not multiplied


def test_a_model_that_never_forgets_is_multiplied_out(multiplied):
    model = tensors([np.diag([0.6, 0.5]), np.diag([0.4, 0.5])], [0.5, 0.5], [1, 1])
    sequences = draw(0, 2, [200])
    assert_same(evaluate(model, sequences, "scan"), reference(model, sequences))
    assert multiplied


def test_a_state_that_is_all_but_ruled_out_is_not_taken_for_forgotten(multiplied):
    """After any piece the second state is under 1e-20, whatever the guess. In the end it alone survives."""
    model = tensors([np.diag([1, 1e-3]), np.diag([1e-300, 1])], [0.5, 0.5], [1, 1])
    value = evaluate(model, joined([[0] * 60 + [1]]), "scan")[0]
    assert value.item() == pytest.approx(math.log2(0.5) + 60 * math.log2(1e-3), rel=1e-13)


def test_a_guess_may_be_impossible_where_the_record_is_not(multiplied):
    model = tensors([[[0, 0], [0.5, 0]], [[0, 0.25], [0, 0]]], [1, 0], [1, 1])
    sequences = joined([[0, 1] * 40])
    assert_same(evaluate(model, sequences, "scan"), reference(model, sequences))


def test_a_model_that_is_not_finite_does_not_hold_up_the_others(multiplied):
    (transfer, *ends), sequences = random_model(0, 3, 16), draw(0, 3, [300])
    values = log_likelihood(torch.stack([transfer * math.nan, transfer]), *ends, sequences, backend="scan")
    assert values.tolist() == pytest.approx([-math.inf, log_likelihood(transfer, *ends, sequences).item()])
    assert not multiplied


@pytest.mark.parametrize("forgets", [True, False])
def test_a_swept_readout_equals_the_reference(multiplied, forgets):
    transfer, *ends = random_model(0, 6, 16, signed=True)
    transfer = transfer if forgets else torch.eye(16) + transfer / 100
    sequences = draw(0, 2, [300, 9, 1, 20], [1, 0, 2, -1])
    inputs = transfer.unflatten(0, (2, 3)), *ends, *tensors(np.random.default_rng(0).normal(size=(330, 3)))
    transfer, *ends, table = inputs = [tensor.requires_grad_() for tensor in inputs]
    found = readout.log_likelihood(transfer, *ends, sequences, lambda a, b: table[a:b], backend="scan")
    mixed = torch.einsum("tk,tk...->t...", table.exp(), transfer[sequences.symbols.tolist()])
    each = type(sequences)(np.arange(330), sequences.lengths, sequences.weights)
    expected = log_likelihood(mixed, *ends, each, backend="reference")
    assert_same(*([value, *torch.autograd.grad(value, inputs)] for value in (found, expected)))
    assert bool(multiplied) != forgets
