"""A channel that a user writes down, with a few parameters of their own."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn.channels import choi as algebra
from qsclearn.channels import constraints, validity
from qsclearn.channels.base import Channel, Matrices, Symbolic, alphabet_of
from qsclearn.channels.families import CLASSICAL, QUANTUM
from qsclearn.channels.registry import class_of
from qsclearn.channels.transfer import Transfer
from qsclearn.errors import InputError, InvalidChannel
from qsclearn.io.modelfile import Entries
from qsclearn.records.coding import Coding

# Most code that users write is in single precision, as torch.tensor(0.3) is. What a sum lacks is restored.
_SUM_TOLERANCE = 1e-5
_SIGN_TOLERANCE = 1e-6


def _stacked(value: Any) -> Tensor:
    """One tensor from nested lists of tensors and numbers, with their gradients."""
    if not isinstance(value, list | tuple):
        return value if isinstance(value, Tensor) else torch.as_tensor(np.array(value))
    return torch.stack([_stacked(item) for item in value])


def _padded(operators: Any) -> Tensor:
    """[x, y, k, d, d] from `operators[x][y]`, each a matrix or a list of any number of them."""
    cells = [[_stacked(cell) if len(cell) else None for cell in row] for row in operators]
    listed = [cell for row in cells for cell in row if cell is not None]
    shape = listed[0].shape[-2:]
    most = max(cell.numel() // shape.numel() for cell in listed)

    def full(cell: Tensor | None) -> Tensor:
        matrices = listed[0].new_zeros(0, *shape) if cell is None else cell.reshape(-1, *cell.shape[-2:])
        return nn.functional.pad(matrices, (0, 0, 0, 0, 0, most - len(matrices)))

    return _stacked([[full(cell) for cell in row] for row in cells])


def _with_unit_trace(choi: Tensor, size: int) -> Tensor:
    """One Newton step towards sum_y tr_out J = I, which squares the error and keeps J positive."""
    identity = torch.eye(size, dtype=torch.float64, device=choi.device)
    scale = (3 * identity - algebra.output_trace(choi)) / 2
    lifted = torch.einsum("xik,ab->xiakb", scale, identity).reshape(len(choi), 1, *choi.shape[-2:])
    return lifted @ choi @ lifted


class _Method(nn.Module):
    """A user's method, which runs on the CPU wherever the channel is, since its constants are there."""

    def __init__(self, channel: nn.Module, name: str) -> None:
        super().__init__()
        self.channel, self.name = channel, name

    def forward(self) -> Any:
        return getattr(self.channel, self.name)()

    def on_cpu(self) -> Any:
        tensors = [*self.named_parameters(), *self.named_buffers()]
        return torch.func.functional_call(self, {name: tensor.cpu() for name, tensor in tensors}, ())


