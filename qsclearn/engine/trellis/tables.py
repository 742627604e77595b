"""From a `Trellis` to the numbers on its graph, in differentiable torch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from qsclearn.engine.trellis.model import Trellis

# Beyond this, exp(-2 log_scale) comes close to the range of float64, and the scale counts as not finite.
_LARGEST_LOG_SCALE = 300.0


class Tables(NamedTuple):
    """Branch b at the hidden value h has the Gaussian term `exp(heights + curvatures |z - means|^2)`.

    Args:
        means: `[B, H, r]`.
        curvatures: `[B, H]`.
        heights: `[B, H]`.
        priors: the flat table that `Layer.edges` points into.
        start: `[states, H]`, the message before a sequence.
        moves: `[H, H]`.
        arrivals: `[B]`, as in `Trellis`.
    """

    means: Tensor
    curvatures: Tensor
    heights: Tensor
    priors: Tensor
    start: Tensor
    moves: Tensor
    arrivals: Tensor


def tabulate(trellis: Trellis, given_inputs: bool) -> tuple[Tables, Tensor, Tensor]:
    """The tables, log(floor), and whether the parameters are valid. If not, the tables are stand-ins."""
    checks: list[Tensor] = []

    def within(value: Tensor | float, low: float, high: float) -> Tensor:
        tensor = value if isinstance(value, Tensor) else trellis.means.new_full((), value)
        fits = tensor.isfinite() & (tensor >= low) & (tensor <= high)
        checks.append(fits.all())
        return torch.where(fits, tensor, 0.5)

    def distribution(tensor: Tensor, *axes: int) -> Tensor:
        tensor = within(tensor, 0, math.inf)
        total = tensor.sum(axes, keepdim=True)
        checks.append(((total > 0) & total.isfinite()).all())
        return tensor / torch.where(total > 0, total, 1.0)

    means = within(trellis.means, -math.inf, math.inf)
    branches, dimensions = means.shape
    log_scales = within(trellis.log_scales, -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE).expand(branches)
    floor = within(trellis.floor, 0, 1).reshape(())
    start = distribution(trellis.initial, 0)
    if trellis.priors is not None:
        priors = distribution(trellis.priors.reshape(-1, trellis.inputs), 1)
    elif trellis.source is not None and trellis.source_start is not None:
        priors, source_start = distribution(trellis.source, 0, 1), distribution(trellis.source_start, 0)
        if not given_inputs:
            start = torch.outer(source_start, start).flatten()
    arrivals = means.new_ones(branches)
    if trellis.arrivals is not None:
        arrivals = within(trellis.arrivals.detach(), 0, 1)
    means, log_scales, start, moves = (
        means[:, None],
        log_scales[:, None],
        start[:, None],
        means.new_ones(1, 1),
    )
    if (hidden := trellis.hidden) is not None:
        means = gained(means, within(hidden.gains, -math.inf, math.inf))
        log_scales = within(log_scales + hidden.log_scales, -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)
        start, moves = start * distribution(hidden.start, 0), distribution(hidden.moves, 1)
    tables = Tables(
        means=means,
        curvatures=-0.5 * torch.exp(-2 * log_scales),
        heights=_log(arrivals - floor)[:, None] - dimensions * (log_scales + 0.5 * math.log(2 * math.pi)),
        priors=means.new_ones(branches) if given_inputs else priors.flatten(),
        start=start,
        moves=moves,
        arrivals=arrivals,
    )
    return tables, _log(floor), torch.stack(checks).all()


def _log(value: Tensor) -> Tensor:
    """At 0 it is -inf with a zero gradient, where torch's would be NaN."""
    return torch.where(value > 0, torch.where(value > 0, value, 1.0).log(), -math.inf)


def gained(means: Tensor, gains: Tensor) -> Tensor:
    """`means` [..., r] times real `gains` [..., 1]; or both as complex numbers, if those are [..., 2]."""
    if gains.shape[-1] == 1:
        return means * gains
    (real, imaginary), (cos, sin) = means.unbind(-1), gains.unbind(-1)
    return torch.stack([real * cos - imaginary * sin, real * sin + imaginary * cos], dim=-1)
