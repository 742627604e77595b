"""A quantum channel with memory, before the states to send and the measurement are chosen."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn import limits
from qsclearn.channels import choi as algebra
from qsclearn.channels import kraus
from qsclearn.channels.base import Channel, Matrices
from qsclearn.channels.distribution import Distribution
from qsclearn.channels.families import QUANTUM
from qsclearn.channels.indecomposability import Forgetting
from qsclearn.channels.quantum import QuantumStateChannel
from qsclearn.channels.sources import Source
from qsclearn.channels.transfer import Transfer
from qsclearn.channels.validity import as_array, check_identity, checked_density
from qsclearn.errors import InputError
from qsclearn.io.modelfile import Entries
from qsclearn.records.coding import Label


def _basis(dimension: int) -> np.ndarray:
    return np.einsum("si,sj->sij", *[np.eye(dimension, dtype=complex)] * 2)


class MemoryChannel(Channel):
    """N(rho) = sum_k K_k rho K_k^H, from (input kron memory) to (output kron memory).

    `capacity` chooses the states that are sent and the measurement, unless they are given here. Every other
    function takes it as the channel of the paper's eq. (39), with the basis states where none were given.

    Args:
        operators: the Kraus operators [k, B d, A d], for an input of dimension A and an output of B.
        size: d, the dimension of the memory; 1 for none.
        initial_state: the memory's density matrix [d, d]; by default, the maximally mixed one.
        ensemble: fixed states to send, as vectors [x, A] or density matrices [x, A, A].
        povm: a fixed measurement [y, B, B].
        inputs, outputs: a label for each of those states and outcomes.

    Attributes:
        operators, ensemble, povm: as arrays of matrices. The last two are None unless they were given.
        dimensions: A and B.

    >>> decay = MemoryChannel([[[1, 0], [0, 0.6]], [[0, 0.8], [0, 0]]], size=1)
    >>> decay.dimensions
    (2, 2)
    """

    family = QUANTUM

    def __init__(
        self,
        operators: Any,
        size: int,
        initial_state: Any = None,
        *,
        ensemble: Any = None,
        povm: Any = None,
        inputs: Iterable[Label] | None = None,
        outputs: Iterable[Label | None] | None = None,
    ) -> None:
        stacked, size = kraus.listed(operators), limits.whole("size", size)
        rows, columns = stacked.shape[1:]
        if rows % size or columns % size:
            raise InputError(
                f"With a memory of size {size}, both sides of a Kraus operator must be multiples of {size}; "
                f"got {rows} x {columns}."
            )
        check_identity("The channel", "trace-preserving", np.einsum("kai,kaj->ij", stacked.conj(), stacked))
        dimensions, state = (columns // size, rows // size), checked_density(initial_state, size)
        states = None if ensemble is None else kraus.checked_ensemble(ensemble)
        effects = None if povm is None else kraus.checked_povm(povm)
        for name, given, dimension in zip(("ensemble", "povm"), (states, effects), dimensions, strict=True):
            if given is not None and given.shape[-1] != dimension:
                raise InputError(
                    f"{name} has dimension {given.shape[-1]}, but with a memory of size {size} the channel "
                    f"needs {dimension}."
                )
        measured = QuantumStateChannel.from_memory_channel(
            stacked,
            _basis(dimensions[0]) if states is None else states,
            _basis(dimensions[1]) if effects is None else effects,
            state,
            inputs=inputs,
            outputs=outputs,
        )
        super().__init__(measured.metadata.coding, size)
        self.operators, self.dimensions, self.ensemble, self.povm = stacked, dimensions, states, effects
        self.state, self.measured = state, measured.requires_grad_(False)

    def extra_repr(self) -> str:
        return f"dimensions={self.dimensions}, size={self.size}"

    def constraint_residual(self) -> float:
        return self.measured.constraint_residual()

    # The rest serves the package's other layers, and is not public.

    def holding(self, ensemble: Any, povm: Any) -> "MemoryChannel":
        """The same operators, with these in place of its own ensemble and POVM where they are not None."""
        return MemoryChannel(
            self.operators,
            self.size,
            self.state,
            ensemble=self.ensemble if ensemble is None else ensemble,
            povm=self.povm if povm is None else povm,
            inputs=self.input_labels if ensemble is None and self.ensemble is not None else None,
            outputs=self.output_labels if povm is None and self.povm is not None else None,
        )

    def repeated(self, uses: int) -> "MemoryChannel":
        """So many uses as one. The first use is the first tensor factor."""
        (sent, received), size = self.dimensions, self.size
        single = block = self.operators.reshape(-1, received, size, sent, size)
        for count in range(2, uses + 1):
            longer = np.einsum("jbmai,kcnem->jkbcnaei", block, single)
            fewer = kraus.fewest(longer.reshape(-1, received**count * size, sent**count * size))
            block = fewer.reshape(-1, received**count, size, sent**count, size)
        ensemble, povm = (
            None if given is None else kraus.products(given, uses) for given in (self.ensemble, self.povm)
        )
        operators = block.reshape(len(block), received**uses * size, -1)
        return MemoryChannel(operators, size, self.state, ensemble=ensemble, povm=povm)

    def choi_blocks(self) -> Tensor:
        """The Choi matrix, with each of its four indices split into the system's and the memory's."""
        sent, received = self.dimensions
        choi = torch.from_numpy(kraus.choi_of(self.operators))
        return choi.reshape((sent, self.size, received, self.size) * 2)

    def transfers(self, blocks: Tensor, ensembles: Tensor, povms: Tensor) -> Transfer:
        """Eq. (39), differentiable in a batch of ensembles [batch, x, A, A] and POVMs [batch, y, B, B]."""
        fed = torch.einsum("mipanjqb,kxmn->kxpqiajb", blocks, ensembles)
        choi = torch.einsum("kxpqiajb,kyqp->kxyiajb", fed, povms).flatten(-4, -3).flatten(-2, -1)
        start = algebra.to_real(torch.from_numpy(self.state)).flatten()
        return Transfer(algebra.transfer_matrix(choi), start, torch.eye(self.size).double().flatten())

    def distribution(self) -> Distribution:
        return self.measured.distribution()

    def trained_parameters(self, learn_start: bool) -> list[nn.Parameter]:
        raise InputError("A MemoryChannel can't be fitted to a record. Train a QuantumStateChannel.")

    def as_start(self, noise: float, floor: float, options: dict[str, Any]) -> Channel:
        return self.measured.as_start(noise, floor, options)

    def forgetting(self, source: Source) -> Forgetting:
        return self.measured.forgetting(source)

    def matrices(self) -> Matrices:
        return self.measured.matrices()

    @property
    def free_parameters(self) -> int:
        return 0

    def arrays(self) -> dict[str, np.ndarray]:
        own = {"operators": self.operators, "ensemble": self.ensemble, "povm": self.povm}
        return self.measured.arrays() | {key: value for key, value in own.items() if value is not None}

    @classmethod
    def from_arrays(cls, entries: Entries) -> Self:
        state = as_array("initial_state", entries["initial_state"], complex, 2)
        fixed = {key: entries[key] for key in ("ensemble", "povm") if key in entries}
        return cls(entries["operators"], len(state), state, **fixed)
