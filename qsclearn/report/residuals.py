"""What a model leaves unexplained of analogue outputs, in the record and in simulations on its inputs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from qsclearn.channels.base import Channel
from qsclearn.records.symbols import Symbols
from qsclearn.report import statistics, views
from qsclearn.report.canvas import NothingToShow, shared
from qsclearn.report.statistics import REPLICAS, Comparison, Events

_USES = 10_000  # the most that are simulated 39 times: enough to show a correlation of 0.03
_FEWEST = 20  # outputs, below which a comparison says nothing
_BINS = 25
_RARE = 1e-3  # of the simulated residuals lie beyond the reach, less its margin
_MARGIN = 1.5  # so that tails that are heavier than the model's show as such
_LARGE = 0.1  # of the residuals count as large
_UNLIKELY = 0.01  # the chance, under Gaussian noise, of a residual that always counts as large
_COUNTED = 50_000  # simulated uses that tell which outcome belongs to which input


class Residuals(NamedTuple):
    """`values` [row, use, column] in standard deviations, NaN where missing. Row 0 is the record's."""

    values: np.ndarray
    reach: float  # a size that the model's residuals hardly exceed
    symbols: Symbols


def _behind_readout(channel: Channel, rows: Symbols) -> np.ndarray:
    """The samples less the mean of their input's own outcome, in the readout's plane and noise deviations.

    An input's own outcome is the one that it favours most over the other inputs. The likeliest one would be
    the same for all inputs where half of the outputs are errors, and would hide those.
    """
    from scipy.spatial import KDTree

    axes, (means, covariances) = views.readout_plane(channel).axes, views.blobs_of(channel)
    axes = axes @ views.whitening(axes.T @ covariances @ axes)
    points, means = views.samples_of(rows) @ axes, means @ axes
    read = np.flatnonzero(np.isfinite(points).all(1))[-_COUNTED:]
    counts = np.zeros((rows.inputs, len(means)))
    np.add.at(counts, (rows.x[read], KDTree(means).query(points[read])[1]), 1)
    law = counts / counts.sum(1, keepdims=True).clip(1)
    return points - means[(law - law.mean(0) * (rows.inputs > 1)).argmax(1)][rows.x]


@shared
@torch.no_grad()
def simulated(channel: Channel, test: Symbols) -> Residuals:
    """The record's residuals, and those of simulations with the same inputs and gaps.

    Even where the residuals should be white and Gaussian, simulations give the fair range: they include the
    heavy tails, the starts of sequences, and what following the carrier takes out of the noise.
    """
    symbols = statistics.subsample(test, statistics.affordable_simulation(channel, _USES))
    samples, present = views.samples_of(symbols), symbols.y < symbols.outputs
    if present.sum() < _FEWEST:
        raise NothingToShow(f"Too few outputs to compare: {present.sum()}.")
    x, y, lengths = (np.tile(part, REPLICAS + 1) for part in (symbols.x, symbols.y, symbols.lengths))
    drawn, lost = statistics.replicas(channel, symbols), None
    assert drawn.samples is not None
    if symbols.lost is not None and drawn.lost is not None:  # each simulation has losses of its own
        gaps = np.tile(~present & ~symbols.lost, REPLICAS + 1)
        lost = np.append(symbols.lost, drawn.lost) & ~gaps
        y = (gaps | lost).astype(y.dtype)
    stacked = np.where((y < symbols.outputs)[:, None], np.vstack([samples, drawn.samples]), 0)
    rows = replace(symbols, x=x, y=y, lengths=lengths, samples=stacked, lost=lost)
    if (values := channel.residuals(rows)) is None:
        values = _behind_readout(channel, rows)
    values = values.reshape(REPLICAS + 1, len(symbols), -1)
    return Residuals(values, _MARGIN * float(np.nanquantile(np.abs(values[1:]), 1 - _RARE)), symbols)


def distribution(found: Residuals) -> Comparison:
    """The residuals of all columns, counted in bins whose centres are `at`. The outer two hold all beyond."""
    at = np.linspace(-1, 1, _BINS) * found.reach
    edges = np.concatenate([[-np.inf], (at[1:] + at[:-1]) / 2, [np.inf]])
    counts = [np.histogram(row[~np.isnan(row)], edges)[0] for row in found.values]
    return statistics.compare(at, np.array(counts), found.symbols)


def autocorrelation(found: Residuals) -> Comparison:
    """The correlation of clipped residuals a lag apart in one sequence, averaged over the columns."""
    statistics.require_neighbours(found.symbols)
    clipped, present = found.values.clip(-found.reach, found.reach), ~np.isnan(found.values[..., 0])
    return statistics.correlations(clipped, present, found.symbols)


def large(found: Residuals) -> Events:
    """The uses with large residuals, which play the part of a discrete record's errors.

    Those are the largest tenth, and any more that Gaussian noise would hardly give.
    """
    from scipy.stats import chi

    statistics.require_neighbours(found.symbols)
    sizes = np.hypot.reduce(np.abs(found.values), 2)
    least = min(np.nanquantile(sizes, 1 - _LARGE), chi.isf(_UNLIKELY, found.values.shape[2]))
    return Events(None, sizes > least, ~np.isnan(sizes), found.symbols)
