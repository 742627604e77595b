"""Whether continuous inputs pass for Gaussian, in their shape and in their fine structure."""

from typing import NamedTuple, Self

import numpy as np

from qsclearn.records.markov import from_equal_pairs

FEWEST = 1000  # inputs. Fewer could hide a departure that matters beside the bound's error
_ERRORS = 3.0  # a false alarm only costs the closed form
_EQUAL_PAIRS = 50  # that chance gives on the finest grid
_FLAT = 1e-12  # of the larger variance: an axis with less is none


class Gaussian(NamedTuple):
    """A Gaussian in the plane: its mean, its two principal `axes` of length 1, and their variances."""

    mean: complex
    axes: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        variances, vectors = np.linalg.eigh(np.cov(values.real, values.imag, bias=True))
        return cls(values.mean(), [1, 1j] @ vectors, variances.clip(0))

    def along_axes(self, values: np.ndarray) -> np.ndarray:
        """The distances from the mean, as [value, axis]."""
        return ((values - self.mean)[:, None] * self.axes.conj()).real


def passes_for_gaussian(values: np.ndarray) -> bool:
    """Cells of equal chance must be equally full, on ever finer grids. The fine ones show a lattice."""
    from scipy.special import ndtr

    if len(values) < FEWEST or (values == values[0]).all():
        return False
    law = Gaussian.of(values)
    spread = law.variances > _FLAT * law.variances.max()
    shares = ndtr(law.along_axes(values)[:, spread] / np.sqrt(law.variances[spread]))
    side, axes = 4, shares.shape[1]
    while side**axes * _EQUAL_PAIRS <= len(values) ** 2 / 2:
        cells = (shares * side).astype(np.int64).clip(max=side - 1) @ side ** np.arange(axes)
        divergence, stderr = from_equal_pairs(np.unique(cells, return_counts=True)[1], side**axes)
        if divergence > _ERRORS * stderr:
            return False
        side *= 4 // axes
    return True
