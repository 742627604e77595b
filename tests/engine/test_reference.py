"""The reference against brute force, finite differences and hmmlearn."""

import itertools
import math

import numpy as np
import pytest
import torch
from engine_support import (
    assert_same,
    draw,
    joined,
    random_model,
    reference,
    tensors,
)
from hmmlearn.hmm import CategoricalHMM

from qsclearn.engine import (
    log_likelihood,
)


@pytest.mark.parametrize("signed", [False, True])
def test_the_reference_and_its_gradient_equal_the_sum_over_all_state_paths(signed):
    model = [tensor.requires_grad_() for tensor in random_model(0, 2, 3, signed=signed)]
    (transfer, start, readout), rows, weights = model, [[1, 0, 0, 1], [], [0, 1]], [1, 2, -0.5]
    total = 0
    for row, weight in zip(rows, weights, strict=True):
        paths = torch.tensor(list(itertools.product(range(3), repeat=len(row) + 1)))
        steps = transfer[torch.tensor(row, dtype=torch.long), paths[:, 1:], paths[:, :-1]]
        total += weight * (start[paths[:, 0]] * steps.prod(1) * readout[paths[:, -1]]).sum().log2()
    assert_same(reference(model, joined(rows, weights)), [total.detach(), *torch.autograd.grad(total, model)])


def test_the_reference_has_the_first_and_second_derivatives_of_finite_differences():
    model, sequences = [tensor.requires_grad_() for tensor in random_model(0, 2, 2)], draw(0, 2, [6, 0])
    for check in torch.autograd.gradcheck, torch.autograd.gradgradcheck:
        assert check(lambda *m: log_likelihood(*m, sequences, backend="reference"), model)


def test_the_reference_equals_hmmlearn():
    rng = np.random.default_rng(0)
    peer = CategoricalHMM(3, n_features=4)
    peer.startprob_, peer.transmat_ = rng.dirichlet(np.ones(3)), rng.dirichlet(np.ones(3), 3)
    peer.emissionprob_ = rng.dirichlet(np.ones(4), 3)
    model = tensors(peer.transmat_.T * peer.emissionprob_.T[:, None], peer.startprob_, np.ones(3))
    sequences = draw(0, 4, [200, 30])
    expected = peer.score(sequences.symbols[:, None], sequences.lengths) / math.log(2)
    assert reference(model, sequences)[0].item() == pytest.approx(expected, rel=1e-12)
