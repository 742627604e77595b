"""Mini-batches cover the training part, and come again with their plans."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import qsclearn
from qsclearn.channels.sequences import input_sequences, pair_sequences
from qsclearn.engine import log_likelihood, plan, readout, trellis
from qsclearn.engine.backends import torch_path
from qsclearn.training import data

RECORD = qsclearn.simulate(qsclearn.example("gilbert-elliott"), 1000, seed=0)
CHANNEL = qsclearn.FiniteStateChannel(2, 2, 2, seed=0)


def epochs(count, first=0, batch_size=240):
    """The batches of some epochs of one stage."""
    module = qsclearn.RecordDataModule(RECORD, CHANNEL, batch_size=batch_size, burn_in=10)
    loader, state = module.train_dataloader(), SimpleNamespace()
    module.trainer = SimpleNamespace(lightning_module=state)
    return [list(loader) for state.epochs_done in range(first, first + count)]


def digests(batches):
    return [batch.symbols.digest() for batch in batches]


def test_each_epoch_covers_the_training_part_in_an_order_that_a_resumed_run_repeats():
    found = epochs(4, batch_size=100)
    assert all(sum(batch.uses for batch in epoch) == 700 for epoch in found)
    assert len({tuple(digests(epoch)) for epoch in found}) == 4
    assert digests(epochs(1, first=3, batch_size=100)[0]) == digests(found[3])


def test_short_epochs_reach_every_batch_and_only_so_many_are_kept(monkeypatch):
    monkeypatch.setattr(data, "MAX_BATCHES", 2)
    everything = [batch for epoch in epochs(30, batch_size=100) for batch in epoch]
    assert sum({batch.symbols.digest(): batch.uses for batch in everything}.values()) == 700
    monkeypatch.setattr(data, "_KEPT_SYMBOLS", 300)
    bounded = [batch for epoch in epochs(30, batch_size=100) for batch in epoch]
    assert digests(bounded) == digests(everything)
    again = {id(batch): len(batch.symbols) for batch in bounded if sum(b is batch for b in bounded) > 1}
    assert 0 < sum(again.values()) <= 300


def ones(*shape):
    return torch.ones(shape, dtype=torch.float64, requires_grad=True)


def discrete(symbols, backend):
    return log_likelihood(ones(4, 2, 2), ones(2), ones(2), pair_sequences(symbols), backend=backend)


def behind_a_readout(symbols, backend):
    model = ones(2, 3, 2, 2), ones(2), ones(2)
    return readout.log_likelihood(
        *model, input_sequences(symbols), lambda a, b: ones(b - a, 3), backend=backend
    )


def on_a_trellis(symbols, backend):
    model = trellis.Trellis(2, 1, ones(4, 1), 0.0, 0.1, ones(2), ones(4))
    problem = model, lambda a, b: (ones(b - a, 1), ones(b - a), None), input_sequences(symbols)
    return trellis.log_likelihood(*problem, given_inputs=True, backend=backend)


class Planning(TorchDispatchMode):
    """Counts the sorts and searches by which indices are found on a device."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += "sort" in function.__name__
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("value", [discrete, behind_a_readout, on_a_trellis])
def test_the_torch_path_builds_each_batchs_plan_once(monkeypatch, value):
    """Every index that the host finds reaches torch through `from_numpy`."""
    sent, from_numpy = [], torch.from_numpy
    counts, batches = [], epochs(2)
    monkeypatch.setattr(torch, "from_numpy", lambda array: sent.append(array) or from_numpy(array))
    for epoch in batches:
        sent.clear()
        with torch_path(), Planning() as planning:
            for batch in epoch:
                value(batch.symbols, "scan").backward()
        counts.append(len(sent) + planning.count)
    assert counts[0] > 0 == counts[1]


def test_the_kernel_finds_each_batchs_words_once(monkeypatch):
    found, built, build = epochs(3), [], plan._build
    monkeypatch.setattr(plan, "_build", lambda *given: built.append(given) or build(*given))
    for batch in np.ravel(found):
        discrete(batch.symbols, "kernel").backward()
    assert len(built) == len(found[0]) == 3
