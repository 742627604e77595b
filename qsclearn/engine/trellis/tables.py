"""From a `Trellis` to the numbers on its graph, in differentiable torch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from qsclearn.engine.trellis.model import Trellis

# Beyond this, exp(-2 log_scale) comes close to the range of float64, and the scale counts as not finite.
_LARGEST_LOG_SCALE = 300.0


class Tables(NamedTuple):
    """Branch b at phase p has the Gaussian term `exp(heights[b] + curvatures[b] |z - means[b, p]|^2)`.

    Args:
        means: `[B, P, r]`.
        curvatures: `[B]`.
        heights: `[B]`.
        priors: the flat table that `Layer.edges` points into.
        start: `[states]`, the message before a sequence, at every phase.
        steps: `[2 w + 1]`.
        arrivals: `[B]`, as in `Trellis`.
    """

    means: Tensor
    curvatures: Tensor
    heights: Tensor
    priors: Tensor
    start: Tensor
    steps: Tensor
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
    steps = means.new_ones(1) if trellis.steps is None else distribution(trellis.steps, 0)
    arrivals = means.new_ones(branches)
    if trellis.arrivals is not None:
        arrivals = within(trellis.arrivals.detach(), 0, 1)
    tables = Tables(
        means=_rotated(means, trellis.phases),
        curvatures=-0.5 * torch.exp(-2 * log_scales),
        heights=_log(arrivals - floor) - dimensions * (log_scales + 0.5 * math.log(2 * math.pi)),
        priors=means.new_ones(branches) if given_inputs else priors.flatten(),
        start=start / trellis.phases,
        steps=steps,
        arrivals=arrivals,
    )
    return tables, _log(floor), torch.stack(checks).all()


def _log(value: Tensor) -> Tensor:
    """At 0 it is -inf with a zero gradient, where torch's would be NaN."""
    return torch.where(value > 0, torch.where(value > 0, value, 1.0).log(), -math.inf)


def _rotated(means: Tensor, phases: int) -> Tensor:
    if phases == 1:
        return means[:, None]
    angles = torch.arange(phases, dtype=means.dtype, device=means.device) * (2 * math.pi / phases)
    cos, sin, real, imaginary = angles.cos(), angles.sin(), means[:, :1], means[:, 1:]
    return torch.stack([real * cos - imaginary * sin, real * sin + imaginary * cos], dim=-1)
