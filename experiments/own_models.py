"""Models with a few parameters, as a user would write them. The defaults are the true values."""

import torch
from torch import nn

from qsclearn import ParametricChannel

PAULI_X = torch.tensor([[0, 1], [1, 0]], dtype=torch.complex128)
PAULI_Z = torch.tensor([[1, 0], [0, -1]], dtype=torch.complex128)
LOWERING = torch.tensor([[0, 1], [0, 0]], dtype=torch.complex128)
# A weak measurement: each outcome is right four times in five.
MEASURE = torch.diag_embed(torch.tensor([[0.8, 0.2], [0.2, 0.8]], dtype=torch.complex128).sqrt())


class DrivenQubit(ParametricChannel):
    """The input 1 turns the drive on. Then the qubit decays, and is measured weakly."""

    def __init__(self, drive: float = 0.9, detuning: float = 0.4, decay: float = 0.1) -> None:
        super().__init__(inputs=2, outputs=2, size=2)
        self.drive = nn.Parameter(torch.tensor(drive))
        self.detuning = nn.Parameter(torch.tensor(detuning))
        self.decay = nn.Parameter(torch.tensor(decay))

    def rabi(self) -> torch.Tensor:
        return self.drive

    def kraus(self) -> torch.Tensor:
        hamiltonians = torch.stack([x * self.rabi() * PAULI_X + self.detuning * PAULI_Z for x in (0, 1)]) / 2
        turns = torch.linalg.matrix_exp(-1j * hamiltonians)
        stays = torch.eye(2) + ((1 - self.decay).sqrt() - 1) * LOWERING.mH @ LOWERING
        decays = torch.stack([stays, self.decay.sqrt() * LOWERING])
        return torch.einsum("yab,kbc,xcd->xykad", MEASURE, decays, turns)


class PreparedQubit(DrivenQubit):
    """Each shot begins in the state cos(angle) |0> + sin(angle) |1>."""

    def __init__(
        self, drive: float = 0.9, detuning: float = 0.4, decay: float = 0.1, angle: float = 0.6
    ) -> None:
        super().__init__(drive, detuning, decay)
        self.angle = nn.Parameter(torch.tensor(angle))

    def initial_state(self) -> torch.Tensor:
        return torch.stack([self.angle.cos(), self.angle.sin()])


class Bursts(ParametricChannel):
    """Gilbert and Elliott's channel: a good and a bad state, each with its own chance of an error."""

    def __init__(
        self, enter: float = 0.02, leave: float = 0.1, good: float = 0.03, bad: float = 0.35
    ) -> None:
        super().__init__(inputs=2, outputs=2, size=2)
        self.enter = nn.Parameter(torch.tensor(enter))
        self.leave = nn.Parameter(torch.tensor(leave))
        self.errors = nn.Parameter(torch.tensor([good, bad]))

    def law(self) -> list[list[torch.Tensor]]:
        moves = torch.stack(
            [torch.stack([1 - self.enter, self.leave]), torch.stack([self.enter, 1 - self.leave])]
        )
        right, wrong = moves * (1 - self.errors), moves * self.errors
        return [[right, wrong], [wrong, right]]


class ParityReadout(ParametricChannel):
    """Repeated readouts of two states, with no input. These values are only a guess."""

    def __init__(self) -> None:
        super().__init__(inputs=1, outputs=2, size=2)
        self.prepared_in_1 = nn.Parameter(torch.tensor(0.1))
        self.leave = nn.Parameter(torch.tensor([0.05, 0.05]))
        self.misread = nn.Parameter(torch.tensor([0.05, 0.05]))

    def initial_state(self) -> list[torch.Tensor]:
        return [1 - self.prepared_in_1, self.prepared_in_1]

    def law(self) -> torch.Tensor:
        same = torch.eye(2, dtype=torch.bool)
        moves, reads = (torch.where(same, 1 - chances, chances) for chances in (self.leave, self.misread))
        return torch.einsum("ys,ns->yns", reads, moves)[None]


def values_of(model: nn.Module) -> list[float]:
    """In the order of `result.parameters`."""
    return nn.utils.parameters_to_vector(model.parameters()).tolist()
