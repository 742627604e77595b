"""What a back end does for one chunk, and a record's chunks with the messages between them."""

import math
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.backends import takes_kernel
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.trellis import messages
from qsclearn.engine.trellis.chunks import Samples, Signal, chunk_at, chunk_ranges, read_samples, with_broken
from qsclearn.engine.trellis.graph import Graph, graph_for
from qsclearn.engine.trellis.kernel import Kernel
from qsclearn.engine.trellis.model import Trellis, check_trellis
from qsclearn.engine.trellis.plan import plan_for
from qsclearn.engine.trellis.scan import Scan
from qsclearn.engine.trellis.tables import Tables, tabulate
from qsclearn.engine.uploads import uploaded
from qsclearn.errors import InputError

Indices = Any  # of a chunk: a `Chunk` for the kernel, and a `Plan` for the scan. Both have its `weights`
Message = Any  # in a back end's own layout, or None at an end of the record

# The numbers in the marginals of one chunk: 64 MB.
_MOST_MARGINALS = 1 << 23
_FEWEST_SEQUENCES = 64


class Backend(Protocol):
    """`alpha` is the forward message before the chunk, and `beta` the backward message after it."""

    def costs(self) -> tuple[float, float]:
        """The fractions of a chunk's memory that a use and a sequence's start take."""

    def forward(self, chunk: Indices, samples: Samples, alpha: Message) -> tuple[Tensor, Message]:
        """Each use's term in nats, and the forward message after the chunk."""

    def gradients(
        self, chunk: Indices, samples: Samples, alpha: Message, beta: Message
    ) -> tuple[Tensor, list[Tensor], Message]:
        """The terms, the weighted gradients in z, the log floors and each table, and the new `beta`."""

    def marginals(
        self, chunk: Indices, samples: Samples, alpha: Message, beta: Message, of_hidden: bool
    ) -> tuple[Tensor, Message]:
        """The posteriors of the hidden value `[n, H]` or of the input `[n, X]`, and the new `beta`."""


def _goes_use_by_use(graph: Graph, sequences: Sequences) -> bool:
    """Whether the scan could run hardly any uses side by side. The CPU is then far quicker than a GPU."""
    is_wide = graph.layers[-1].before * graph.hidden > messages.MOST_DENSE_STATES
    return is_wide and len(sequences.lengths) < _FEWEST_SEQUENCES


class Evaluation:
    """One law on one record. Chunk k may go forward after chunk k - 1, and backward after chunk k + 1.

    Args:
        columns: the width of the marginals that will be asked for, if any.
        pilots: `[n]`, true at the uses whose recorded inputs the output law keeps.
    """

    def __init__(
        self,
        trellis: Trellis,
        signal: Signal,
        sequences: Sequences,
        given_inputs: bool,
        backend: str,
        columns: int = 0,
        pilots: np.ndarray | None = None,
    ) -> None:
        if backend not in ("auto", "kernel", "scan"):
            raise InputError(f"backend must be 'auto', 'kernel' or 'scan'; got {backend!r}.")
        check_trellis(trellis)
        if given_inputs or pilots is not None:
            sequences.require_alphabet(trellis.inputs)
        source_states = 0 if trellis.source is None else trellis.source.shape[-1]
        shape = trellis.inputs, trellis.memory, trellis.hidden_values, source_states, given_inputs
        self._graph = graph_for(*shape)
        self._signal, self._sequences, self._pilots = signal, sequences, None if given_inputs else pilots
        self.tables, self._log_floor, self.valid = tabulate(trellis, given_inputs)
        compiled = takes_kernel(trellis.means) or _goes_use_by_use(self._graph, sequences)
        kind = Kernel if backend == "kernel" or (backend == "auto" and compiled) else Scan
        self.backend: Backend = kind(self._graph, Tables(*(table.detach() for table in self.tables)))
        per_use, per_sequence = self.backend.costs()
        self.ranges = chunk_ranges(sequences, per_use + columns / _MOST_MARGINALS, per_sequence)
        self._key = "trellis", shape, tuple(self.ranges), trellis.means.device
        self._alphas: list[Message] = [None] * (len(self.ranges) + 1)
        self._betas: list[Message] = [None] * (len(self.ranges) + 1)

    def chunk(self, k: int) -> Indices:
        on_host = partial(chunk_at, self._sequences, self._graph, *self.ranges[k])
        if isinstance(self.backend, Kernel):
            pilots = self._sent(k, torch.device("cpu"))
            return on_host() if pilots is None else on_host()._replace(pilots=pilots.numpy())
        device = self.tables.means.device
        plan = self._sequences.chunk_on_device(self._key, k, lambda: plan_for(on_host(), self._graph, device))
        return plan._replace(pilots=self._sent(k, device))

    def _sent(self, k: int, device: torch.device) -> Tensor | None:
        """The input of each pilot in the chunk, and -1 at its other uses."""
        if self._pilots is None:
            return None
        uses = slice(*self.ranges[k])
        is_pilot = uploaded(self._pilots[uses], device, np.copy, "pilots")
        inputs = uploaded(self._sequences.symbols[uses], device, lambda x: x.astype(np.int64), "inputs")
        return torch.where(is_pilot, inputs, -1)

    def samples(self, k: int) -> Samples:
        return read_samples(self._signal, *self.ranges[k], self._log_floor, self.tables.means.shape[-1])

    def forward(self, k: int, chunk: Indices, samples: Samples) -> Tensor:
        """The terms in nats, with -inf where a sample is not finite."""
        clean, broken = samples.cleaned()
        terms, self._alphas[k + 1] = self.backend.forward(chunk, clean, self._alphas[k])
        return with_broken(terms, broken)

    def gradients(self, k: int, chunk: Indices, samples: Samples) -> tuple[Tensor, list[Tensor]]:
        """The terms, and the gradients of the whole record's weighted sum through this chunk's uses."""
        clean, broken = samples.cleaned()
        messages = self._alphas[k], self._betas[k + 1]
        terms, gradients, self._betas[k] = self.backend.gradients(chunk, clean, *messages)
        return with_broken(terms, broken), gradients

    def marginals(self, k: int, of_hidden: bool) -> Tensor:
        """The posteriors of the hidden value or of the input, with NaN where a sample is not finite."""
        clean, broken = self.samples(k).cleaned()
        messages = self._alphas[k], self._betas[k + 1]
        marginals, self._betas[k] = self.backend.marginals(self.chunk(k), clean, *messages, of_hidden)
        return marginals.masked_fill(broken[:, None], math.nan)
