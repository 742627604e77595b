"""A link's impulse response: the model's, and that of a least-squares fit to the test part."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qsclearn.channels.base import Channel
from qsclearn.fitting.result import FitResult
from qsclearn.records.coding import Samples
from qsclearn.records.symbols import Symbols
from qsclearn.report import statistics, views
from qsclearn.report.canvas import (
    BLUE,
    INK,
    ORANGE,
    NothingToShow,
    channel_of,
    drawing,
    is_analogue,
    legend,
    plain_unit,
)

_LAGS = np.arange(-8, 33)  # that are measured: a small model's delay may leave out the first taps
_USES = 15_000  # the most that are read: a tap's error is then under 1% of the noise
_USES_EACH = 5  # the fewest uses for each lag
_SIGNIFICANT = 4.5  # standard errors, which noise hardly reaches in any of the lags and columns


def _measured(channel: Channel, test: Symbols, modelled: int) -> tuple[int, np.ndarray] | None:
    """The first lag and the response [lag, sample], over the significant lags and the `modelled` ones."""
    coding, symbols = channel.metadata.coding, statistics.subsample(test, _USES)
    points, positions = coding.alphabets()[0].points, symbols.positions()
    remaining = np.repeat(symbols.lengths, symbols.lengths) - positions
    uses = np.flatnonzero((positions >= _LAGS[-1]) & (remaining > -_LAGS[0]) & (symbols.y < symbols.outputs))
    if len(uses) < _USES_EACH * len(_LAGS) or channel.has_carrier:
        return None
    assert points is not None and isinstance(coding.outputs, Samples)
    samples = views.samples_of(symbols)[uses]
    low, high = views.extent(samples)
    usual, scale = ((samples >= low) & (samples <= high)).all(1), (high - low).max() or 1
    sent, samples = points[symbols.x[uses[usual, None] - _LAGS]], (samples[usual] - low) / scale
    design = np.hstack([sent.real, sent.imag]) if np.iscomplexobj(sent) and sent.imag.any() else sent.real
    design, samples = design - design.mean(0), samples - samples.mean(0)
    if np.linalg.matrix_rank(gram := design.T @ design) < len(gram):  # a short pattern that repeats
        return None
    inverse = np.linalg.inv(gram)
    taps = inverse @ (design.T @ samples)
    errors = np.outer(np.sqrt(inverse.diagonal()), (samples - design @ taps).std(0))
    significant = (np.abs(taps) > _SIGNIFICANT * errors).any(1)[: len(_LAGS)]
    first, last = np.flatnonzero(significant | np.isin(_LAGS, range(modelled)))[[0, -1]]
    response = coding.outputs.decode(taps[first : last + 1] * scale)
    return int(_LAGS[first]), response.reshape(len(response), -1)


def _parts(first: int, response: np.ndarray) -> list[tuple[str, np.ndarray, np.ndarray, str]]:
    """The name, times, values and colour of a real response, or of the two parts of a complex one."""
    at, taps = first + np.arange(response.size) / response.shape[1], response.ravel()
    if np.iscomplexobj(taps):
        return [("I, ", at, taps.real, BLUE), ("Q, ", at, taps.imag, ORANGE)]
    return [("", at, taps, BLUE)]


def impulse_response(channel: Channel | FitResult, ax: Axes | None = None) -> Axes:
    """What an input of 1 adds to the later samples: the part of a trellis model's means that is linear.

    Several samples a use are drawn in turn within their use. Under a wandering carrier, the response is
    fixed only up to a common phase.

    Args:
        channel: a channel, or a fit's result, whose likelihood fit is drawn. A result with a steady carrier
            and a few hundred test uses also gives the least-squares response of its test part, as rings.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    test, channel = getattr(channel, "described_part", None), channel_of(channel)
    with drawing(ax) as ax:
        if not is_analogue(channel):
            raise NothingToShow("The outputs are discrete, and this plot is for analogue ones.")
        if (response := channel.impulse_response()) is None:
            raise NothingToShow("Only a trellis model's likelihood fit to numeric inputs has a response.")
        (lags, count), (unit, words) = response.shape, plain_unit(np.abs(response).max())
        size = 4 if response.size < 50 else 2
        for name, at, taps, colour in _parts(0, response / unit):
            ax.vlines(at, 0, taps, colour, linewidth=0.8)
            ax.plot(at, taps, "o", color=colour, markersize=size, label=f"{name}model")
        measured = None if test is None else _measured(channel, test, lags)
        for name, at, taps, colour in _parts(*measured) if measured else []:
            ring = {"fillstyle": "none", "markeredgewidth": 0.7, "markersize": 2 * size}
            ax.plot(at, taps / unit, "o", color=colour, label=f"{name}test part")[0].set(**ring)
        ax.axhline(0, color=INK, linewidth=0.5, zorder=1)
        ax.set(xlim=(ax.dataLim.x0 - 0.5, max(ax.dataLim.x1, 2) + 0.5), ylabel=f"response{words}")
        ax.set_xlabel("lag, in uses" + f" of {count} samples each" * (count > 1))
        ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        legend(ax, 2)
    return ax
