"""The output law with pilots, against a sum over every value of the other inputs."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

import qsclearn
from qsclearn import Source
from qsclearn.engine import trellis
from qsclearn.records.symbols import Symbols

PILOTS = np.array([0, 1, 0, 0, 1, 1], bool)
CHANNELS = {
    "classical": lambda: qsclearn.FiniteStateChannel(3, 2, 2, seed=0),
    "quantum": lambda: qsclearn.QuantumStateChannel(2, 3, 2, seed=0),
    "readout": lambda: qsclearn.example("qubit-iq-readout"),
    "trellis": lambda: qsclearn.example("gaussian-interference", taps=[1, 0.5, -0.3], snr_db=3),
    "phase": lambda: qsclearn.example("phase-noise", constellation="qpsk", snr_db=5),
}


@pytest.mark.parametrize(
    ("kind", "backend"), [*((kind, "auto") for kind in CHANNELS), ("trellis", "scan"), ("phase", "scan")]
)
def test_pilots_are_not_summed_over(kind, backend, rng, monkeypatch):
    for name in "log_likelihood", "log_terms", "posteriors":
        monkeypatch.setattr(trellis, name, partial(getattr(trellis, name), backend=backend))
    channel = CHANNELS[kind]().requires_grad_()
    channel.set_floor(0.02)
    law = rng.dirichlet(np.full(channel.inputs, 5))
    source, x = Source(law), rng.integers(channel.inputs, size=6).astype(np.uint8)
    drawn = channel.distribution().sample(x, np.array([4, 2]), rng)
    symbols: Symbols = replace(drawn, pilots=PILOTS)

    model, inputs, joint = channel.distribution(), [], []
    for free in itertools.product(range(channel.inputs), repeat=3):
        inputs.append(sent := x.copy())
        sent[~PILOTS] = free
        joint.append(2 ** model.log_probability(replace(drawn, x=sent)) * law[list(free)].prod())
    exact = torch.stack(joint).sum().log2()
    found = channel.distribution().log_probability(symbols, source)
    assert found.item() == pytest.approx(exact.item(), abs=1e-9)
    assert model.log_terms(symbols, source).sum() == pytest.approx(exact.item(), abs=1e-9)

    trained = channel.trained_parameters(True)
    for ours, theirs in zip(
        *(torch.autograd.grad(each, trained, materialize_grads=True) for each in (found, exact)), strict=True
    ):
        torch.testing.assert_close(ours, theirs, atol=1e-7, rtol=1e-6)
    shares = torch.stack(joint).detach().numpy() / 2 ** exact.item()
    marginals = np.einsum("k,ktx->tx", shares, np.eye(channel.inputs)[np.array(inputs)])
    np.testing.assert_allclose(model.posteriors(symbols, source), marginals, atol=1e-9)
