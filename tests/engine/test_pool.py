"""Threads and processes."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from engine_support import draw, evaluate, random_model

from qsclearn.engine import log_likelihood, threads
from qsclearn.errors import InputError


def test_threads_must_be_positive():
    with pytest.raises(InputError, match="1 or more"), threads(0):
        pass


def test_callers_on_several_threads_can_share_sequences():
    models, shared = [random_model(seed, 4, 4 + seed % 2 * 12) for seed in range(8)], draw(0, 4, [30_000])
    with ThreadPoolExecutor(4) as callers:
        results = list(callers.map(lambda model: evaluate(model, shared, "kernel"), models))
    for model, result in zip(models, results, strict=True):
        assert all(map(torch.equal, result, evaluate(model, draw(0, 4, [30_000]), "kernel")))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_gets_threads_of_its_own():
    model, context = random_model(0, 4, 16), multiprocessing.get_context("fork")
    result = context.Value("d")

    def work():
        with threads(2):
            value = log_likelihood(model[0].requires_grad_(), *model[1:], draw(0, 4, [50_000]))
        result.value = value.item()

    work()
    expected, result.value = result.value, 0
    child = context.Process(target=work, daemon=True)
    child.start()
    child.join(60)
    assert result.value == expected
