"""Canonical correlations of the past and the future, and the test that another one is no chance."""

import math
from typing import NamedTuple

import numpy as np

from qsclearn.rates.rank.cuts import Cuts

_CONSTANT = 1e-10  # features are of order 1 and in single precision, so this variance is rounding
_DEPENDENT = 1e-7  # a variance among standardised features that is as good as none


class Sides(NamedTuple):
    """Something of the past and of the future: features [feature, cut], or maps [direction, feature]."""

    past: np.ndarray
    future: np.ndarray


class Correlation(NamedTuple):
    """A held-out correlation, and the `threshold` above which it proves one more unit of rank."""

    value: float
    stderr: float
    threshold: float

    @property
    def is_proved(self) -> bool:
        return self.value > self.threshold


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """W, with W covariance W' = 1. It has fewer rows if the covariance is singular."""
    variances = np.diag(covariance)
    scales = np.where(variances > _CONSTANT, 1 / np.sqrt(variances.clip(_CONSTANT)), 0)
    sizes, axes = np.linalg.eigh(covariance * np.outer(scales, scales))
    kept = sizes > _DEPENDENT
    return (axes[:, kept] / np.sqrt(sizes[kept])).T * scales


def canonical(past: np.ndarray, cross: np.ndarray, future: np.ndarray) -> tuple[np.ndarray, Sides]:
    """The canonical correlations, largest first, and their directions, from the three covariances."""
    white = Sides(_whitening(past), _whitening(future))
    left, correlations, right = np.linalg.svd(white.past @ cross @ white.future.T, full_matrices=False)
    return correlations, Sides(left.T @ white.past, right @ white.future)


def chance_correlation(past: int, future: int, cuts: Cuts) -> float:
    """About the largest that noise gives between so many features, by the law of Marchenko and Pastur."""
    return (math.sqrt(past) + math.sqrt(future)) / math.sqrt(cuts.count)


def covariances(features: Sides, cuts: Cuts) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of centred features: the past's, that between the sides, and the future's."""
    past, future = features
    return cuts.moments(past, past), cuts.moments(past, future), cuts.moments(future, future)


def held_out_correlations(pairs: Sides, cuts: Cuts, level: float) -> list[Correlation]:
    """Test the first 1, 2, ... pairs of centred features for full rank, up to the first test that fails.

    The statistic for k pairs is their least canonical correlation, with the sign of their covariance's
    determinant. It is the Schur complement in the basis that conditions the leading block best, so a
    nearly singular block can't inflate it. Only the first test whose rank is too high can begin an
    overstatement, so all together have the one-sided `level`.
    """
    from scipy.special import stdtrit

    quantile = -float(stdtrit(min(cuts.degrees_of_freedom, 1e9), level))
    moments = covariances(pairs, cuts)
    found: list[Correlation] = []
    for count in range(1, len(pairs.past) + 1):
        past, cross, future = (matrix[:count, :count] for matrix in moments)
        correlations, directions = canonical(past, cross, future)
        if len(correlations) < count:
            break
        value = float(correlations[-1] * np.linalg.slogdet(cross)[0])
        weakest = directions.past[-1] @ pairs.past[:count], directions.future[-1] @ pairs.future[:count]
        error = cuts.error(*weakest)
        found.append(Correlation(value, error, quantile * error))
        if not found[-1].is_proved:
            break
    return found
