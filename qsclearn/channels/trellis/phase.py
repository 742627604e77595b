"""A wandering carrier phase, on a grid.

The grid loses under 0.001 bit if its spacing is at most `1.2 sqrt(step * sigma)`, where step is the deviation
of the Wiener step, and sigma that of the noise in one dimension over the signal's rms amplitude. That was
measured on QPSK and 16-QAM. A coarser grid gives a lower figure, which is still a bound.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from qsclearn.engine.backends import takes_kernel
from qsclearn.engine.trellis import Hidden

MOST_PHASES = 1024
_SPACING = 1.2  # times sqrt(step * noise)
_STILL_SPACING = 0.15  # times the noise: fine enough for a phase that doesn't move at all
_MULTIPLE = 8  # the grid then has the symmetries of QAM and 8-PSK, and fills the kernel's vectors
_NARROW = 0.7  # cells. A sampled Gaussian that is narrower has too small a variance
_REACH = 4.5  # deviations of the step that the transitions cover


def grid_size(step: float, noise: float) -> int:
    """The phases that a Wiener step needs. `noise` is the deviation in one dimension over the amplitude."""
    noise = min(noise, 1.0)
    spacing = max(_SPACING * math.sqrt(min(step, noise) * noise), _STILL_SPACING * noise)
    return min(_MULTIPLE * math.ceil(2 * math.pi / spacing / _MULTIPLE), MOST_PHASES)


def grid(step: Tensor, phases: int) -> Hidden:
    """The chain whose value p turns the means anticlockwise by `2 pi p / phases`. It starts uniform."""
    angles = torch.arange(phases, dtype=step.dtype, device=step.device) * (2 * math.pi / phases)
    gains, moves = torch.stack([angles.cos(), angles.sin()], 1), circulant(step_law(step, phases), phases)
    return Hidden(gains, torch.zeros_like(angles), torch.full_like(angles, 1 / phases), moves)


def circulant(steps: Tensor, phases: int) -> Tensor:
    """The probability `[from, to]` of each move around the circle, from those of -w, ..., w cells."""
    wrapped = pad(steps, (0, -len(steps) % phases)).view(-1, phases).sum(0)
    cells = torch.arange(phases, device=steps.device)
    return wrapped[(cells - cells[:, None] + len(steps) // 2) % phases]


def step_law(step: Tensor, phases: int) -> Tensor:
    """The probabilities of moving by -w, ..., w cells, with the variance of a `step` in radians."""
    cells = step * (phases / (2 * math.pi))
    narrow = torch.stack([cells**2 / 2, 1 - cells**2, cells**2 / 2])
    if not takes_kernel(step):
        return _over_the_whole_circle(cells, narrow, phases)
    width = float(cells.detach())
    if not width >= _NARROW:  # NaN too, which the engine rejects
        return narrow
    reach = math.ceil(min(_REACH * width, phases))
    return (-0.5 * (torch.arange(-reach, reach + 1) / cells) ** 2).softmax(0)


def _over_the_whole_circle(cells: Tensor, narrow: Tensor, phases: int) -> Tensor:
    """The same law with zeros up to w = `phases`: to read the width would be to wait for the device."""
    moves = torch.arange(-phases, phases + 1, device=cells.device)
    width = cells.clamp(min=_NARROW)
    logs = (-0.5 * (moves / width) ** 2).masked_fill(moves.abs() > (_REACH * width).ceil(), -math.inf)
    return torch.where(cells >= _NARROW, logs.softmax(0), pad(narrow, (phases - 1, phases - 1)))


def turned(z: Tensor, angles: Tensor) -> Tensor:
    """z [n, D] with its first two columns, as one complex number, turned anticlockwise by `angles` [n]."""
    cos, sin, real, imaginary = angles.cos()[:, None], angles.sin()[:, None], z[:, :1], z[:, 1:2]
    return torch.cat([real * cos - imaginary * sin, real * sin + imaginary * cos, z[:, 2:]], 1)
