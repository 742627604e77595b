"""Models, data and comparisons that the engine's tests share."""

from functools import reduce

import numpy as np
import pytest
import torch

from qsclearn.engine import Sequences, log_likelihood, pieces, plan
from qsclearn.engine.simd import padded

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
CASES = [
    pytest.param(("kernel", "cpu"), id="kernel"),
    pytest.param(("scan", "cpu"), id="scan"),
    *[pytest.param(("auto", "cuda"), id="cuda")] * torch.cuda.is_available(),
]


def tensors(*arrays):
    return tuple(torch.tensor(np.array(array), dtype=torch.float64) for array in arrays)


def rotated(model, seed):
    """The same law in a random orthonormal basis, where the entries have both signs."""
    transfer, start, readout = model
    (basis,) = tensors(np.linalg.qr(np.random.default_rng(seed).normal(size=transfer.shape[-2:]))[0])
    return basis @ transfer @ basis.T, basis @ start, basis @ readout


def random_model(seed, symbols, size, signed=False):
    rng = np.random.default_rng(seed)
    transfer = rng.random((symbols, size, size)) ** 3 + rng.random((symbols, 1, 1)) * size * np.eye(size)
    model = tensors(transfer / transfer.sum((0, 1)), rng.random(size), 0.1 + rng.random(size))
    return rotated(model, seed) if signed else model


def draw(seed, symbols, lengths, weights=None):
    flat = np.random.default_rng(seed).integers(symbols, size=sum(lengths))
    return Sequences(flat.astype(np.min_scalar_type(symbols)), lengths, weights)


def joined(rows, weights=None):
    return Sequences(np.concatenate(rows).astype(np.uint8), [len(row) for row in rows], weights)


def split(sequences):
    return np.split(sequences.symbols, np.cumsum(sequences.lengths))[:-1]


def shrink_tiles(patch, size, tokens):
    patch.setattr(plan, "TILE_BYTES", tokens * 8 * padded(size))
    patch.setattr(plan, "CHUNK", 7 * tokens)
    patch.setattr(pieces, "TENSOR_BYTES", tokens * 8 * (size + 8))


def probability(matrices, start, readout):
    """The unscaled product, for short sequences."""
    return (readout @ reduce(lambda message, matrix: matrix @ message, matrices, start)).item()


def reference(model, sequences):
    """The reference back end's value and three gradients."""
    model = [tensor.detach().requires_grad_() for tensor in model]
    value = log_likelihood(*model, sequences, backend="reference")
    return [value.detach(), *torch.autograd.grad(value.sum(), model)]


def evaluate(model, sequences, backend, device="cpu"):
    """The engine's value and three gradients. The value must not depend on whether they are asked for."""
    model = [tensor.detach().to(device).requires_grad_() for tensor in model]
    value = log_likelihood(*model, sequences, backend=backend)
    with torch.no_grad():
        assert torch.equal(log_likelihood(*model, sequences, backend=backend), value)
    gradients = torch.autograd.grad(value.sum(), model)
    return [tensor.detach().cpu() for tensor in (value, *gradients)]


def assert_same(actual, expected):
    for got, wanted in zip(actual, expected, strict=True):
        torch.testing.assert_close(got, wanted, rtol=0, atol=1e-10 * max(wanted.abs().max().item(), 1))
