"""A channel whose inputs are tied by additive noise, against the same channel written out."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from qsclearn import FiniteStateChannel, QuantumStateChannel, Record, Source
from qsclearn.channels import loading


@given(st.sampled_from([FiniteStateChannel, QuantumStateChannel]), st.integers(2, 4), st.integers(0, 99))
def test_it_is_the_noise_model_of_the_differences(build, symbols, seed):
    rng, general = np.random.default_rng(seed), build(symbols, symbols, 2, seed=seed)
    general.floor.fill_(0.01)
    tied, (x, y) = general.with_additive_noise(), rng.integers(symbols, size=(2, 3, 9))
    y = np.where(np.arange(9) == 4, np.nan, y)
    expected = general.log_likelihood(Record(0 * x, (y - x) % symbols)).item()
    rebuilt = loading.build(tied.blueprint() | {"meta": "{}"})
    rebuilt.load_state_dict(tied.state_dict())
    for same in tied, tied.unrestricted(), tied.as_saved(), rebuilt:
        assert same.log_likelihood(Record(x, y)).item() == pytest.approx(expected)
    coded, source = tied.metadata.coding.encode(Record(x, y)), Source(rng.dirichlet(np.ones(symbols)))
    first, second = (
        each.distribution().log_probability(coded, source) for each in (tied, tied.unrestricted())
    )
    assert torch.allclose(first, second)
