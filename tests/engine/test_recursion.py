"""The kernel's memory."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from engine_support import assert_same, draw, evaluate, random_model, shrink_tiles

from qsclearn.engine import Sequences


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
