"""The density of the samples for each hidden outcome."""

import math
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn.channels.densities import Standardiser, draw_tail, log_tail
from qsclearn.channels.readout.fused import NARROWEST, TINY, Constants, LogDensities
from qsclearn.engine.backends import takes_kernel
from qsclearn.engine.checks import on_host

_FEW_COLUMNS = 6  # up to here, products of pairs of columns are fewer than outcomes times columns
_NEGLIGIBLE = 40.0  # nats: a term that is this much smaller than another changes no digit of their sum


def log_gaussians(z: Tensor, means: Tensor, roots: Tensor, offset: Tensor | float = 0.0) -> Tensor:
    """offset + ln N(z_t; means[k], roots[k] roots[k]') as [use, k], for z [use, column]."""
    outcomes, columns = means.shape
    identity = torch.eye(columns, dtype=z.dtype, device=z.device)
    inverses = torch.linalg.solve_triangular(roots, identity, upper=False)
    centres = (inverses @ means[..., None])[..., 0]
    constants = offset - roots.diagonal(dim1=1, dim2=2).log().sum(1) - columns / 2 * math.log(2 * math.pi)
    if columns > _FEW_COLUMNS:
        whitened = (z @ inverses.flatten(0, 1).T).unflatten(1, (outcomes, columns)) - centres
        return constants - whitened.square().sum(2) / 2
    rows = z.T.contiguous()  # with the uses adjacent in memory, torch is far quicker over so few columns
    products = torch.cat([rows, (rows[:, None] * rows).flatten(0, 1)])
    linear, quadratic = (centres[:, None] @ inverses)[:, 0], (inverses.mT @ inverses).flatten(1)
    coefficients = torch.cat([linear, -quadratic / 2], 1)
    return torch.addmm((constants - centres.square().sum(1) / 2)[:, None], coefficients, products).T


class Gaussians(nn.Module):
    """f_k(z) = (1 - w) N(z; mean_k, C_k C_k') + w t(z), in the standard coordinates z of the samples.

    t has heavy tails. The parameters are changes of the first means and roots C, in units of each Gaussian's
    own width, so that they are well scaled at any signal-to-noise ratio.
    """

    first_means: Tensor
    first_roots: Tensor

    def __init__(self, outcomes: int, columns: int) -> None:
        super().__init__()
        self.standardiser = Standardiser(columns)
        self.register_buffer("first_means", torch.zeros(outcomes, columns, dtype=torch.float64))
        self.register_buffer("first_roots", torch.eye(columns, dtype=torch.float64).repeat(outcomes, 1, 1))
        self.shifts = nn.Parameter(torch.zeros_like(self.first_means))
        self.stretches = nn.Parameter(torch.zeros_like(self.first_roots))
        self.tail_root = nn.Parameter(torch.zeros((), dtype=torch.float64))  # the square root of w's odds

    @classmethod
    @torch.no_grad()
    def of(cls, standardiser: Standardiser, means: Tensor, covariances: Tensor, tail_weight: float) -> Self:
        """From means [k, column] and covariances [k, column, column] in standard coordinates."""
        gaussians = cls(*means.shape)
        gaussians.standardiser.load_state_dict(standardiser.state_dict())
        gaussians.first_means.copy_(means)
        gaussians.first_roots.copy_(torch.linalg.cholesky(covariances))
        gaussians.tail_root.fill_(math.sqrt(tail_weight / (1 - tail_weight)))
        return gaussians

    def moments(self) -> tuple[Tensor, Tensor]:
        """The means [k, column] and the lower-triangular roots of the covariances [k, column, column]."""
        first, stretches = self.first_roots.double(), self.stretches.double()
        widths = NARROWEST + (1 - NARROWEST) * stretches.diagonal(dim1=1, dim2=2).exp()
        means = self.first_means.double() + (first @ self.shifts.double()[..., None])[..., 0]
        return means, first @ (stretches.tril(-1) + torch.diag_embed(widths))

    def tail_weight(self, floor: Tensor) -> Tensor:
        odds = self.tail_root.double().square()
        return (floor.double() + odds) / (1 + odds)

    def forward(self, samples: np.ndarray, floor: Tensor) -> Tensor:
        """ln f_k(y_t) as [use, k], a density in the units of the samples [use, column]."""
        if not takes_kernel(self.shifts) or samples.shape[1] > _FEW_COLUMNS:
            return self._in_torch(samples, floor)
        buffers = self.standardiser.centre, self.standardiser.whitening, self.first_means, self.first_roots
        centre, whitening, means, roots = (on_host(buffer.double()) for buffer in buffers)
        parameters = self.shifts.double(), self.stretches.double(), self.tail_root.double()
        return LogDensities.apply(
            *parameters, Constants(centre, whitening, means, roots, float(floor)), samples
        )

    def _in_torch(self, samples: np.ndarray, floor: Tensor) -> Tensor:
        z, weight = self.standardiser(samples), self.tail_weight(floor)
        jacobian = self.standardiser.log_jacobian()
        gaussian = log_gaussians(z, *self.moments(), torch.log1p(-weight) + jacobian)
        tail = (log_tail(z) + (weight.clamp(min=TINY).log() + jacobian))[:, None]
        # As logaddexp, at half its cost. The limits keep exp away from its slow, subnormal results.
        return tail + nn.functional.softplus((gaussian - tail).clamp(min=-_NEGLIGIBLE), threshold=_NEGLIGIBLE)

    @torch.no_grad()
    def sample(self, outcomes: np.ndarray, floor: Tensor, rng: np.random.Generator) -> np.ndarray:
        """Samples [use, column] for these outcomes."""
        means, roots = (part.cpu().numpy() for part in self.moments())
        z = rng.normal(size=(len(outcomes), means.shape[1]))
        for outcome, (mean, root) in enumerate(zip(means, roots, strict=True)):
            z[outcomes == outcome] = mean + z[outcomes == outcome] @ root.T
        outliers = rng.random(len(z)) < float(self.tail_weight(floor))
        z[outliers] = draw_tail(int(outliers.sum()), z.shape[1], rng)
        return self.standardiser.inverse(torch.from_numpy(z).to(self.shifts.device)).cpu().numpy()
