"""Channels whose memory is a quantum system."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn import limits
from qsclearn.channels import choi as algebra
from qsclearn.channels import constraints, fused, kraus
from qsclearn.channels.base import Channel, Symbolic, generator, sized
from qsclearn.channels.transfer import Transfer
from qsclearn.channels.validity import as_array, check_identity, check_positive, check_states
from qsclearn.errors import InputError
from qsclearn.records.coding import Label


def _complex(pairs: Tensor) -> Tensor:
    return torch.view_as_complex(pairs.contiguous())


def _pairs(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()).contiguous()


def _trace(size: int) -> Tensor:
    return torch.from_numpy(np.eye(size).ravel())


def _density(initial_factor: Tensor) -> Tensor:
    root = _complex(initial_factor)
    return root @ root.mH / initial_factor.square().sum((-1, -2, -3))[..., None, None]


class QuantumStateChannel(Channel):
    """W(y | x) = tr N[y_n | x_n] ... N[y_1 | x_1] (rho), on a memory of dimension `size`.

    `inputs` and `outputs` are numbers of symbols, or lists of labels. The parameters hold real and imaginary
    parts in their last dimension: `factor` [x, y, size**2, rank, 2] has the lower-triangular Cholesky factors
    of the Choi matrices, and `initial_factor` [size, size, 2] that of rho. Whatever their values, the
    `constraint` ("normalize" or "cvxpylayers") makes a valid channel of them.

    >>> channel = QuantumStateChannel(inputs=2, outputs=2, size=2, seed=0)
    >>> channel.choi().shape, channel.constraint_residual() < 1e-12
    (torch.Size([2, 2, 4, 4]), True)
    """

    kind = "quantum"

    def __init__(
        self,
        inputs: Symbolic,
        outputs: Symbolic,
        size: int,
        *,
        rank: int | None = None,
        constraint: str = "normalize",
        seed: int | None = None,
    ) -> None:
        super().__init__(inputs, outputs, size)
        side = self.size**2
        self.rank = side if rank is None else limits.whole("rank", rank)
        if self.rank > side:
            raise InputError(f"rank must be at most size**2 = {side}; got {rank}.")
        if constraint not in constraints.CONSTRAINTS:
            raise InputError(f"constraint must be 'normalize' or 'cvxpylayers'; got {constraint!r}.")
        self.constraint = constraint
        shape = (self.inputs, self.outputs, side, self.rank)
        drawn = constraints.normalize(torch.randn(shape, dtype=torch.complex128, generator=generator(seed)))
        self.factor = nn.Parameter(_pairs(algebra.triangular(drawn)))
        self.initial_factor = nn.Parameter(_pairs(torch.eye(self.size, dtype=torch.complex128)))

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, rank={self.rank}, constraint={self.constraint!r}"

    def choi(self) -> Tensor:
        """The Choi matrices [x, y, size**2, size**2], input index first, as in QuTiP and Qiskit."""
        return self._with_floor(self._choi(self._factors()[0]))

    def initial_state(self) -> Tensor:
        """The memory's density matrix before the first use."""
        return _density(self._factors()[1])

    def kraus(self) -> np.ndarray:
        """Kraus operators [x, y, k, size, size], strongest first, padded with zeros."""
        return algebra.kraus_of_factor(_least_root(torch.from_numpy(self._arrays()["choi"]))).numpy()

    def to_memory_channel(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Kraus operators, ensemble and POVM from which `from_memory_channel` builds this channel."""
        return kraus.dilate(self.kraus())

    @classmethod
    def from_choi(
        cls,
        choi: Any,
        initial_state: Any = None,
        *,
        inputs: Iterable[Label] | None = None,
        outputs: Iterable[Label] | None = None,
    ) -> "QuantumStateChannel":
        """From Choi matrices [x, y, d*d, d*d] of any rank. The initial state defaults to the mixed one."""
        matrices = as_array("choi", choi, complex, 4)
        size = math.isqrt(matrices.shape[-1])
        if matrices.shape[2:] != (size * size, size * size):
            raise InputError(f"choi must have shape [x, y, d*d, d*d]; got {matrices.shape}.")
        limits.check_size(cls.kind, len(matrices), matrices.shape[1], size)
        check_positive("choi", matrices)
        check_identity("choi", "trace-preserving", algebra.output_trace(torch.from_numpy(matrices)).numpy())
        state = as_array(
            "initial_state", np.eye(size) / size if initial_state is None else initial_state, complex
        )
        if state.shape != (size, size):
            raise InputError(
                f"initial_state must be a {size} x {size} density matrix; got shape {state.shape}."
            )
        check_states("initial_state", state)
        factor = _least_root(torch.from_numpy(matrices))
        symbols = sized("inputs", inputs, len(matrices)), sized("outputs", outputs, matrices.shape[1])
        channel = cls(*symbols, size, rank=factor.shape[-1], seed=0)
        channel._assign(_pairs(factor), _pairs(algebra.root(torch.from_numpy(state))))
        return channel

    @classmethod
    def from_kraus(cls, operators: Any, initial_state: Any = None, **labels: Any) -> "QuantumStateChannel":
        """From `operators[x][y]`: a list of d x d Kraus operators, which may be empty, or a single one."""
        factor = algebra.factor_of_kraus(torch.from_numpy(kraus.stack(operators)))
        return cls.from_choi(factor @ factor.mH, initial_state, **labels)

    @classmethod
    def from_memory_channel(
        cls, operators: Any, ensemble: Any, povm: Any, initial_state: Any = None, **labels: Any
    ) -> "QuantumStateChannel":
        """N[y | x](rho) = tr_B (povm[y] kron I) N(ensemble[x] kron rho), for a quantum channel N with memory.

        `operators` are N's Kraus operators, from (input kron memory) to (output kron memory).
        """
        return cls.from_choi(kraus.measured_choi(operators, ensemble, povm), initial_state, **labels)

    def _factors(self) -> tuple[Tensor, Tensor]:
        factor, initial = (part.movedim(-1, 0).tril().movedim(0, -1) for part in super()._factors())
        return factor, initial

    def _choi(self, factor: Tensor) -> Tensor:
        root = _complex(factor)
        if self.constraint == "cvxpylayers":
            return constraints.project(root @ root.mH)
        root = constraints.normalize(root)
        return root @ root.mH

    def _with_floor(self, choi: Tensor) -> Tensor:
        reset = torch.eye(self.size**2, dtype=torch.float64, device=choi.device) / (self.size * self.outputs)
        return (1 - self.floor.double()) * choi + self.floor.double() * reset

    def _fuses(self) -> bool:
        return self.size <= fused.LARGEST and self.constraint == "normalize" and self.factor.is_cpu

    def _assemble(self, factor: Tensor, initial_factor: Tensor) -> Transfer:
        if self._fuses():
            return Transfer(
                *fused.assemble(factor, initial_factor, lower=False, floor=0.0), _trace(self.size)
            )
        start = algebra.to_real(_density(initial_factor)).flatten(-2)
        trace = torch.eye(self.size, dtype=torch.float64, device=factor.device).flatten()
        return Transfer(algebra.transfer_matrix(self._choi(factor)), start, trace)

    def _transfer(self) -> Transfer:
        if not self._fuses():
            return super()._transfer()
        return Transfer(
            *fused.assemble(*super()._factors(), lower=True, floor=float(self.floor)), _trace(self.size)
        )

    @torch.no_grad()
    def _assign(self, factor: Tensor, initial_factor: Tensor) -> None:
        root = _complex(factor)
        if self.constraint == "normalize":
            root = constraints.normalize(root)
        lower = _pairs(algebra.triangular(root))
        self.factor.zero_()[..., : lower.shape[-2], :] = lower
        self.initial_factor.copy_(_pairs(algebra.triangular(_complex(initial_factor))))

    @torch.no_grad()
    def _arrays(self) -> dict[str, np.ndarray]:
        choi = self._choi(self._factors()[0])
        if self.constraint == "cvxpylayers" and choi.isfinite().all():
            choi = constraints.repair(choi)
        return {
            "choi": self._with_floor(choi).cpu().numpy(),
            "initial_state": self.initial_state().cpu().numpy(),
        }

    def _freedom(self) -> int:
        side = self.size**2
        return self.inputs * (self.outputs * self.rank * (2 * side - self.rank) - side)


def _least_root(choi: Tensor) -> Tensor:
    """A factor with as many columns as the largest rank."""
    factor = algebra.root(choi)
    return factor[..., : int(factor.abs().amax((0, 1, 2)).count_nonzero())]
