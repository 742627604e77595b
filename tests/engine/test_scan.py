"""The scan's operations, memory and devices."""

import torch
from engine_support import cuda, draw, random_model
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from qsclearn.engine import log_likelihood, scan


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
