"""Channels whose memory is a quantum system."""

import functools
import math
from collections.abc import Iterable
from typing import Any, Self
from warnings import warn

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn import limits
from qsclearn.channels import baseline, constraints, fused, kraus, projection
from qsclearn.channels import choi as algebra
from qsclearn.channels.base import Matrices, Symbolic, generator, sized
from qsclearn.channels.contraction import reset_bound
from qsclearn.channels.discrete import DiscreteChannel
from qsclearn.channels.distribution import Loss
from qsclearn.channels.factors import Chois
from qsclearn.channels.families import CONSTRAINTS, QUANTUM, listed_constraints
from qsclearn.channels.starts.quantum import QuantumStarts
from qsclearn.channels.transfer import Transfer
from qsclearn.channels.validity import checked_choi, checked_density
from qsclearn.engine.backends import takes_kernel
from qsclearn.errors import InputError
from qsclearn.io.modelfile import Entries
from qsclearn.records.coding import Label
from qsclearn.records.symbols import Symbols

_LAYER_SIZE = 4  # up to two qubits, a fit with constraint="auto" ends by training through the layer
_START_NOISE = 0.02  # mixed into a projected start: a zero column of a factor never gets a gradient
# The seconds that the layer adds for each input and output, as a factor and a power of the size.
_LAYER_COSTS = {"trace": (4e-6, 4), "ppt": (8e-5, 4), "function": (1e-3, 3)}
_program = functools.cache(projection.program)


def _complex(pairs: Tensor) -> Tensor:
    return torch.view_as_complex(pairs.contiguous())


def _pairs(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()).contiguous()


def _density(initial_factor: Tensor) -> Tensor:
    root = _complex(initial_factor)
    return root @ root.mH / initial_factor.square().sum((-1, -2, -3))[..., None, None]


