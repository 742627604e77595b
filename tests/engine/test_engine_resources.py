"""Threads, processes, memory and devices."""

import multiprocessing
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import torch
from engine_support import assert_same, cuda, draw, evaluate, random_model, shrink_tiles
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from qsclearn.engine import Sequences, jit, log_likelihood, scan, threads
from qsclearn.errors import InputError


@pytest.mark.parametrize("size", [4, 9, 16, 40])
@pytest.mark.parametrize("tile", [7000, 10**6])
def test_no_bit_depends_on_the_threads_or_the_batch(monkeypatch, size, tile):
    shrink_tiles(monkeypatch, size, tile)
    model, sequences = random_model(0, 4, size, signed=True), draw(0, 4, [60_000, 9])
    with threads(1):
        expected = evaluate(model, sequences, "kernel")
    for count in 2, 3:
        with threads(count):
            assert all(map(torch.equal, evaluate(model, sequences, "kernel"), expected))
    with threads(2):
        value, slope, *_ = evaluate((model[0].expand(3, -1, -1, -1), *model[1:]), sequences, "kernel")
    assert (value == expected[0]).all() and (slope == expected[1]).all()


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


def test_a_pickle_leaves_the_plans_behind():
    model, sequences = random_model(0, 4, 4), draw(0, 4, [5000, 10], [1, 2])
    before = pickle.dumps(sequences)
    expected = evaluate(model, sequences, "kernel")
    assert pickle.dumps(sequences) == before
    assert_same(evaluate(model, pickle.loads(before), "kernel"), expected)


def test_a_mapped_record_is_neither_copied_nor_given_a_message_for_each_use(tmp_path, monkeypatch):
    shrink_tiles(monkeypatch, 16, 4000)
    n, model = 2_000_000, random_model(0, 2, 16)
    loaded = draw(0, 2, [n])
    expected = evaluate(model, loaded, "kernel")
    np.save(tmp_path / "symbols.npy", loaded.symbols)
    mapped = np.load(tmp_path / "symbols.npy", mmap_mode="r")
    sequences = Sequences(mapped, [n])
    assert np.shares_memory(sequences.symbols, mapped)
    with ThreadPoolExecutor(1) as fresh:  # a new thread has no scratch memory yet
        tracemalloc.start()
        result = fresh.submit(evaluate, model, sequences, "kernel").result()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert_same(result, expected)
    assert peak < 8 * n  # two messages for each use would take 256 n


def test_kernels_compile_where_no_folder_can_hold_a_cache():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # it has no file, so Numba finds no folder for it
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(scope["double"])
    assert jit.compiled(scope["double"])(2) == 4


class Watch(TorchDispatchMode):
    """Records the operations that would be launched, their devices and their largest result."""

    def __init__(self):
        super().__init__()
        self.count, self.devices, self.largest = 0, set(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        seen = [leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor)]
        self.devices |= {tensor.device.type for tensor in seen}
        self.largest = max(self.largest, *(tensor.nbytes for tensor in seen))
        self.count += not function.is_view
        return result


def watched(size, lengths):
    """A repeated gradient on the meta device, where reading any value or data-dependent shape raises."""
    model, sequences = [t.to("meta").requires_grad_() for t in random_model(0, 4, size)], draw(0, 4, lengths)
    with torch.no_grad():
        log_likelihood(*model, sequences)
    with Watch() as watch:
        log_likelihood(*model, sequences).backward()
    return watch


def test_the_scan_stays_on_its_device_and_its_operations_grow_with_the_logarithm():
    short, long = watched(4, [1000]), watched(4, [60_000, 0, 7, 40_000])
    assert short.devices == long.devices == {"meta"}
    assert long.count < 70 * 17  # 2**17 tokens at most
    assert long.count < 1.7 * short.count


def test_the_scan_bounds_its_tensors_at_three_qubits():
    assert watched(64, [30_000]).largest <= scan.TREE_BYTES // 2


@cuda
def test_the_scan_never_waits_for_cuda_and_bounds_its_memory():
    model, sequences = [t.cuda().requires_grad_() for t in random_model(0, 4, 64)], draw(0, 4, [200_000])
    log_likelihood(*model, sequences).backward()
    torch.cuda.reset_peak_memory_stats()
    torch.cuda.set_sync_debug_mode("error")
    try:
        log_likelihood(*model, sequences).backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert torch.cuda.max_memory_allocated() < 4 * scan.TREE_BYTES
