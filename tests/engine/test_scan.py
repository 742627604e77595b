"""The torch back ends' operations, arithmetic, memory and devices, and the formulas that predict them."""

import pytest
import torch
from engine_support import cuda, draw, random_model

from experiments.launch_counts import Counter, gradient_of
from qsclearn.engine import costs, log_likelihood, pieces


def watched(gradient):
    """The counts of a first gradient, with its plans. On the meta device, reading any value raises."""
    with Counter() as counter:
        gradient("scan")
    return counter


def assert_predicted(counter, work):
    found = counter.operations, counter.arithmetic, counter.traffic
    assert work[:3] == pytest.approx(found, rel=0.3)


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
    counter = watched(gradient_of("discrete", 16, symbols, 150_000, models=24))
    assert counter.operations <= 2500
    assert counter.peak < 6 * pieces.TENSOR_BYTES
    assert_predicted(counter, costs.discrete(16, symbols, 150_000, 24))


def test_a_long_record_goes_through_bounded_memory(monkeypatch):
    monkeypatch.setattr(pieces, "TENSOR_BYTES", 1 << 20)
    counter = watched(gradient_of("discrete", 8, 4, 20_000, models=4, device="cpu"))
    assert counter.peak < 7 << 20  # the messages of one direction take 5 MB in all
    assert_predicted(counter, costs.discrete(8, 4, 20_000, 4))


@pytest.mark.parametrize("kind", ["discrete", "readout"])
def test_the_arithmetic_of_large_models_goes_with_the_square(kind):
    """On the CPU, where the sweeps must really agree."""
    small, large = (watched(gradient_of(kind, size, 2, 2000, device="cpu")) for size in (64, 128))
    assert large.arithmetic == pytest.approx(4 * small.arithmetic, rel=0.02)
    plain = 6 * 2000 * 128**2 * (2 if kind == "readout" else 1)  # forward, backward and the outer product
    assert large.arithmetic < 3.5 * plain
    work = costs.readout(128, 2, 2, 2000) if kind == "readout" else costs.discrete(128, 2, 2000)
    assert_predicted(large, work)


def test_the_formulas_predict_a_small_readout_and_a_trellis():
    assert_predicted(
        watched(gradient_of("readout", 16, 4, 5000, device="cpu")), costs.readout(16, 2, 4, 5000)
    )
    assert_predicted(watched(gradient_of("trellis", 16, 2, 3000, device="cpu")), costs.trellis(16, 2, 3000))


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
