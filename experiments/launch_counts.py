"""Counts of what one gradient would ask of a GPU. As a script, it counts with whichever qsclearn it finds.

It reads a case as JSON from its argument, so that it can serve an older release in a process of its own.
"""

import json
import math
import sys
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from qsclearn import engine

_PRODUCTS = {"mm", "bmm", "mv", "dot"}
_GATHERS = {"index", "index_select", "gather", "_embedding_bag", "_embedding_bag_forward_only"}
_SCATTERS = {"index_put_", "index_add_", "index_copy_"}


class Counter(TorchDispatchMode):
    """Counts every operation that is not a view.

    Attributes:
        arithmetic: the additions and multiplications in matrix products.
        traffic: the bytes that the operations read and write.
        peak: the most bytes that their results held at one time.
        devices: of all the tensors that they touched.
    """

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.arithmetic = self.traffic = self.peak = 0
        self.devices: set[str] = set()
        self._held: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()
        self._bytes = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        name = function.overloadpacket.__name__
        if function.is_view or name == "_unsafe_view":
            return result
        read, written = ([t for t in tree_leaves(part) if isinstance(t, Tensor)] for part in (args, result))
        self.operations += 1
        self.devices |= {tensor.device.type for tensor in read + written if tensor.numel()}
        if name in _PRODUCTS:
            self.arithmetic += 2 * result.numel() * args[0].shape[-1]
        # These touch only some rows of their first argument.
        moved = 2 * written if name in _GATHERS else 2 * read[1:] if name in _SCATTERS else read + written
        self.traffic += 0 if "empty" in name else sum(tensor.nbytes for tensor in moved)
        for storage in (tensor.untyped_storage() for tensor in written):
            if storage not in self._held:
                self._held[storage] = storage.nbytes()
                self._hold(storage.nbytes())
                weakref.finalize(storage, self._hold, -storage.nbytes())
        return result

    def _hold(self, change: int) -> None:
        self._bytes += change
        self.peak = max(self.peak, self._bytes)


def gradient_of(
    kind: str, size: int, symbols: int, uses: int, models: int = 1, device: str = "meta", stay: float = 0.0
) -> Callable[..., None]:
    """A function that takes one gradient of random models on a random record, given a back end.

    Args:
        kind: "discrete"; "readout", with two inputs and `symbols` outcomes; or "trellis", for the output law
            of `size` states with `symbols` inputs.
        stay: the probability that a use leaves the state as it is.
    """
    rng = np.random.default_rng(0)

    def leaf(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(device).requires_grad_()

    def matrices(*shape: int) -> Tensor:
        moves = rng.random((*shape, size, size))
        moves = (1 - stay) * moves / moves.sum(-2, keepdims=True) + stay * np.eye(size)
        return leaf(moves * rng.uniform(0.9, 1, (*shape, 1, size)))  # a symbol says a little about the state

    sequences = engine.Sequences(rng.integers(2 if kind == "readout" else symbols, size=uses), [uses])
    ends = leaf(rng.random(size)), leaf(np.ones(size))
    if kind == "discrete":
        transfer = matrices(models, symbols)
        return lambda backend: (
            engine.log_likelihood(transfer, *ends, sequences, backend=backend).sum().backward()
        )
    from qsclearn.engine import readout, trellis  # the release has neither

    if kind == "readout":
        transfer, densities = matrices(2, symbols), leaf(rng.normal(size=(uses, symbols)))
        return lambda backend: readout.log_likelihood(
            transfer, *ends, sequences, lambda begin, end: densities[begin:end], backend=backend
        ).backward()
    z, log_g, branches = leaf(rng.normal(size=(uses, 2))), leaf(np.zeros(uses)), size * symbols
    means, priors = leaf(rng.normal(size=(branches, 2))), leaf(np.ones(branches))
    model = trellis.Trellis(symbols, round(math.log(size, symbols)), means, 0.0, 0.01, ends[1], priors)
    return lambda backend: trellis.log_likelihood(
        model, lambda a, b: (z[a:b], log_g[a:b], None), sequences, given_inputs=False, backend=backend
    ).backward()


def counted(**case: Any) -> dict[str, float]:
    """The counts of a second gradient, as in training, where the plans exist already."""
    gradient = gradient_of(**case)
    gradient("scan")
    with Counter() as counter:
        gradient("scan")
    return {name: getattr(counter, name) for name in ("operations", "arithmetic", "traffic", "peak")}


if __name__ == "__main__":
    print(json.dumps(counted(**json.loads(sys.argv[1]))))
