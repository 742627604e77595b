"""What quantum-state and finite-state channels share: a matrix for each input and output."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn.channels import fused
from qsclearn.channels.base import Channel, Matrices, Symbolic, alphabet_of
from qsclearn.channels.distribution import Distribution
from qsclearn.channels.metadata import Metadata
from qsclearn.channels.registry import class_of
from qsclearn.channels.sequences import noise_sequences, pair_sequences
from qsclearn.channels.starts import Parent, Starts
from qsclearn.channels.transfer import AdditiveNoise, Transfer, for_each_input, gradient_cost
from qsclearn.engine.shortcuts import Arrays, Pullback, shortcut
from qsclearn.errors import InputError
from qsclearn.io.modelfile import Entries
from qsclearn.records.coding import Coding
from qsclearn.records.symbols import Symbols
from qsclearn.records.symmetry import looks_additive, noise_of


class DiscreteChannel(Channel):
    """A channel with discrete outputs, whose parameters are square roots of its law and its initial state.

    A *point* is both factors as one flat vector. In a point they need not be triangular, and a search
    converges faster for it. If `additive`, the factor holds the input 0 alone, and W(y | x) = W(y - x | 0).
    """

    factor: nn.Parameter
    initial_factor: nn.Parameter
    additive = False

    def __init__(self, inputs: Symbolic, outputs: Symbolic, size: int) -> None:
        super().__init__(Coding(alphabet_of("inputs", inputs), alphabet_of("outputs", outputs)), size)
        self.family.check_size(self.inputs, self.outputs, self.size)

    @abstractmethod
    def _in_torch(self, factor: Tensor, initial_factor: Tensor) -> Transfer:
        """The channel of any such factors, without the floor. Leading dimensions hold separate channels."""

    @abstractmethod
    def _compiled_map(self, *, own: bool = False) -> fused.Map | None:
        """The compiled version of `_in_torch`, if it serves this channel.

        With `own`, it takes the parameters as they are stored, and ignores what `_factors` would drop.
        """

    @abstractmethod
    def _assign(self, factor: Tensor, initial_factor: Tensor) -> None:
        """Become the channel that `_assemble` makes of these factors."""

    @abstractmethod
    def _roots(self, matrices: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """The factors for `_assign` of these Choi matrices or this law, and of an initial state."""

    @abstractmethod
    def _operators(self, factor: Tensor) -> Tensor:
        """The Choi matrices or the law of such a factor, without the floor."""

    @abstractmethod
    def _starts(self, symbols: Symbols) -> Starts: ...

    @abstractmethod
    def matrices(self) -> Matrices: ...

    @abstractmethod
    def hidden_change(self) -> float:
        """The share of uses in which the state changes in a way that the input and the output don't fix."""

    @property
    def _is_redefined(self) -> bool:
        """Whether a subclass overrides a public method that gives the law, which then defines the channel."""
        return False

    def _redefined_transfer(self) -> Transfer:
        """The channel that those methods give."""
        raise NotImplementedError

    def _overrides(self, base: type, *names: str) -> bool:
        return any(
            getattr(getattr(self, name), "__func__", None) is not getattr(base, name) for name in names
        )

    def _used(self, factor: Tensor) -> Tensor:
        """A stored factor, less the entries that play no part."""
        return factor

    def _factors(self) -> tuple[Tensor, Tensor]:
        return self._used(self.factor.double()), self._used(self.initial_factor.double())

    def _assemble(self, factor: Tensor, initial_factor: Tensor) -> Transfer:
        """As `_in_torch`, but compiled where that is possible."""
        kind = self._compiled_map()
        if kind is None:
            return self._in_torch(factor, initial_factor)
        return fused.assemble(kind, factor, initial_factor, 0.0)

    def _own_transfer(self) -> Transfer:
        if self._is_redefined:
            # A zero gives every parameter a gradient, which L-BFGS and DDP need even of an unused one.
            zero = sum(parameter.flatten()[:0].sum() for parameter in self.parameters())
            tensor, start, readout = self._redefined_transfer()
            return Transfer(tensor + zero, start, readout)
        kind = self._compiled_map(own=True)
        if kind is None:
            return self._in_torch(*self._factors()).floored(self.floor.double())
        floor = float(self.floor)

        def definition(factor: Tensor, initial_factor: Tensor) -> Transfer:
            plain = self._in_torch(self._used(factor), self._used(initial_factor))
            return plain.floored(factor.new_tensor(floor))

        def compiled(_: Sequence[bool], factor: np.ndarray, initial: np.ndarray) -> tuple[Arrays, Pullback]:
            form = kind(factor, initial, floor)
            return (form.tensor, form.start, form.readout), lambda *outers: form.gradients(*outers[:2])

        factors = self.factor.double(), self.initial_factor.double()
        tensor, start, readout = shortcut(definition, compiled, *factors)
        return Transfer(tensor, start, readout.detach())

    def _log_likelihood(self, symbols: Symbols) -> Tensor:
        kind = self._compiled_map(own=True)
        if kind is None or self.additive or symbols.has_missing or self._is_redefined:
            return super()._log_likelihood(symbols)
        factors = self.factor.double(), self.initial_factor.double()
        return fused.log_likelihood(kind, *factors, float(self.floor), symbols)

    def _all_inputs(self, matrices: Tensor) -> Tensor:
        return for_each_input(matrices) if self.additive else matrices

    def transfer(self) -> Transfer:
        own = self._own_transfer()
        return AdditiveNoise(own).full if self.additive else own

    def distribution(self, points: Tensor | None = None, *, learn_start: bool = True) -> Distribution:
        """The law at the present parameters, or at each of the `points` [..., parameter]."""
        if points is None:
            transfer = self._own_transfer()
        else:
            factor, initial = self._split(points)
            transfer = self._assemble(factor, initial if learn_start else initial.detach()).floored(
                self.floor
            )
        return AdditiveNoise(transfer) if self.additive else transfer

    def likelihoods(
        self, points: Tensor, symbols: Symbols, learn_start: bool
    ) -> tuple[Tensor, Tensor] | None:
        """log2 W(y | x) at each of the `points` [start, parameter], and its gradient there.

        This is what autograd finds through `distribution(points)`, without its cost for each step. None
        where only autograd can find it.
        """
        kind = self._compiled_map()
        if kind is None or symbols.has_missing:
            return None
        flat, shapes = points.numpy(force=True), (self.factor.shape, self.initial_factor.shape)
        parts = flat[:, : shapes[0].numel()], flat[:, shapes[0].numel() :]
        factor, initial = (part.copy().reshape(-1, *shape) for part, shape in zip(parts, shapes, strict=True))
        sequences = (noise_sequences if self.additive else pair_sequences)(symbols)
        values, gradients = fused.evaluate(kind(factor, initial, float(self.floor)), sequences)
        if not learn_start:
            gradients[1].fill(0)
        gradient = np.concatenate([part.reshape(len(flat), -1) for part in gradients], 1)
        return torch.from_numpy(values), torch.from_numpy(gradient)

    @torch.no_grad()
    def has_own_start(self) -> bool:
        _, start, readout = self._own_transfer()
        return not torch.allclose(start, readout / readout.sum(), atol=1e-6)

    def trained_parameters(self, learn_start: bool) -> list[nn.Parameter]:
        every = self.parameters() if self._is_redefined else (self.factor, self.initial_factor)
        return [parameter for parameter in every if learn_start or parameter is not self.initial_factor]

    def check_optimizer(self, optimizer: str) -> None:
        super().check_optimizer(optimizer)
        if self._is_redefined and optimizer not in ("lbfgs", "adam"):
            raise InputError(
                f"The optimizer {optimizer!r} would ignore the law that {type(self).__name__} defines. "
                "Use lbfgs, adam."
            )

    @property
    def stored_class(self) -> Any:
        """The class that reads its arrays. If a subclass changed the law, they hold the changed one."""
        return class_of(self.kind) if self._is_redefined else type(self)

    def rebuilt(self, entries: Entries) -> Self:
        return self.stored_class.from_entries(entries)

    def portable_state(self) -> dict[str, Tensor] | None:
        return self.as_saved().state_dict() if self._is_redefined else None

    def point(self) -> Tensor:
        return torch.cat([part.detach().cpu().flatten() for part in self._factors()])

    def _split(self, points: Tensor) -> tuple[Tensor, Tensor]:
        shapes = self.factor.shape, self.initial_factor.shape
        factor, initial = points.to(self.factor.device).split([shape.numel() for shape in shapes], -1)
        return factor.unflatten(-1, shapes[0]).contiguous(), initial.unflatten(-1, shapes[1]).contiguous()

    def assign(self, point: Tensor) -> None:
        """Become the channel at this point."""
        self._assign(*self._split(point))

    def assign_memoryless(self, law: Tensor) -> None:
        """For a channel of size 1: become the one with the probabilities `law` [x, y]."""
        factor = torch.zeros(*law.shape, self.factor[0, 0].numel(), dtype=torch.float64)
        factor[..., 0] = law.sqrt()
        self._assign(factor.view_as(self.factor).to(self.factor.device), self._factors()[1])

    def starts(self, symbols: Symbols) -> Starts:
        """Where a search on these training data should begin."""
        return self._starts(noise_of(symbols) if self.additive else symbols)

    def start_points(self, factors: Tensor) -> Tensor:
        """The points [start, parameter] of factors that `starts` drew, with the present initial state."""
        initial = self.initial_factor.detach().cpu().flatten().expand(len(factors), -1)
        return torch.cat([factors.flatten(1), initial], 1)

    @torch.no_grad()
    def parent(self, point: Tensor | None = None) -> Parent:
        """The channel, or the one at `point`, as the origin of further starts."""
        factor = (self._factors() if point is None else self._split(point))[0]
        return Parent(self.size, self._all_inputs(self._operators(factor)).cpu().numpy())

    def cost(self, uses: int) -> float:
        return gradient_cost(self.dimension, len(self.factor) * self.outputs, uses)

    @property
    def training_bytes(self) -> int:
        return self.family.training_bytes(len(self.factor), self.outputs, self.size)

    @property
    def free_parameters(self) -> int:
        return self.family.parameters(self.inputs, self.outputs, self.size)

    @property
    def trained_freedom(self) -> int:
        """The free parameters that remain where the inputs are tied."""
        return self.free_parameters * len(self.factor) // self.inputs

    def blueprint(self) -> dict[str, Any]:
        plan = {"kind": self.kind, "inputs": self.inputs, "outputs": self.outputs, "size": self.size}
        return plan | ({"additive": True} if self.additive else {})

    @classmethod
    def from_blueprint(cls, *, additive: bool = False, **plan: Any) -> Self:
        channel = cls(**plan, seed=0)  # type: ignore[call-arg]
        return channel.with_additive_noise() if additive else channel

    def _with_factor(self, factor: Tensor, *, additive: bool) -> Self:
        other = self.copy()
        other.factor, other.additive = nn.Parameter(factor.detach().clone()), additive
        return other

    def with_additive_noise(self) -> Self:
        """The channel that does to every input what this one does to the input 0."""
        return self._with_factor(self.factor[:1], additive=True)

    def restricted(self, symbols: Symbols) -> Self | None:
        """The case of additive noise, if the data suggest it. It has far fewer parameters and optima."""
        if self.size == 1 or not looks_additive(symbols):
            return None
        return self.with_additive_noise()

    @property
    def has_fixed_alphabets(self) -> bool:
        """Whether its constraints are written for just these inputs and outputs."""
        return False

    def relaxed(self) -> Self | None:
        """The same model without its further convex constraints, if it has any."""
        return None

    def unrestricted(self) -> Self:
        if not self.additive:
            return self.copy()
        rolled = torch.stack([self.factor[0].roll(x, 0) for x in range(self.inputs)])
        return self._with_factor(rolled, additive=False)

    def as_start(self, noise: float, floor: float, options: dict[str, Any]) -> Self:
        values, _, is_choi = self.matrices()
        least = (np.linalg.eigvalsh(values) if is_choi else values).min()
        weight = max(noise - least * self.size * self.outputs, -floor)
        uniform = np.eye(self.size**2) if is_choi else 1
        matrices = (1 - weight) * values + weight * uniform / (self.size * self.outputs)
        uniform = np.eye(self.size) if is_choi else 1
        state = (1 - noise) * self.arrays()["initial_state"] + noise * uniform / self.size
        own = {name: options[name] for name in self.family.options}
        other = self.stored_class(self.inputs, self.outputs, self.size, seed=0, **own)
        other._assign(*other._roots(torch.from_numpy(matrices), torch.from_numpy(state)))  # noqa: SLF001
        return other.with_additive_noise() if self.additive else other

    def with_split_outputs(self, origins: np.ndarray) -> Self:
        """A channel whose output j is an equal part of this one's output `origins[j]`."""
        factor = self.unrestricted().factor.detach()
        parts = torch.from_numpy(np.bincount(origins)[origins] ** -0.5).to(factor.device)
        other = self._with_factor(
            (factor[:, origins].movedim(1, -1) * parts).movedim(-1, 1).contiguous(), additive=False
        )
        other.outputs = len(origins)
        other.metadata = Metadata(Coding(self.inputs, other.outputs))
        return other

    def _options(self, size: int) -> dict[str, Any]:
        """The constructor's keywords for a channel like this one, of another size."""
        return {}

    def resized(self, size: int, seed: int = 0) -> Self:
        """A random channel like this one, with a memory of this size and no further constraints."""
        other = type(self)(self.inputs, self.outputs, size, seed=seed, **self._options(size))  # type: ignore[call-arg]
        other.metadata = self.metadata
        other.to(self.floor.device).floor.copy_(self.floor)
        return other.with_additive_noise() if self.additive else other
