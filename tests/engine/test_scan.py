"""The torch back ends' operations, arithmetic, memory and devices."""

import weakref

import numpy as np
import pytest
import torch
from engine_support import cuda, draw, random_model
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from qsclearn.engine import Sequences, log_likelihood, pieces, readout

PRODUCTS = {"mm", "bmm", "mv", "dot"}


class Counter(TorchDispatchMode):
    """Counts every operation that is not a view.

    Attributes:
        arithmetic: the additions and multiplications in matrix products.
        peak: the most bytes that their results held at one time.
        devices: of all the tensors that they touched.
    """

    def __init__(self):
        super().__init__()
        self.operations = self.arithmetic = self.peak = 0
        self.devices = set()
        self._held = weakref.WeakKeyDictionary()
        self._bytes = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        name = function.overloadpacket.__name__
        if function.is_view or name == "_unsafe_view":
            return result
        read, written = ([t for t in tree_leaves(part) if torch.is_tensor(t)] for part in (args, result))
        self.operations += 1
        self.devices |= {tensor.device.type for tensor in read + written if tensor.numel()}
        if name in PRODUCTS:
            self.arithmetic += 2 * result.numel() * args[0].shape[-1]
        for storage in (tensor.untyped_storage() for tensor in written):
            if storage not in self._held:
                self._held[storage] = storage.nbytes()
                self._hold(storage.nbytes())
                weakref.finalize(storage, self._hold, -storage.nbytes())
        return result

    def _hold(self, change):
        self._bytes += change
        self.peak = max(self.peak, self._bytes)


def watched(kind, size, symbols, uses, models=1, device="meta"):
    """The counts of a first gradient, with its plans. On the meta device, reading any value raises.

    A "readout" has two inputs, and `symbols` outcomes.
    """
    rng = np.random.default_rng(0)

    def leaf(values):
        return torch.from_numpy(values).to(device).requires_grad_()

    shape = (2, symbols) if kind == "readout" else (models, symbols)
    moves = rng.random((*shape, size, size))
    transfer = leaf(moves / moves.sum(-2, keepdims=True) * rng.uniform(0.9, 1, (*shape, 1, size)))
    sequences = Sequences(rng.integers(2 if kind == "readout" else symbols, size=uses), [uses])
    problem = transfer, leaf(rng.random(size)), leaf(np.ones(size)), sequences
    densities = leaf(rng.normal(size=(uses, symbols))) if kind == "readout" else None
    with Counter() as counter:
        if kind == "readout":
            total = readout.log_likelihood(*problem, lambda begin, end: densities[begin:end], backend="scan")
        else:
            total = log_likelihood(*problem, backend="scan").sum()
        total.backward()
    return counter


def test_the_scan_stays_on_its_device_and_its_operations_grow_with_the_logarithm():
    model, counts = [tensor.to("meta").requires_grad_() for tensor in random_model(0, 4, 4)], []
    for lengths in [1000], [60_000, 0, 7, 40_000]:
        sequences = draw(0, 4, lengths)
        with torch.no_grad():
            log_likelihood(*model, sequences)
        with Counter() as counter:
            log_likelihood(*model, sequences).backward()
        assert counter.devices == {"meta"}
        counts.append(counter.operations)
    assert counts[1] < min(1100, 1.7 * counts[0])


@pytest.mark.parametrize("symbols", [4, 64])
def test_24_starts_of_two_qubits_take_at_most_2500_operations_on_the_150_000_uses_of_a_search(symbols):
    counter = watched("discrete", 16, symbols, 150_000, models=24)
    assert counter.operations <= 2500
    assert counter.peak < 6 * pieces.TENSOR_BYTES


def test_a_long_record_goes_through_bounded_memory(monkeypatch):
    monkeypatch.setattr(pieces, "TENSOR_BYTES", 1 << 20)
    counter = watched("discrete", 8, 4, 20_000, models=4, device="cpu")
    assert counter.peak < 7 << 20  # the messages of one direction take 5 MB in all


@pytest.mark.parametrize("kind", ["discrete", "readout"])
def test_the_arithmetic_of_large_models_goes_with_the_square(kind):
    """On the CPU, where the sweeps must really agree."""
    small, large = (watched(kind, size, 2, 2000, device="cpu") for size in (64, 128))
    assert large.arithmetic == pytest.approx(4 * small.arithmetic, rel=0.02)
    plain = 6 * 2000 * 128**2 * (2 if kind == "readout" else 1)  # forward, backward and the outer product
    assert large.arithmetic < 3.5 * plain


@cuda
def test_the_scan_never_waits_for_cuda_and_bounds_its_memory():
    model, sequences = [t.cuda().requires_grad_() for t in random_model(0, 4, 36)], draw(0, 4, [2_000_000])
    log_likelihood(*model, sequences).backward()
    torch.cuda.reset_peak_memory_stats()
    torch.cuda.set_sync_debug_mode("error")
    try:
        log_likelihood(*model, sequences).backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert torch.cuda.max_memory_allocated() < 8 * pieces.TENSOR_BYTES
