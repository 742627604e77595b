"""Analogue samples of any width and scale, reduced to the one or two columns that a picture can show."""

from typing import NamedTuple

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.records.coding import Samples
from qsclearn.records.features import sums_by
from qsclearn.records.markov import earlier
from qsclearn.records.symbols import Symbols
from qsclearn.report.canvas import NothingToShow

_CORE = 0.02  # of the samples at each end, which may be outliers
_REACH = 3.0  # widths of the core, within which a rare blob still counts as data
_QUARTILE_REACH = 1000.0  # interquartile ranges: the widest core, should outliers be commoner than that
_LAGS = 32  # at which the input that matters most to a sample is sought
_SWEEPS = 4  # of backfitting: the inputs at different lags are nearly independent, so it converges at once
_CHANCE = 5.0  # standard errors by which an earlier input must explain more than the use's own


class Projection(NamedTuple):
    """The map `samples @ axes`, with axes [column, 1 or 2], and a name for each of its results."""

    axes: np.ndarray
    names: tuple[str, ...]


def samples_of(symbols: Symbols) -> np.ndarray:
    """Real [use, column], NaN where the output is missing."""
    if symbols.samples is None:
        raise NothingToShow("The outputs are discrete, and this plot is for analogue ones.")
    if not (present := symbols.y < symbols.outputs).any():
        raise NothingToShow("Every output of the test part is missing.")
    return np.where(present[:, None], symbols.samples.astype(float), np.nan)


def extent(points: np.ndarray) -> np.ndarray:
    """The least and greatest value [2, column] of `points` [use, column], less NaN and outliers."""
    points = points[np.isfinite(points).all(1)]
    if not len(points):
        raise NothingToShow("Too many outputs are missing.")
    low, first = np.quantile(points, [_CORE, 0.25], 0, method="higher")
    high, third = np.quantile(points, [1 - _CORE, 0.75], 0, method="lower")
    widest = np.where(third > first, _QUARTILE_REACH * (third - first), np.inf)
    low, high = np.maximum(low, first - widest), np.minimum(high, third + widest)
    reach = np.where(high > low, _REACH * (high - low), np.inf)
    usual = (points >= low - reach) & (points <= high + reach)
    return np.array([points.min(0, where=usual, initial=np.inf), points.max(0, where=usual, initial=-np.inf)])


def _means_by_input(points: np.ndarray, x: np.ndarray) -> np.ndarray:
    """For each use, the mean of all the points [use, column] that have its x."""
    groups = x + 1  # x is -1 before a sequence
    return sums_by(groups, points)[groups] / np.bincount(groups)[groups, None]


def _tamed(points: np.ndarray) -> np.ndarray:
    """Centred, within [-1, 1] on one scale for all columns, and 0 where missing."""
    low, high = extent(points)
    scaled = (points.clip(low, high) - low) / ((high - low).max() or 1)
    return np.nan_to_num(scaled - np.nanmean(scaled, 0))


def strongest_lag(points: np.ndarray, symbols: Symbols) -> int:
    """The lag of the input that explains most of the variance of `points` [use, column]."""
    tamed, explained = _tamed(points), []
    for lag in range(min(_LAGS, (int(symbols.lengths.max()) + 1) // 2)):
        x = earlier(symbols, symbols.x, -1, lag)
        explained.append(_means_by_input(tamed[x >= 0], x[x >= 0]).var(0).sum())
    explained[0] += _CHANCE * np.sqrt(2 * symbols.inputs) * tamed.var(0).sum() / len(tamed)
    return int(np.argmax(explained))


def effect_of_input(means: np.ndarray, symbols: Symbols, lag: int, states: int) -> np.ndarray:
    """The part of a trellis's `means` [use, column] that is due to the input at `lag`, with their average.

    The effects of all lags are fitted together. Alone, this one would pick up the others by chance.
    """
    memory = round(np.log(states) / np.log(symbols.inputs)) if states > 1 else 0
    sent = {each: earlier(symbols, symbols.x, -1, each) for each in (lag, *range(memory + 1))}
    effects, rest = {each: np.zeros_like(means) for each in sent}, means
    for each, x in [*sent.items()] * _SWEEPS:
        found = _means_by_input(rest, x)
        effects[each], rest = effects[each] + found, rest - found
    return effects[lag]


def _columns(channel: Channel, sample: int) -> Projection:
    """All the columns if they are two at most, or else those of one real or complex sample."""
    form = channel.metadata.coding.outputs
    assert isinstance(form, Samples)
    identity = np.eye(form.columns)
    which = f"sample {sample + 1} of {form.count}" if form.count > 1 else "sample"
    if form.is_complex:
        names = tuple(part + f", {which}" * (form.count > 1) for part in "IQ")
        return Projection(identity[:, 2 * sample : 2 * sample + 2], names)
    if form.count == 2:
        return Projection(identity, ("sample 1", "sample 2"))
    return Projection(identity[:, [sample]], (which,))


def clearest_sample(channel: Channel, symbols: Symbols) -> Projection:
    """The sample of a use that varies most with the input or, if there is no input, at all."""
    samples, form = samples_of(symbols), channel.metadata.coding.outputs
    assert isinstance(form, Samples)
    varying = _tamed(samples)
    if symbols.inputs > 1:
        x = earlier(symbols, symbols.x, -1, strongest_lag(samples, symbols))
        varying = _means_by_input(varying, x) / varying.std(0).clip(np.finfo(float).tiny)
    return _columns(channel, int(np.square(varying).sum(0).reshape(form.count, -1).sum(1).argmax()))


def blobs_of(channel: Channel) -> tuple[np.ndarray, np.ndarray]:
    if (found := channel.blobs()) is None:
        raise NothingToShow("The model has no readout of hidden outcomes.")
    variances = found[1].diagonal(axis1=1, axis2=2)
    if not (np.isfinite(variances) & (variances > np.finfo(float).tiny)).all():
        raise NothingToShow("The samples' variance is beyond double precision. Give them in other units.")
    return found


def whitening(covariances: np.ndarray) -> np.ndarray:
    """The symmetric matrix that turns the average of `covariances` [k, column, column] into the identity."""
    variances, axes = np.linalg.eigh(covariances.mean(0))
    return axes / np.sqrt(variances.clip(np.finfo(float).eps * variances.max())) @ axes.T


def readout_plane(channel: Channel) -> Projection:
    """The columns themselves or, of more than two, the discriminants that best separate the blobs."""
    means, covariances = blobs_of(channel)
    if means.shape[1] <= 2:
        return _columns(channel, 0)
    white = whitening(covariances)
    directions = np.linalg.svd((means - means.mean(0)) @ white)[2][: 1 if len(means) <= 2 else 2]
    names = tuple(f"discriminant {index + 1}, in noise deviations" for index in range(len(directions)))
    return Projection(white @ directions.T, names)
