"""What models of analogue outputs share: standard coordinates for the samples, and a heavy-tailed floor."""

import math
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn.engine.uploads import uploaded
from qsclearn.records.symbols import Symbols

DEGREES = 3  # of the floor's Student distribution: tails of a power law, yet a finite variance
FARTHEST = 1e100  # in standard coordinates, so that no square overflows
_OUTLIER = 8.0  # robust standard deviations from the median, past which a sample doesn't set the scale
_QUANTILE = 0.99  # of the distance from the median, as a robust scale that a rare blob doesn't escape
_GAUSSIAN_QUANTILE = 2.58  # that distance for a Gaussian
_FLAT = 1e-12  # of the largest variance: directions with less, such as a constant column, are not magnified
_SAMPLE = 200_000


class Standardiser(nn.Module):
    """The map z = (y - centre) whitening, which gives the training samples mean 0 and unit covariance.

    A model that works on z doesn't depend on the offset, scale or rotation of y. The map is not trained.
    """

    centre: Tensor
    whitening: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(columns, dtype=torch.float64))
        self.register_buffer("whitening", torch.eye(columns, dtype=torch.float64))

    @classmethod
    def of(cls, symbols: Symbols, *, isotropic: bool = False) -> Self:
        """From training samples, less outliers. If `isotropic`, all columns get one scale, keeping angles."""
        symbols = symbols.head(_SAMPLE)
        assert symbols.samples is not None
        present = symbols.y < symbols.outputs
        samples, weights = symbols.samples[present].astype(float), symbols.use_weights()[present]
        distances = np.abs(samples - np.median(samples, 0))
        scales = np.quantile(distances, _QUANTILE, 0) / _GAUSSIAN_QUANTILE
        usual = ((distances <= _OUTLIER * scales) | (scales == 0)).all(1)
        centre = np.average(samples[usual], 0, weights[usual])
        unit = np.abs(samples[usual] - centre).max() or 1.0  # squares of the raw values might leave float64
        deviations = (samples[usual] - centre) / unit
        variances, axes = np.linalg.eigh((weights[usual] * deviations.T) @ deviations / weights[usual].sum())
        if isotropic:
            variances = np.full_like(variances, variances.mean())
        variances = np.where(variances > _FLAT * variances.max(), variances, variances.max() or 1.0)
        standardiser = cls(len(centre))
        standardiser.centre.copy_(torch.from_numpy(centre))
        standardiser.whitening.copy_(torch.from_numpy((axes / np.sqrt(variances)) @ axes.T / unit))
        return standardiser

    def forward(self, samples: np.ndarray | Tensor) -> Tensor:
        """z [..., column] on the module's device, from a record's samples or from a finite tensor."""
        if isinstance(samples, Tensor):
            return ((samples - self.centre.double()) @ self.whitening.double()).clamp(-FARTHEST, FARTHEST)
        y = uploaded(samples, self.centre.device, lambda own: np.array(own, float), "samples")
        z = (y - self.centre.double()) @ self.whitening.double()
        return z.nan_to_num_().clamp_(-FARTHEST, FARTHEST)

    def inverse(self, z: Tensor) -> Tensor:
        return z @ torch.linalg.inv(self.whitening.double()) + self.centre.double()

    def log_jacobian(self) -> Tensor:
        """What turns the natural logarithm of a density of z into that of y."""
        return torch.linalg.slogdet(self.whitening.double())[1]


def tail_constant(columns: int) -> float:
    """`log_tail` at 0."""
    return (
        math.lgamma((DEGREES + columns) / 2)
        - math.lgamma(DEGREES / 2)
        - columns / 2 * math.log(DEGREES * math.pi)
    )


def log_tail(z: Tensor, scales: Tensor | None = None) -> Tensor:
    """The natural logarithm of the floor's density at z [..., column]: Student's t, by default of scale 1."""
    columns = z.shape[-1]
    scales = z.new_ones(columns) if scales is None else scales
    radii = z.square() @ (1 / (DEGREES * scales.square()))  # torch sums a few columns slowly
    height = tail_constant(columns) - scales.log().sum()
    return torch.add(height, torch.log1p(radii), alpha=-(DEGREES + columns) / 2)


def draw_tail(count: int, columns: int, rng: np.random.Generator) -> np.ndarray:
    """`count` draws [count, column] from the density of `log_tail`."""
    return rng.normal(size=(count, columns)) / np.sqrt(rng.chisquare(DEGREES, (count, 1)) / DEGREES)