class ParametricChannel(Channel):
    """A channel whose law is your own function of a few `nn.Parameter`s. `fit(model=...)` estimates them.

    A subclass calls this constructor, adds its parameters, and writes one of three methods in torch:

    - `kraus()`: K[x, y, k, d, d], so that N[y | x](rho) = sum_k K rho K^H, the paper's eq. (43).
      `K[x][y]` may also be a list of any number of matrices, or just one.
    - `choi()`: J[x, y, d**2, d**2], with the input index first.
    - `law()`: W(y, next state | x, state) as [x, y, next state, state], for a classical memory.

    It may also write `initial_state()`. Values at which these give no valid channel raise `InputError`, with
    the condition that they break. `save` writes an ordinary model, which loads without the subclass.
    The methods always run on the CPU, even for a channel on CUDA.

    Args:
        inputs, outputs: numbers of symbols, or lists of labels. For an analogue record, the outputs are the
            hidden outcomes, and the fit learns a Gaussian for each.
        size: the dimension d of a quantum memory, or the number of classical states.

    >>> class Flip(ParametricChannel):
    ...     def __init__(self, p):
    ...         super().__init__(inputs=2, outputs=2, size=1)
    ...         self.p = nn.Parameter(torch.tensor(p))
    ...
    ...     def law(self):
    ...         return [[1 - self.p, self.p], [self.p, 1 - self.p]]
    >>> Flip(0.25).log_prob(torch.tensor([[0]]), torch.tensor([[1]])).exp().item()
    0.25
    """

    def __init_subclass__(cls) -> None:
        cls.family = QUANTUM if cls.law is ParametricChannel.law else CLASSICAL
        super().__init_subclass__()

    def __init__(self, inputs: Symbolic, outputs: Symbolic, size: int) -> None:
        super().__init__(Coding(alphabet_of("inputs", inputs), alphabet_of("outputs", outputs)), size)
        written = [name for name in ("kraus", "choi", "law") if self._writes(name)]
        if len(written) != 1:
            raise InputError(
                f"{type(self).__name__} must write one of kraus(), choi() and law(); it has "
                f"{' and '.join(written) or 'none'}."
            )
        self.family.check_size(self.inputs, self.outputs, self.size)

    def kraus(self) -> Any:
        """The Kraus operators K[x, y, k, d, d] of a quantum memory."""
        return self._quantum().kraus()

    def choi(self) -> Any:
        """The Choi matrices J[x, y, d**2, d**2] of a quantum memory."""
        return self._operators() if self._writes("kraus") else self._quantum().choi()

    def law(self) -> Any:
        """W(y, next state | x, state) of a classical memory, as [x, y, next state, state]."""
        raise InputError(f"{type(self).__name__} has a quantum memory, so it has choi() and no law().")

    def initial_state(self) -> Any:
        """The density matrix [d, d], or the chances [state], before the first use. By default, uniform."""
        uniform = self.floor.new_full((self.size,), 1 / self.size, dtype=torch.float64)
        return uniform if self.family is CLASSICAL else torch.diag(uniform).to(torch.complex128)

    def _writes(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(ParametricChannel, name)

    def _quantum(self) -> Any:
        saved: Any = self.as_saved()
        return saved.to_quantum() if self.family is CLASSICAL else saved

    def _called(self, name: str, as_tensor: Callable[[Any], Tensor] = _stacked) -> Tensor:
        """What the user's method gives, in double precision and on the channel's device."""
        device = self.floor.device
        value = getattr(self, name)() if self.floor.is_cpu else _Method(self, name).on_cpu()
        try:
            tensor = value if isinstance(value, Tensor) else as_tensor(value)
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"{self._named(name)} must give a tensor, or nested lists that make one: {error}"
            ) from None
        if self.family is CLASSICAL and tensor.is_complex():
            raise InputError(f"{self._named(name)} must be real.")
        return tensor.to(device, torch.float64 if self.family is CLASSICAL else torch.complex128)

    def _named(self, method: str) -> str:
        return f"{type(self).__name__}.{method}()"

    def _checked(self, method: str, values: Tensor, axes: str, shape: tuple[int, ...]) -> np.ndarray:
        if values.shape != shape:
            raise InputError(
                f"{self._named(method)} must have shape {axes} = {shape}; got {tuple(values.shape)}."
            )
        array = values.numpy(force=True)
        if not np.isfinite(array).all():
            raise InvalidChannel(f"{self._named(method)} holds NaN or infinity.")
        return array

    def _checked_law(self, method: str, law: Tensor, axes: str, shape: tuple[int, ...]) -> Tensor:
        summed = (1, 2) if law.ndim > 1 else (0,)
        array = self._checked(method, law, axes, shape)
        validity.require(self._named(method), "a probability", "it is below zero by", -array, _SIGN_TOLERANCE)
        validity.check_law(self._named(method), array, summed, _SUM_TOLERANCE)
        law = law + (law.clamp(min=0) - law).detach()  # round-off below zero keeps its gradient
        return law / law.sum(summed, keepdim=True)

    def _operators(self) -> Tensor:
        """The law or the Choi matrices, checked, and without the floor."""
        symbols, size = (self.inputs, self.outputs), self.size
        if self.family is CLASSICAL:
            law = self._called("law")
            law = law[..., None, None] if law.ndim == 2 and size == 1 else law
            return self._checked_law("law", law, "[x, y, next state, state]", (*symbols, size, size))
        if self._writes("kraus"):
            method, kraus = "kraus", self._called("kraus", _padded)
            kraus = kraus[:, :, None] if kraus.ndim == 4 else kraus
            count = kraus.shape[2] if kraus.ndim == 5 else 1
            self._checked(method, kraus, "[x, y, k, d, d]", (*symbols, count, size, size))
            factor = algebra.factor_of_kraus(kraus)
            choi = factor @ factor.mH
        else:
            method, choi = "choi", self._called("choi")
            array = self._checked(method, choi, "[x, y, d*d, d*d]", (*symbols, size**2, size**2))
            validity.check_positive(self._named(method), array, _SIGN_TOLERANCE)
        totals = algebra.output_trace(choi.detach()).numpy(force=True)
        validity.check_identity(self._named(method), "trace-preserving", totals, _SUM_TOLERANCE)
        return _with_unit_trace(choi, size)

    def _start(self) -> Tensor:
        if not self._writes("initial_state"):
            return self.initial_state()
        state = self._called("initial_state")
        if self.family is CLASSICAL:
            return self._checked_law("initial_state", state, "[state]", (self.size,))
        state = torch.outer(state, state.conj()) if state.ndim == 1 else state
        array = self._checked("initial_state", state, "[d, d]", (self.size, self.size))
        validity.check_states(self._named("initial_state"), array, _SIGN_TOLERANCE)
        return state / state.diagonal().sum().real

    def distribution(self) -> Transfer:
        operators, state = self._operators(), self._start()
        if torch.is_grad_enabled():
            # A zero gives every parameter a gradient, which L-BFGS and DDP need even of an unused one.
            operators = operators + sum(each.flatten()[:0].sum().real for each in self.parameters())
        if self.family is CLASSICAL:
            return Transfer(operators, state, torch.ones_like(state)).floored(self.floor.double())
        trace = torch.eye(self.size, dtype=torch.float64, device=state.device).flatten()
        own = Transfer(algebra.transfer_matrix(operators), algebra.to_real(state).flatten(), trace)
        return own.floored(self.floor.double())

    def trained_parameters(self, learn_start: bool) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    @property
    def free_parameters(self) -> int:
        return sum(each.numel() * (1 + each.is_complex()) for each in self.trained_parameters(True))

    def check_optimizer(self, optimizer: str) -> None:
        if optimizer not in ("lbfgs", "adam"):
            raise InputError(f"The optimizer {optimizer!r} can't train a ParametricChannel. Use lbfgs, adam.")

    @torch.no_grad()
    def arrays(self) -> dict[str, np.ndarray]:
        operators, state, floor = self._operators().cpu(), self._start().cpu(), float(self.floor)
        share = floor / (self.size * self.outputs)
        if self.family is CLASSICAL:
            return {"law": ((1 - floor) * operators + share).numpy(), "initial_state": state.numpy()}
        choi = (1 - floor) * constraints.repair(operators) + share * torch.eye(self.size**2).double()
        root = algebra.root(state)
        return {"choi": choi.numpy(), "initial_state": (root @ root.mH / root.norm() ** 2).numpy(force=True)}

    @classmethod
    def from_arrays(cls, entries: Entries) -> Self:
        raise TypeError("A file holds the ordinary channel, and not the parameters.")

    @property
    def stored_class(self) -> Any:
        return class_of(self.kind)

    def rebuilt(self, entries: Entries) -> Any:
        return self.stored_class.from_entries(entries)

    def blueprint(self) -> dict[str, Any]:
        return self.as_saved().blueprint()

    def portable_state(self) -> dict[str, Tensor]:
        return self.as_saved().state_dict()

    def matrices(self) -> Matrices:
        if self.family is CLASSICAL:
            return Matrices(self.arrays()["law"], "transition_law", is_choi=False)
        return Matrices(self.arrays()["choi"], "choi_matrices", is_choi=True)

    def contraction_bound(self, inputs: list[int]) -> float:
        return self.as_saved().contraction_bound(inputs)

    def has_own_start(self) -> bool:
        return self.as_saved().has_own_start()


def own_model(channel: Channel | None) -> ParametricChannel | None:
    """The user's model in a channel: the channel itself, or what its readout hides."""
    modules = () if channel is None else channel.modules()
    return next((module for module in modules if isinstance(module, ParametricChannel)), None)


def ordinary(channel: Channel) -> Channel:
    """The same law in the package's own classes, on the same device."""
    if own_model(channel) is None:
        return channel
    saved = channel.as_saved().to(channel.floor.device)
    saved.metadata = channel.metadata
    return saved