class QuantumStateChannel(DiscreteChannel):
    """W(y | x) = tr N[y_n | x_n] ... N[y_1 | x_1] (rho), with completely positive N: the paper's eq. (42).

    The Choi matrix of N[y | x] is J = L L^H, and the constraint makes a valid channel of any L. The
    constructor draws a random channel, to be trained; the `from_` methods take a given one. A subclass
    may override `choi` or `initial_state`; for a few parameters of your own, see `ParametricChannel`.

    Args:
        inputs, outputs: numbers of symbols, or lists of labels.
        size: d, the dimension of the memory.
        rank: the number of columns of L, which is that of the Kraus operators; by default d**2.
        constraint: "normalize" rescales L in closed form. "cvxpylayers" takes the nearest valid channel to J,
            through a differentiable layer. The default is the first, or with `subject_to` the second.
        subject_to: further convex constraints, which the layer enforces: "unital", "ppt" (positive partial
            transposes), a function, or a list of these. A function takes `choi[x][y]`, as complex cvxpy
            expressions [d**2, d**2], and gives a list of cvxpy constraints.
        seed: of the random draw; by default, torch's global generator is used.

    Attributes:
        factor: the parameter [x, y, d**2, rank, 2], the real and imaginary parts of the lower-triangular L.
        initial_factor: the same for rho, as [d, d, 2].

    >>> channel = QuantumStateChannel(inputs=2, outputs=2, size=2, seed=0)
    >>> channel.choi().shape, channel.constraint_residual() < 1e-12
    (torch.Size([2, 2, 4, 4]), True)
    """

    family = QUANTUM
    subject_to: tuple[Any, ...] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kraus" in vars(cls) and cls.choi is QuantumStateChannel.choi:
            warn(
                f"{cls.__name__}.kraus() won't change the channel's law. Use ParametricChannel.", stacklevel=3
            )

    def __init__(
        self,
        inputs: Symbolic,
        outputs: Symbolic,
        size: int,
        *,
        rank: int | None = None,
        constraint: str | None = None,
        subject_to: Any = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(inputs, outputs, size)
        side = self.size**2
        self.rank = side if rank is None else limits.whole("rank", rank)
        if self.rank > side:
            raise InputError(f"rank must be at most size**2 = {side}; got {rank}.")
        if constraint not in (None, *CONSTRAINTS):
            raise InputError(f"constraint must be 'normalize' or 'cvxpylayers'; got {constraint!r}.")
        self.subject_to = listed_constraints(subject_to)
        self.constraint = constraint or ("cvxpylayers" if self.subject_to else "normalize")
        if self.subject_to:
            self._require_layer()
            projection.check(self.subject_to, self.inputs, self.outputs, self.size)
        shape = (self.inputs, self.outputs, side, self.rank)
        drawn = constraints.normalize(torch.randn(shape, dtype=torch.complex128, generator=generator(seed)))
        self.factor = nn.Parameter(_pairs(algebra.triangular(drawn)))
        self.initial_factor = nn.Parameter(_pairs(torch.eye(self.size, dtype=torch.complex128)))

    def extra_repr(self) -> str:
        further = f", subject_to={self.subject_to}" if self.subject_to else ""
        return f"{super().extra_repr()}, rank={self.rank}, constraint={self.constraint!r}{further}"

    def choi(self) -> Tensor:
        """The differentiable Choi matrices [x, y, d**2, d**2], input index first, as in QuTiP and Qiskit."""
        return self._all_inputs(self._with_floor(self._operators(self._factors()[0])))

    def initial_state(self) -> Tensor:
        """rho, the memory's density matrix before the first use, as a differentiable tensor [d, d]."""
        return _density(self._factors()[1])

    def kraus(self) -> np.ndarray:
        """K[x, y, k, d, d] with N[y | x](rho) = sum_k K rho K^H; strongest first, padded with zeros."""
        return algebra.kraus_of_factor(algebra.least_root(torch.from_numpy(self.arrays()["choi"]))).numpy()

    def to_memory_channel(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arguments from which `from_memory_channel` builds this channel.

        Returns:
            The Kraus operators [k, Y d, X d], the ensemble [x, X, X] and the POVM [y, Y, Y].
        """
        return kraus.dilate(self.kraus())

    @classmethod
    def from_choi(
        cls,
        choi: Any,
        initial_state: Any = None,
        *,
        inputs: Iterable[Label] | None = None,
        outputs: Iterable[Label | None] | None = None,
    ) -> Self:
        """The channel with J[x, y][i*d + a, j*d + b] = N[y | x](|i><j|)[a, b].

        Args:
            choi: [x, y, d*d, d*d], of any rank.
            initial_state: a density matrix [d, d]; by default, the maximally mixed one.
            inputs, outputs: a label for each symbol; by default 0, 1, ...

        Returns:
            The channel. One that misses a condition by more than 1e-8 raises `InputError`.
        """
        matrices = checked_choi(choi)
        size = math.isqrt(matrices.shape[-1])
        state = checked_density(initial_state, size)
        factor = algebra.least_root(torch.from_numpy(matrices))
        symbols = sized("inputs", inputs, len(matrices)), sized("outputs", outputs, matrices.shape[1])
        channel = cls(*symbols, size, rank=factor.shape[-1], seed=0)
        channel._assign(_pairs(factor), _pairs(algebra.root(torch.from_numpy(state))))
        return channel

    @classmethod
    def from_kraus(cls, operators: Any, initial_state: Any = None, **labels: Any) -> Self:
        """The channel with N[y | x](rho) = sum_k K rho K^H, the paper's eq. (43).

        Args:
            operators: `operators[x][y]` is a list of Kraus operators [d, d], which may be empty, or just one.
            initial_state, **labels: as in `from_choi`, whose result this gives.
        """
        factor = algebra.factor_of_kraus(torch.from_numpy(kraus.stack(operators)))
        return cls.from_choi(factor @ factor.mH, initial_state, **labels)

    @classmethod
    def from_memory_channel(
        cls, operators: Any, ensemble: Any, povm: Any, initial_state: Any = None, **labels: Any
    ) -> Self:
        """The channel with N[y | x](rho) = tr_B (povm[y] kron I) N(ensemble[x] kron rho), eq. (39).

        Args:
            operators: N's Kraus operators [k, B d, A d], from (input kron memory) to (output kron memory).
            ensemble: the states that are sent, as vectors [x, A] or density matrices [x, A, A].
            povm: the measurement [y, B, B].
            initial_state, **labels: as in `from_choi`, whose result this gives.
        """
        return cls.from_choi(kraus.measured_choi(operators, ensemble, povm), initial_state, **labels)

    @property
    def _projects(self) -> bool:
        return self.constraint == "cvxpylayers"

    @property
    def _has_functions(self) -> bool:
        return any(map(callable, self.subject_to))

    def _require_layer(self) -> None:
        if self.subject_to and not self._projects:
            raise InputError("subject_to needs the layer: leave constraint out, or give 'cvxpylayers'.")

    @property
    def _is_redefined(self) -> bool:
        return self._overrides(QuantumStateChannel, "choi", "initial_state")

    def _redefined_transfer(self) -> Transfer:
        return self._transfer_of(self.choi().to(torch.complex128), self.initial_state().to(torch.complex128))

    def _used(self, factor: Tensor) -> Tensor:
        return factor.movedim(-1, 0).tril().movedim(0, -1)

    def _operators(self, factor: Tensor) -> Tensor:
        self._require_layer()
        root = _complex(factor)
        if self._projects:
            return projection.project(root @ root.mH, self.subject_to)
        root = constraints.normalize(root)
        return root @ root.mH

    def _mixed(self, choi: Tensor, weight: Tensor | float) -> Tensor:
        """Mixed with the channel that gives a uniform output and resets the memory."""
        reset = torch.eye(self.size**2, dtype=torch.float64, device=choi.device) / (self.size * self.outputs)
        return (1 - weight) * choi + weight * reset

    def _with_floor(self, choi: Tensor) -> Tensor:
        return self._mixed(choi, self.floor.double())

    def _compiled_map(self, *, own: bool = False) -> fused.Map | None:
        if self.size > fused.LARGEST or self._projects or self.subject_to or not takes_kernel(self.factor):
            return None
        return functools.partial(Chois, lower=own)

    def _in_torch(self, factor: Tensor, initial_factor: Tensor) -> Transfer:
        return self._transfer_of(self._operators(factor), _density(initial_factor))

    def _transfer_of(self, choi: Tensor, state: Tensor) -> Transfer:
        trace = torch.eye(self.size, dtype=torch.float64, device=self.factor.device).flatten()
        return Transfer(algebra.transfer_matrix(choi), algebra.to_real(state).flatten(-2), trace)

    @torch.no_grad()
    def _assign(self, factor: Tensor, initial_factor: Tensor) -> None:
        root = _complex(factor) if self._projects else constraints.normalize(_complex(factor))
        lower = _pairs(algebra.triangular(root))
        self.factor.zero_()[..., : lower.shape[-2], :] = lower
        self.initial_factor.copy_(_pairs(algebra.triangular(_complex(initial_factor))))

    def _roots(self, matrices: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return _pairs(algebra.root(matrices)[..., : self.rank]), _pairs(algebra.root(state))

    def _starts(self, symbols: Symbols) -> QuantumStarts:
        return QuantumStarts(symbols, self.size, self.rank)

    @torch.no_grad()
    def start_points(self, factors: Tensor) -> Tensor:
        if self.subject_to:  # far outside the constraints, the projection passes on little of the gradient
            nearest = self._operators(factors.to(self.factor.device)).nan_to_num().cpu()
            factors = _pairs(algebra.root(self._mixed(nearest, _START_NOISE))[..., : self.rank])
        return super().start_points(factors)

    @torch.no_grad()
    def arrays(self) -> dict[str, np.ndarray]:
        if self._projects and not self._is_redefined:
            choi = self._operators(self._factors()[0])
            repaired = constraints.repair(choi) if choi.isfinite().all() else choi
            choi = self._all_inputs(self._with_floor(repaired))
        else:
            choi = self.choi()
        parts = {"choi": choi, "initial_state": self.initial_state()}
        return {key: part.to(torch.complex128).numpy(force=True) for key, part in parts.items()}

    @classmethod
    def from_arrays(cls, entries: Entries) -> Self:
        return cls.from_choi(entries["choi"], entries["initial_state"])

    def matrices(self) -> Matrices:
        return Matrices(self.arrays()["choi"], "choi_matrices", is_choi=True)

    def hidden_change(self) -> float:
        weights = np.linalg.eigvalsh(self.arrays()["choi"])  # of the Kraus operators
        return float(1 - weights[..., -1].sum() / weights.sum())

    def contraction_bound(self, inputs: list[int]) -> float:
        return reset_bound(self.arrays()["choi"][inputs], self.size)

    @property
    def free_parameters(self) -> int:
        side = self.size**2
        return self.inputs * (self.outputs * self.rank * (2 * side - self.rank) - side)

    def cost(self, uses: int) -> float:
        if not self._projects:
            return super().cost(uses)
        solver = "function" if self._has_functions else "ppt" if "ppt" in self.subject_to else "trace"
        scale, power = _LAYER_COSTS[solver]
        return super().cost(uses) + scale * len(self.factor) * self.outputs * self.size**power

    def _options(self, size: int) -> dict[str, Any]:
        return {"rank": min(self.rank, size**2), "constraint": self.constraint}

    def blueprint(self) -> dict[str, Any]:
        if self._is_redefined:
            return self.as_saved().blueprint()
        named = [name for name in self.subject_to if not callable(name)]
        options = {"rank": self.size**2 if self._has_functions else self.rank, "constraint": self.constraint}
        return super().blueprint() | options | ({"subject_to": named} if named else {})

    @torch.no_grad()
    def portable_state(self) -> dict[str, Tensor] | None:
        if self._is_redefined or not self._has_functions:
            return super().portable_state()
        nearest = self._operators(self._factors()[0])  # a file can't hold a function, but can its result
        return self.state_dict() | {"factor": _pairs(algebra.triangular(algebra.root(nearest)))}

    @property
    def has_fixed_alphabets(self) -> bool:
        return self._has_functions

    def relaxed(self) -> Self | None:
        if not self.subject_to:
            return None
        free = self.copy()
        free.subject_to, free.constraint = (), "normalize"
        return free

    def through_layer(self) -> Self | None:
        # The projection may raise the rank, so a model of limited rank keeps the closed form.
        if self._projects or self.size > _LAYER_SIZE or self.rank < self.size**2:
            return None
        projected = self.copy()
        projected.assign(self.point())  # normalised, so that the projection leaves it where it is
        projected.constraint = "cvxpylayers"
        return projected

    def check_optimizer(self, optimizer: str) -> None:
        super().check_optimizer(optimizer)
        if optimizer == "projected-gradient" and (self.rank < self.size**2 or self.subject_to):
            raise InputError("Projected gradient descent needs a channel of full rank, with no subject_to.")

    def projected_step(self, loss: Loss, step: float) -> Tensor:
        factor, initial = (part.detach() for part in self._factors())
        root = _complex(factor)
        point = algebra.to_real(root @ root.mH).requires_grad_()
        tensor = algebra.transfer_matrix(algebra.from_real(point))
        value = loss(self._assemble(factor, initial)._replace(tensor=tensor).floored(self.floor))
        moved = point.detach() - step * torch.autograd.grad(value, point)[0]
        nearest = algebra.from_real(baseline.nearest(_program(self.outputs, self.size), moved))
        self._assign(torch.view_as_real(algebra.root(constraints.repair(nearest))), initial)
        return value.detach()
