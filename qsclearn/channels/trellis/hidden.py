"""The hidden chain beside a trellis's register: states of the noise and the gain, and the carrier's phase."""

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn.channels.sources import Source, stationary
from qsclearn.channels.trellis.phase import grid
from qsclearn.channels.trellis.values import Values
from qsclearn.engine.trellis import Hidden, gained

_RANGE = 3.0  # of each logarithm in training: a state that hardly occurs would drive its own to infinity
_RAREST = 1e-6  # the share of the uses below which a parameter's steps grow no further


def chain_of(values: Values) -> Hidden | None:
    """The engine's one chain. With K states, phase p and state k are its value `p K + k`."""
    states = values.states
    if values.phases == 1:
        return states
    phases = grid(values.phase_step, values.phases)
    if states is None:
        return phases
    return Hidden(
        gained(phases.gains[:, None], states.gains).flatten(0, 1),
        states.log_scales.repeat(values.phases),
        torch.outer(phases.start, states.start).flatten(),
        torch.kron(phases.moves, states.moves.contiguous()),
    )


def shares_of(states: Hidden) -> Tensor:
    """The long-run share of the uses in each state."""
    return stationary(states.moves.T, states.start)


def draw_states(states: Hidden, lengths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The state at each use of sequences of these lengths."""
    moves, start = states.moves.numpy(force=True), states.start.numpy(force=True)
    tells_its_state = np.eye(len(moves))[:, None] * moves.T
    return Source(tells_its_state, start).sample(lengths, rng)


class TrainedStates(nn.Module):
    """Hidden states as shifts from given ones.

    Their distribution at the first use is not trained, and nor is a gain that equals the first state's.

    Args:
        count: K.
        turns: whether their gains are complex.
    """

    gains: Tensor
    log_scales: Tensor
    start: Tensor
    moves: Tensor

    def __init__(self, count: int, turns: bool) -> None:
        super().__init__()
        gains = torch.eye(1, 1 + turns, dtype=torch.float64).repeat(count, 1)
        moves = gains.new_full((count, count), 1 / count)
        for name, base in Hidden(gains, gains.new_zeros(count), moves[0].clone(), moves)._asdict().items():
            self.register_buffer(name, base)
        self.gain_shifts = nn.Parameter(torch.zeros_like(self.gains))
        self.scale_shifts = nn.Parameter(torch.zeros_like(self.log_scales))
        self.move_shifts = nn.Parameter(torch.zeros_like(self.moves))

    def forward(self, amplitude: Tensor) -> Hidden:
        """`amplitude` is about that of the means. With it, each unit step matters about equally."""
        gains, log_scales, start, moves = (getattr(self, name).double() for name in Hidden._fields)
        steps = start.clamp_min(_RAREST).rsqrt()
        is_free = (gains != gains[0]).any(1)
        gains = gains + self.gain_shifts * (is_free * steps * log_scales.exp() / amplitude)[:, None]
        log_scales = log_scales + _within_range(self.scale_shifts * steps)
        flows = (start[:, None] * moves).clamp_min(_RAREST)
        moves = moves * _within_range(self.move_shifts * flows.rsqrt()).exp()
        return Hidden(gains, log_scales, start, moves / moves.sum(1, keepdim=True))


def _within_range(shifts: Tensor) -> Tensor:
    return _RANGE * (shifts / _RANGE).tanh()
