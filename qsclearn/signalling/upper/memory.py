"""A channel's matrices, and observables of its memory.

An *observable* is a linear function of the state, held as its D real coordinates: its value in each classical
state, or Re + Im of a Hermitian matrix.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

from qsclearn.channels import choi
from qsclearn.channels.base import Matrices


def coordinates(matrices: np.ndarray) -> np.ndarray:
    """Hermitian matrices [..., d, d] as observables [..., D]."""
    return (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], -1)


def hermitian(observables: np.ndarray) -> np.ndarray:
    """The inverse of `coordinates`."""
    size = math.isqrt(observables.shape[-1])
    square = observables.reshape(*observables.shape[:-1], size, size)
    return (square + square.swapaxes(-1, -2)) / 2 + 0.5j * (square - square.swapaxes(-1, -2))


@dataclass(frozen=True)
class Memory:
    """A discrete channel, with its floor.

    Attributes:
        tensor: T[x, y], as [X, Y, D, D].
        identity: the observable that is 1 in every state.
        defect: the negative part that was cut from the matrices, plus the most that they change a trace.
    """

    tensor: np.ndarray
    identity: np.ndarray
    is_quantum: bool
    defect: float

    @classmethod
    def of(cls, matrices: Matrices) -> "Memory":
        values = matrices.values
        if matrices.is_choi:
            spectra, vectors = np.linalg.eigh(values.astype(complex))
            positive = (vectors * spectra.clip(0)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
            tensor = choi.transfer_matrix(torch.from_numpy(positive)).numpy()
            identity = np.eye(math.isqrt(values.shape[-1])).ravel()
        else:
            spectra, tensor, identity = values, values.clip(0), np.ones(values.shape[-1])
        negative = -spectra.clip(max=0).sum()
        leak = np.abs(identity @ tensor.sum(1) - identity).sum(1).max()
        return cls(tensor, identity, matrices.is_choi and len(identity) > 1, float(negative + leak))

    @property
    def inputs(self) -> int:
        return int(self.tensor.shape[0])

    @property
    def outputs(self) -> int:
        return int(self.tensor.shape[1])

    @property
    def dimension(self) -> int:
        return len(self.identity)

    @property
    def size(self) -> int:
        """The number of classical states, or the quantum dimension."""
        return round(self.identity.sum())

    def effects(self, uses: int) -> np.ndarray:
        """The observables P(y_1..y_w | x_1..x_w, s), as [x_1..x_w, y_1..y_(w-1), y_w, D]."""
        effects = self.identity[None, None]
        for _ in range(uses):
            longer = effects[None, :, None] @ self.tensor[:, None]
            effects = longer.reshape(self.inputs * len(effects), -1, self.dimension)
        return effects.reshape(len(effects), -1, self.outputs, self.dimension)

    def before(self, observables: np.ndarray) -> np.ndarray:
        """Observables [word, D] as seen one use earlier, as [x and word, D]."""
        return (observables @ self.tensor.sum(1)).reshape(-1, self.dimension)

    def eigenvalues(self, observables: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(hermitian(observables)) if self.is_quantum else observables

    def whitening(self, positive: np.ndarray) -> np.ndarray:
        """The matrices [word, D, D] of C -> P**-1/2 C P**-1/2, for positive observables P [word, D]."""
        if not self.is_quantum:
            return np.eye(self.dimension) / positive[..., None]
        values, vectors = np.linalg.eigh(hermitian(positive))
        root = (vectors / np.sqrt(values)[:, None]) @ vectors.conj().swapaxes(1, 2)
        basis = hermitian(np.eye(self.dimension))
        return coordinates(root[:, None] @ basis @ root[:, None])
