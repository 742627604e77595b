"""The input law as a differentiable module."""

import numpy as np
import pytest
import torch

import qsclearn
from qsclearn import FiniteStateChannel, Record, Source
from qsclearn.rates.terms import total


@pytest.mark.parametrize("initial_state", [None, [0.2, 0.8]])
def test_the_bounds_gradient_in_the_source_matches_finite_differences(initial_state):
    source, channel = Source([[0.7, 0.3], [0.4, 0.6]], initial_state), FiniteStateChannel(2, 2, 2, seed=0)
    symbols = channel.metadata.coding.encode(Record([[0, 1, 1, 0], [1]], [[1, None, 0, 0], [1]]))
    assert torch.autograd.gradcheck(
        lambda _: total(channel.distribution(), symbols, "lower-bound", source), [source.log_weights]
    )


def test_an_optimiser_finds_the_golden_ratio_and_keeps_a_forbidden_word_forbidden():
    """Without the word 11, the largest entropy rate is log2 of the golden ratio."""
    source = Source([[0.5, 0.5], [1, 0]])
    optimizer = torch.optim.Adam(source.parameters(), lr=0.05)
    for _ in range(150):
        optimizer.zero_grad()
        law, state = source()
        entropy = -(law * law.clamp(min=1e-300).log2()).sum((0, 1)) @ state
        (-entropy).backward()
        optimizer.step()
    assert entropy.item() == pytest.approx(np.log2((1 + np.sqrt(5)) / 2), abs=1e-5)
    x = qsclearn.simulate(qsclearn.example("binary-symmetric"), 20_000, input_law=source, seed=0).x
    assert not (x[1:] & x[:-1]).any() and x.mean() == pytest.approx(source.frequencies()[1], abs=0.01)


def test_a_source_travels_with_a_channel_but_is_not_trained_or_stored_as_part_of_it():
    channel, source = FiniteStateChannel(2, 2, 2, seed=0), Source([0.3, 0.7])
    channel.source = source
    assert channel.source is source and list(channel.state_dict()) == ["factor", "initial_factor", "floor"]
    record = qsclearn.simulate(channel, 2000, seed=0)
    result = qsclearn.fit(record, size=1, input_law=source, progress=False)
    assert source.log_weights.grad is None and result.channel.source.law.ravel().tolist() == [0.3, 0.7]
