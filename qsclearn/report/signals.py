"""Plots of analogue outputs: the samples, and a readout's densities over them."""

from typing import NamedTuple

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from qsclearn.channels.base import Channel
from qsclearn.errors import InputError
from qsclearn.fitting.result import FitResult
from qsclearn.records.markov import earlier
from qsclearn.records.symbols import Symbols
from qsclearn.report import statistics, views
from qsclearn.report.canvas import (
    BLUE,
    GREY,
    INK,
    NothingToShow,
    drawing,
    label,
    legend,
    plain_unit,
    require_result,
    sampled,
)

_STAGES = "received", "filtered", "equalised"
_SHOWN = 15_000  # uses: more would only fill the picture
COLOURS = 10  # of the inputs, and then they repeat: neighbours in a square QAM never share one
_NAMED, _NUMBERED = 8, 16  # the most inputs in a legend, and the most blobs that carry their number
_MARGIN = 0.04  # of an axis's span
_BINS = 15, 160  # the fewest and the most of a histogram
_RADIUS = 2.0  # of an ellipse, in standard deviations
_WEIGHT_STEPS = 30  # of EM for the areas of fixed Gaussians, which settle to within a line's width
_WEIGHED = 5000  # samples that those steps read
_RARE = 0.3  # of an even share of the samples, below which an outcome is dotted, and has no number


class _Frame(NamedTuple):
    """An axis's limits [2, column] and its unit, both in the samples' own units."""

    limits: np.ndarray
    unit: float

    def holds(self, points: np.ndarray) -> np.ndarray:
        return ((points >= self.limits[0]) & (points <= self.limits[1])).all(1)


def _shown(test: Symbols) -> Symbols:
    return test if len(test) <= _SHOWN and test.weights is None else statistics.subsample(test, _SHOWN)


def _frame(ax: Axes, points: np.ndarray, names: tuple[str, ...], remark: str) -> _Frame:
    """Limits that ignore outliers. They are square for two columns of like size."""
    low, high = views.extent(points)
    spans = np.where(high > low, high - low, np.abs(high).max() or 1)
    if square := len(spans) == 2 and spans.max() < 10 * spans.min():
        spans = np.full(2, spans.max())
    limits = (low + high) / 2 + np.outer([-1, 1], (0.5 + _MARGIN) * spans)
    unit, words = plain_unit(np.abs(limits).max())
    frame = _Frame(limits, unit)
    if beyond := np.count_nonzero(~frame.holds(points)):
        remark = f"\n({beyond:,} beyond the axes){remark}"
    ax.set(xlim=limits[:, 0] / unit, xlabel=names[0] + words + remark)
    if len(names) == 2:
        ax.set(ylim=limits[:, 1] / unit, ylabel=names[1] + words, aspect=1 if square else "auto")
    ax.locator_params(nbins=5)
    return frame


def _edges(values: np.ndarray, frame: _Frame) -> np.ndarray:
    """Of a histogram's bins. Each holds equally many of a converter's levels, or the bars would alternate."""
    (low,), (high,) = frame.limits
    count = int(np.clip(1.3 * np.sqrt(len(values)), *_BINS))
    levels, width = np.unique(values[(values >= low) & (values <= high)]), (high - low) / count
    if _BINS[0] < len(levels) < len(values) / 2:
        step = np.median(np.diff(levels))
        width = step * np.ceil(width / step) if step > width / _BINS[1] else width
        low = levels[0] - step / 2
    return low + width * np.arange(np.ceil((high - low) / width) + 1)


def _draw_by_input(ax: Axes, points: np.ndarray, x: np.ndarray, frame: _Frame, channel: Channel) -> None:
    colours = colormaps["tab10"](np.arange(channel.inputs) % COLOURS)
    if points.shape[1] == 2:
        area = float(np.clip(12_000 / len(points), 1.5, 12))
        across, up = (points / frame.unit).T
        ax.scatter(across, up, s=area, c=colours[x], alpha=0.7, linewidths=0, rasterized=True)
    else:
        edges = _edges(points[:, 0], frame)
        for sent in np.unique(x):
            counts = np.histogram(points[x == sent, 0], edges)[0]
            bars = ax.stairs(counts, edges / frame.unit, fill=True, color=colours[sent], alpha=0.55, lw=0)
            bars.set_rasterized(channel.inputs > _NUMBERED)
        ax.set_ylabel("number of samples")
    if 1 < channel.inputs <= _NAMED:
        values = (
            f"{each:.3g}" if isinstance(each, float | complex) else each for each in channel.input_labels
        )
        names = [label(ax, value) for value in values]
        for colour, name in zip(colours, names, strict=True):
            # The space keeps a name that begins with an underscore in the legend.
            ax.plot([], [], "s", color=colour, markersize=5, label=f" {name}")
        legend(ax, 4 if max(map(len, names)) < 8 else 2, "input sent")


