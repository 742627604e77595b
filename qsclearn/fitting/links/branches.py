"""The branches behind a filter: their means and deviations, from the simplest form to the freest."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qsclearn.fitting.links.regression import LEAST_VARIANCE, covariance_of, inverse_root, solve
from qsclearn.records.features import sums_by

_SIGNIFICANT = 4.0  # standard deviations of a chi-squared statistic, for a freer form to be validated at all
_BEND_DEGREES = (2, 3)
_MINOR = 0.01  # of the means' largest variance: a direction with less is too short to bend
_NEW = 1e-6  # the variance that a power of the means must have beside the linear features
_VARIANCES = (0.02, 50.0)  # of a branch, over the shared one. Clipped samples have none at all


@dataclass(frozen=True)
class Branches:
    """The means `features @ coefficients + offsets`, as [branch, r], and relative `variances` [branch].

    `offsets` and `variances` are None where the branches have none of their own.
    """

    features: np.ndarray
    coefficients: np.ndarray
    offsets: np.ndarray | None = None
    variances: np.ndarray | None = None

    @property
    def means(self) -> np.ndarray:
        return self.features @ self.coefficients + (0 if self.offsets is None else self.offsets)


@dataclass(frozen=True)
class Observations:
    """The filtered samples `z` [use, r], with each use's branch and weight, among `count` branches."""

    z: np.ndarray
    branches: np.ndarray
    weights: np.ndarray
    count: int

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.branches, self.weights, self.count)

    def residuals(self, model: Branches) -> np.ndarray:
        return self.z - model.means[self.branches]

    def covariance(self, model: Branches) -> np.ndarray:
        return covariance_of(self.residuals(model), self.weights)

    def sums(self, values: np.ndarray) -> np.ndarray:
        return sums_by(self.branches, values * self.weights[:, None], self.count)

    def linear(self, features: np.ndarray) -> Branches:
        """The least-squares means that are linear in `features` [branch, feature]."""
        counts = self.counts
        cross = features.T @ self.sums(self.z) / max(counts.sum(), 1)
        return Branches(features, solve(covariance_of(features, counts), cross))


def _is_significant(statistic: float, freedom: float) -> bool:
    return freedom > 0 and statistic > freedom + _SIGNIFICANT * (math.sqrt(2 * freedom) + 2)


def _bent(seen: Observations, model: Branches) -> Branches | None:
    """With squares and cubes of the linear means as further features, as a saturating amplifier gives."""
    counts, whitening = seen.counts, inverse_root(seen.covariance(model))
    means = model.means @ whitening
    means = means - counts @ means / max(counts.sum(), 1)
    variances, axes = np.linalg.eigh(covariance_of(means, counts))
    kept = np.flatnonzero(variances > max(_MINOR * variances[-1], LEAST_VARIANCE))[-2:]
    if not len(kept):
        return None
    v = means @ axes[:, kept] / math.sqrt(variances[-1])
    exponents = [
        (degree - k, k) for degree in _BEND_DEGREES for k in range(degree + 1 if len(kept) > 1 else 1)
    ]
    powers = np.stack([v[:, 0] ** first * v[:, -1] ** second for first, second in exponents], 1)
    cross = (model.features.T * counts) @ powers / counts.sum()
    powers = powers - model.features @ solve(covariance_of(model.features, counts), cross)
    variances, axes = np.linalg.eigh(covariance_of(powers, counts))
    new = powers @ axes[:, variances > _NEW] / np.sqrt(variances[variances > _NEW])
    bent = seen.linear(np.hstack([model.features, new]))
    gain = counts @ (((bent.means - model.means) @ whitening) ** 2).sum(1)
    return bent if _is_significant(gain, new.shape[1] * len(whitening)) else None


def _shrunk_means(seen: Observations, values: np.ndarray, fitted: int) -> np.ndarray | None:
    """Each branch's mean of `values` [use, k], drawn to 0 as far as chance explains it (empirical Bayes).

    None if chance explains them all. `fitted` degrees of freedom were taken out of each column before.
    """
    counts = seen.counts
    occupied, total = np.count_nonzero(counts), counts.sum()
    if total < 2 * occupied or occupied <= fitted:
        return None
    means = seen.sums(values) / counts.clip(1)[:, None]
    between = counts @ means**2
    within = ((seen.weights @ values**2 - between) / (total - occupied)).clip(LEAST_VARIANCE)
    if not _is_significant((between / within).sum(), (occupied - fitted) * values.shape[1]):
        return None
    true = counts[:, None] * (between - (occupied - fitted) * within).clip(0) / total
    return means * true / (true + within)


def forms(seen: Observations, features: np.ndarray, linear: bool) -> Iterator[Branches]:
    """Linear means, then each freer form that the training part calls for: a bend, free means, deviations.

    If `linear`, only the deviations may be freed.
    """
    model = seen.linear(features)
    yield model
    bent = None if linear else _bent(seen, model)
    if bent is not None:
        model = bent
        yield model
    whitening = inverse_root(seen.covariance(model))
    offsets = _shrunk_means(seen, seen.residuals(model) @ whitening, model.features.shape[1])
    if offsets is not None and not linear:
        model = replace(model, offsets=offsets @ np.linalg.inv(whitening))
        yield model
        whitening = inverse_root(seen.covariance(model))
    energies = ((seen.residuals(model) @ whitening) ** 2).sum(1, keepdims=True)
    average = float(seen.weights @ energies[:, 0]) / max(seen.weights.sum(), 1)
    excess = _shrunk_means(seen, energies / average - 1, 1) if average > _MINOR else None
    if excess is not None:
        yield replace(model, variances=(1 + excess[:, 0]).clip(*_VARIANCES))
