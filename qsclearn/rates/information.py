"""The errors of a user's parameters, from the record's information about them at the likelihood's maximum.

The products of each use's scores, J, show which directions the record fixes: J is singular along any curve
on which the law stays the same. Along the others, the observed information takes its place. All is in units
of each parameter's scale.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from qsclearn.rates.surface import Surface

_SAMPLE = 200_000  # uses that give J
_FLAT = 0.16  # information below this fixes nothing: over one error, the law's entries change by a quarter
_NO_INFORMATION = 1e-3  # stands for none, so that a direction's error is 30 scales and not infinite
_SINGLE = 1e-7  # of the largest information: what round-off in single precision makes up
_SCORE_STEP, _HESSIAN_STEP = 5e-3, 0.05  # of a scale, and of an error
_END = 1.96  # errors, to the end of the 95% interval
_QUADRATIC = (0.5, 2.0)  # of the fall that the likelihood should have there
_NAMED = 0.02  # the least part of a flat direction that a parameter must have to be named in it


class Errors(NamedTuple):
    """For the user's parameters alone, and in their own units.

    Attributes:
        covariance: [parameter, parameter].
        is_unfixed: whether the record leaves it open.
        is_rough: whether the likelihood is far from quadratic in it, or its interval leaves its range.
        flat: [direction, parameter]: changes that the likelihood doesn't see.
    """

    covariance: np.ndarray
    is_unfixed: np.ndarray
    is_rough: np.ndarray
    flat: np.ndarray


def _secant(surface: Surface, point: np.ndarray, index: int, steps: tuple[float, ...]) -> np.ndarray:
    """The slope of each use's term, between the first two of these steps that are allowed."""
    ends = []
    for step in steps:
        trial = surface.moved(point, index, step) if step else point
        terms = surface.terms(trial)
        if terms is not None:
            ends.append((trial[index], terms))
        if len(ends) == 2:
            return (ends[1][1] - ends[0][1]) / (ends[1][0] - ends[0][0])
    return np.zeros(len(surface.symbols))


def _products(whole: Surface, point: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """J, and whether each parameter is at a turning point of the law, as an amplitude is at 0.

    The score vanishes there, so a secant stands in for it.
    """
    surface = Surface(whole.channel, whole.symbols.head(_SAMPLE))
    weights = surface.symbols.use_weights() * (whole.symbols.uses / surface.symbols.uses)
    scores, is_turning = [], np.zeros(len(point), bool)
    for index, scale in enumerate(scales):
        step = _SCORE_STEP * scale
        score = scale * _secant(surface, point, index, (step, -step, 0.0))
        reach = min(1.0, (weights @ score**2 + _FLAT) ** -0.5) * scale
        secant = scale * _secant(surface, point, index, (0.0, reach, -reach))
        is_turning[index] = weights @ secant**2 > 4 * (weights @ score**2) + _FLAT
        scores.append(secant if is_turning[index] else score)
    table = np.array(scores)
    return (table * weights) @ table.T, is_turning


def _whitening(information: np.ndarray, least: float) -> np.ndarray:
    """B [parameter, direction], so that B B' is the covariance along the directions that are fixed."""
    values, vectors = np.linalg.eigh(information)
    return vectors[:, values > least] / np.sqrt(values[values > least])


def _observed(surface: Surface, point: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Minus the Hessian along these directions, by differences of the exact gradient. J makes it I."""
    rows = np.eye(directions.shape[1])
    for row, direction in zip(rows, directions.T, strict=True):
        behind, ahead = (surface.gradient(point + sign * _HESSIAN_STEP * direction) for sign in (-1, 1))
        if behind is not None and ahead is not None:
            row[:] = (behind - ahead) @ directions / (2 * _HESSIAN_STEP)
    return (rows + rows.T) / 2


def _is_quadratic(
    surface: Surface, point: np.ndarray, top: float, covariances: np.ndarray, index: int
) -> bool:
    """At both ends of a parameter's interval, with the others following it."""
    move = _END * covariances / np.sqrt(covariances[index])
    falls = [(top - surface.value(point + sign * move)) / (_END**2 / 2) for sign in (-1, 1)]
    return all(_QUADRATIC[0] < fall < _QUADRATIC[1] for fall in falls)


def _sparse(directions: np.ndarray) -> np.ndarray:
    """A basis of the span of these columns, as rows that each have a parameter of their own."""
    vectors, sizes, _ = np.linalg.svd(directions, full_matrices=False)
    rows = vectors[:, sizes > 5 * _NAMED].T
    if len(rows):
        pivots = np.sort(qr(rows, pivoting=True)[2][: len(rows)])
        rows = np.linalg.solve(rows[:, pivots], rows)
    return np.where(np.abs(rows) > _NAMED, rows, 0)


def errors_at(surface: Surface, point: np.ndarray, scales: np.ndarray) -> Errors:
    """The channel is left at the point, which must be the maximum."""
    own = len(surface.names)
    products, is_held = _products(surface, point, scales)
    values, vectors = np.linalg.eigh(products)
    noise = _SINGLE * values[-1]
    least = max(_FLAT, noise)
    is_flat = values <= least
    values = np.maximum(np.where(is_flat & (values < noise), 0, values), _NO_INFORMATION)
    covariance = (vectors / values) @ vectors.T
    is_unfixed = (vectors[:own, is_flat] ** 2 / values[is_flat]).sum(1) > 1

    for index in np.flatnonzero(~is_unfixed).tolist():
        end = _END * np.sqrt(covariance[index, index]) * scales[index]
        is_held[index] |= not all(surface.allows(surface.moved(point, index, step)) for step in (end, -end))
    directions = _whitening(products * np.outer(~is_held, ~is_held), least)
    curvatures, axes = np.linalg.eigh(_observed(surface, point, directions * scales[:, None]))
    observed = directions @ axes / np.sqrt(curvatures.clip(min=0.1))
    covariance += observed @ observed.T - directions @ directions.T

    top, is_rough = surface.value(point), is_held[:own] & ~is_unfixed
    smooth = observed @ observed.T * np.outer(scales, scales)
    for index in np.flatnonzero(~is_rough & ~is_unfixed).tolist():
        is_rough[index] = not _is_quadratic(surface, point, top, smooth[index], index)
    surface.place(point)
    flat = _sparse(vectors[:own, is_flat] * is_unfixed[:, None]) * scales[:own]
    return Errors((covariance * np.outer(scales, scales))[:own, :own], is_unfixed, is_rough, flat)