@torch.no_grad()
def _at_stage(
    channel: Channel, symbols: Symbols, stage: str
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """The points [use, 1 or 2], the input that each belongs to, and the names of their columns."""
    samples = views.samples_of(symbols)
    if stage == "received":
        axes, names = views.clearest_sample(channel, symbols)
        # Only a link's response has a peak that may lie after its start.
        lag = views.strongest_lag(samples @ axes, symbols) if channel.matrices() is None else 0
        return samples @ axes, earlier(symbols, symbols.x, -1, lag), names
    if (found := channel.filtered(symbols)) is None:
        raise NothingToShow("The model has no filter: it reads the samples as they were received.")
    points, means = found
    lag = views.strongest_lag(means, symbols)
    if stage == "equalised":
        points = points - means + views.effect_of_input(means, symbols, lag, channel.size)
    parts = ("sample",) if points.shape[1] == 1 else ("component 1", "component 2")
    return points, earlier(symbols, symbols.x, -1, lag), tuple(f"{stage} {part}" for part in parts)


def constellation(result: FitResult, ax: Axes | None = None, *, stage: str = "received") -> Axes:
    """The test part's analogue outputs, coloured by the input sent: a scatter, or in one column a histogram.

    Under interference, the colour is that of the input with the largest effect on the sample. Of a use with
    more than two columns, the sample that varies most with the input is drawn.

    Args:
        result: what `fit` returned.
        ax: the Matplotlib axis to draw on; by default, a new one.
        stage: "received"; "filtered", behind the filter of `result.channel` and less the carrier phase; or
            "equalised", which also takes away what the model expects from the other inputs. The last two
            read the inputs that were sent, which a receiver can't.

    Returns:
        The axis.
    """
    require_result(result)
    if stage not in _STAGES:
        raise InputError(f"stage must be one of {', '.join(_STAGES)}; got {stage!r}.")
    with drawing(ax) as ax:
        symbols = _shown(result.test_part)
        points, x, names = _at_stage(result.channel, symbols, stage)
        kept = np.isfinite(points).all(1) & (x >= 0)
        frame = _frame(ax, points[kept], names, sampled(len(symbols), result))
        _draw_by_input(ax, points[kept], x[kept], frame, result.channel)
    return ax


def _numbers(points: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """How many of the points each Gaussian explains: the weights of a mixture, by EM."""
    offsets = points[:: -(-len(points) // _WEIGHED), None] - means
    distances = np.einsum("uki,kij,ukj->uk", offsets, np.linalg.inv(covariances), offsets)
    logs = -(distances + np.linalg.slogdet(covariances)[1]) / 2
    each, weights = np.exp(logs - logs.max(1, keepdims=True)), np.ones(len(means))
    for _ in range(_WEIGHT_STEPS):
        weights = weights * ((1 / (each @ weights)) @ each)
    return weights * len(points) / weights.sum()


def _draw_ellipses(ax: Axes, means: np.ndarray, covariances: np.ndarray, common: np.ndarray) -> None:
    angles = np.linspace(0, 2 * np.pi, 49)
    circle = _RADIUS * np.stack([np.cos(angles), np.sin(angles)])
    outlines = list(means[:, None] + (np.linalg.cholesky(covariances) @ circle).swapaxes(1, 2))
    ellipses = LineCollection(outlines, colors=INK, linewidths=np.where(common, 1, 0.5))
    ellipses.set(linestyle=["-" if each else ":" for each in common], rasterized=len(means) > _NUMBERED)
    ax.add_collection(ellipses, autolim=False)


def _draw_curves(
    ax: Axes,
    values: np.ndarray,
    edges: np.ndarray,
    means: np.ndarray,
    widths: np.ndarray,
    numbers: np.ndarray,
) -> np.ndarray:
    """A histogram, and Gaussians on the scale of its counts. Gives the height of each."""
    heights = numbers * (edges[1] - edges[0]) / (np.sqrt(2 * np.pi) * widths)
    at = np.linspace(edges[0], edges[-1], 400)
    curves = heights * np.exp(-0.5 * ((at[:, None] - means) / widths) ** 2)
    counts = np.histogram(values, edges)[0]
    ax.stairs(counts, edges, fill=True, color=GREY, alpha=0.45, lw=0, label="observed")
    ax.plot(at, curves, color=INK, lw=0.8, label="outcomes", rasterized=len(means) > _NUMBERED)
    ax.plot(at, curves.sum(1), color=BLUE, lw=1.2, label="their sum", zorder=1.5)
    ax.set(ylabel="number of samples", ylim=(0, 1.15 * counts.max()))
    legend(ax)
    return heights


def readout(result: FitResult, ax: Axes | None = None) -> Axes:
    """The likelihood fit's Gaussian for each hidden outcome, over the samples of the test part.

    In two columns each is an ellipse at two standard deviations, dotted if the outcome is rare. In one, it is
    a curve whose area is the number of samples that it explains. More columns are projected on the directions
    that best separate the outcomes.

    Args:
        result: what `fit` returned.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    require_result(result)
    with drawing(ax) as ax:
        channel, symbols = result.likelihood_channel, _shown(result.described_part)
        if channel.blobs() is None:  # a trellis describes the data, but a readout may give the bound
            channel, symbols = result.channel, _shown(result.test_part)
        samples, kept = views.samples_of(symbols), symbols.y < symbols.outputs
        (axes, names), (means, covariances) = views.readout_plane(channel), views.blobs_of(channel)
        points = samples[kept] @ axes
        frame = _frame(ax, points, names, sampled(len(symbols), result))
        axes, inside = axes / frame.unit, frame.holds(points)
        places, covariances = means @ axes, axes.T @ covariances @ axes
        numbers = _numbers(points[inside] / frame.unit, places, covariances)
        common = numbers > _RARE * numbers.mean()
        if len(names) == 2:
            _draw_by_input(ax, points, symbols.x[kept], frame, channel)
            _draw_ellipses(ax, places, covariances, common)
        else:
            edges, widths = _edges(points[:, 0], frame) / frame.unit, np.sqrt(covariances[:, 0, 0])
            heights = _draw_curves(ax, points[:, 0] / frame.unit, edges, places[:, 0], widths, numbers)
            places = np.column_stack([places, heights / 2])
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
        common &= frame.holds(means @ axes * frame.unit)
        for outcome in np.flatnonzero(common) if common.sum() <= _NUMBERED else []:
            across, up = places[outcome]
            ax.text(across, up, str(outcome), ha="center", va="center", size="small", bbox=box)
    return ax
