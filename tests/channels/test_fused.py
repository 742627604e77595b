"""The compiled maps from parameters and samples, against their definitions in torch."""

from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from qsclearn import FiniteStateChannel, QuantumStateChannel, Record
from qsclearn.channels import fused
from qsclearn.channels.readout.gaussians import Gaussians
from qsclearn.engine import threads


def values_and_gradients(build, leaves):
    results = build()[:2]
    generator = torch.Generator().manual_seed(0)
    loss = sum((part * torch.randn(part.shape, generator=generator)).sum() for part in results)
    return *results, *torch.autograd.grad(loss, leaves)


@given(
    st.integers(1, 3),
    st.integers(1, 3),
    st.sampled_from([1, 2, 3, 4, 5, 8]),
    st.integers(1, 30),
    st.integers(0, 99),
)
def test_it_equals_the_torch_version(inputs, outputs, size, rank, seed):
    channel = QuantumStateChannel(inputs, outputs, size, rank=min(rank, size * size), seed=seed)
    generator = torch.Generator().manual_seed(seed)
    own = list(channel.parameters())
    batch = [torch.randn(3, *part.shape, generator=generator).double().requires_grad_() for part in own]
    with torch.no_grad():
        channel.floor.fill_(0.1)
        for parameter, drawn in zip(own, batch, strict=True):
            parameter.copy_(drawn[0])
    for build, leaves in (channel.transfer, own), (lambda: channel._assemble(*batch), batch):
        compiled = values_and_gradients(build, leaves)
        with mock.patch.object(fused, "LARGEST", 0):
            torch.testing.assert_close(compiled, values_and_gradients(build, leaves), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("size", [1, 3, 8])
def test_the_classical_map_equals_the_torch_version(size):
    channel, generator = FiniteStateChannel(2, 3, size), torch.Generator().manual_seed(size)
    batch = [
        torch.randn(3, *p.shape, generator=generator).double().requires_grad_() for p in channel.parameters()
    ]
    found = (
        values_and_gradients(lambda f=f: f(*batch), batch) for f in (channel._assemble, channel._in_torch)
    )
    torch.testing.assert_close(*found, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("kind", [FiniteStateChannel, QuantumStateChannel])
@pytest.mark.parametrize("floor", [0, 0.1])
def test_the_likelihood_in_one_step_equals_that_through_the_transfer_form(kind, floor, rng):
    channel, record = kind(2, 3, 3, seed=0), Record(rng.integers(2, size=200), rng.integers(3, size=200))
    channel.floor.fill_(floor)
    symbols, own = channel.metadata.coding.encode(record), list(channel.parameters())
    values = channel.log_likelihood(record), channel.distribution().log_probability(symbols) / 200
    with torch.no_grad():
        assert channel.log_likelihood(record) == values[0]
    found = ((value, *torch.autograd.grad(-3 * value, own)) for value in values)
    torch.testing.assert_close(*found, rtol=1e-10, atol=1e-12)


def test_no_bit_of_a_large_memorys_map_depends_on_the_threads():
    channel, found = QuantumStateChannel(3, 4, 8, seed=0), []
    for count in 1, 2:
        with threads(count):
            found.append(values_and_gradients(lambda: channel.transfer()[:2], list(channel.parameters())))
    torch.testing.assert_close(*found, rtol=0, atol=0)


def test_a_singular_factor_gives_minus_infinity():
    channel = QuantumStateChannel(2, 2, 2, seed=0)
    channel.factor.data.zero_()
    assert channel.log_likelihood(Record([0, 1], [1, 1])) == -torch.inf


@pytest.mark.parametrize(("columns", "uses", "floor"), [(1, 5, 0.0), (2, 1100, 0.01), (3, 77, 0.0)])
def test_the_readouts_densities_equal_the_torch_version(columns, uses, floor, rng):
    gaussians, floor = Gaussians(3, columns), torch.tensor(floor).double()
    for name, tensor in gaussians.state_dict().items():
        change = torch.tensor(0.3 * rng.normal(size=tensor.shape))
        tensor += change.tril(-1) if name == "first_roots" else change
    samples = (rng.standard_cauchy((uses, columns)) * 3).astype(np.float32)
    samples[0, 0], samples[1, 0] = 1e30, np.nan
    leaves = list(gaussians.parameters())
    found = (
        values_and_gradients(lambda f=f: [f(samples, floor)], leaves)
        for f in (gaussians, gaussians._in_torch)
    )
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-10)
