"""The compiled map from factors to the transfer form, against its definition in torch."""

from unittest import mock

import torch
from hypothesis import given
from hypothesis import strategies as st

from qsclearn import QuantumStateChannel, Record
from qsclearn.channels import fused


def values_and_gradients(build, leaves):
    results = build()[:2]
    generator = torch.Generator().manual_seed(0)
    loss = sum((part * torch.randn(part.shape, generator=generator)).sum() for part in results)
    return *results, *torch.autograd.grad(loss, leaves)


@given(st.integers(1, 3), st.integers(1, 3), st.integers(1, 4), st.integers(1, 16), st.integers(0, 99))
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


def test_a_singular_factor_gives_minus_infinity():
    channel = QuantumStateChannel(2, 2, 2, seed=0)
    channel.factor.data.zero_()
    assert channel.log_likelihood(Record([0, 1], [1, 1])) == -torch.inf
