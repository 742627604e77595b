"""A long record's gradient in one pass equals that in two, whether or not the model forgets."""

import numpy as np
import pytest
import torch
from engine_support import assert_same, draw, evaluate, random_model, shrink_tiles

from qsclearn.channels.trellis import phase
from qsclearn.engine import onepass, readout, trellis
from qsclearn.engine.readout import chunks as readout_chunks
from qsclearn.engine.trellis import chunks as trellis_chunks

lengths = pytest.mark.parametrize("lengths", [[3000], [1000, 0, 3, 1597, 400]], ids=["one", "several"])
forgets = pytest.mark.parametrize("forgets", [True, False], ids=["forgets", "remembers"])


@pytest.fixture
def verdicts(monkeypatch):
    """Whether each guess was right."""
    found, agree = [], onepass.agree
    monkeypatch.setattr(onepass, "LOOKAHEAD_PARTS", 2)
    monkeypatch.setattr(onepass, "agree", lambda *a, **k: found.append(agree(*a, **k)) or found[-1])
    return found


def model_that(forgets, symbols, size, signed):
    transfer, start, end = random_model(0, symbols, size)
    transfer = transfer + 0.3 if forgets else torch.diag_embed(1 + 0.01 * transfer[:, 0])
    signs = torch.tensor([1, -1 if signed else 1]).repeat(size // 2)
    return transfer * signs * signs[:, None], start * signs, end * signs


def with_gradients(value, leaves):
    return [value.detach(), *torch.autograd.grad(-2 * value, leaves, materialize_grads=True)]


@lengths
@forgets
@pytest.mark.parametrize(("size", "signed"), [(4, True), (10, False)])
def test_discrete(monkeypatch, verdicts, lengths, forgets, size, signed):
    model, weights = model_that(forgets, 3, size, signed), np.linspace(1, -2, len(lengths))
    expected = evaluate(model, draw(0, 3, lengths, weights), "kernel")
    shrink_tiles(monkeypatch, size, 120)
    assert_same(evaluate(model, draw(0, 3, lengths, weights), "kernel"), expected)
    assert verdicts and all(verdicts) == forgets


@lengths
@forgets
@pytest.mark.parametrize(("size", "signed"), [(4, True), (6, False)])
def test_readout(monkeypatch, verdicts, lengths, forgets, size, signed):
    transfer, *ends = model_that(forgets, 6, size, signed)
    gain, noise = torch.ones(3).double(), torch.from_numpy(np.random.default_rng(0).normal(size=(3000, 3)))
    leaves = [tensor.requires_grad_() for tensor in (transfer.view(2, 3, size, size), *ends, gain)]
    sequences, calls = draw(0, 2, lengths, np.linspace(1, -2, len(lengths))), []

    def found():
        scaled = 2 * gain  # a parameter need not be a leaf

        def densities(begin, end):
            calls.append(begin)
            return noise[begin:end] * scaled

        value = readout.log_likelihood(*leaves[:3], sequences, densities, parameters=[scaled])
        return with_gradients(value, leaves)

    expected = found()
    calls.clear()
    monkeypatch.setattr(readout_chunks, "CHUNK_USES", 500)
    assert_same(found(), expected)
    assert verdicts and all(verdicts) == forgets == (len(calls) == len(set(calls)))


@lengths
@pytest.mark.parametrize(("phases", "given_inputs"), [(1, False), (1, True), (3, True)])
def test_trellis(monkeypatch, verdicts, lengths, phases, given_inputs):
    """A phase that stands still is never forgotten."""
    rng = np.random.default_rng(0)
    z, sequences = (
        torch.from_numpy(rng.normal(size=(3000, 2))),
        draw(0, 2, lengths, np.linspace(1, -2, len(lengths))),
    )
    arrays = 0.1 * rng.normal(size=(16, 2)), np.zeros(16), 0.1, rng.random(8), rng.random(16), 1.0
    leaves = [torch.tensor(array, dtype=torch.float64, requires_grad=True) for array in arrays]

    still = phase.grid(z.new_zeros(()), phases) if phases > 1 else None

    def signal(begin, end):
        return leaves[-1] * z[begin:end], -(leaves[-1] * z[begin:end]).abs().sum(1), None

    def found():
        model, options = trellis.Trellis(2, 3, *leaves[:-1], still), {"given_inputs": given_inputs}
        value = trellis.log_likelihood(
            model, signal, sequences, **options, parameters=[leaves[2], leaves[-1]]
        )
        return with_gradients(value, leaves)

    expected = found()
    monkeypatch.setattr(trellis_chunks, "LONGEST_CHUNK", 500)
    assert_same(found(), expected)
    assert verdicts and all(verdicts) == (phases == 1)
