"""Plots of a channel's own numbers: its matrices and the time scales of its memory."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from qsclearn.channels.base import Channel, Matrices
from qsclearn.channels.forgetting import forgetting
from qsclearn.fitting.result import FitResult
from qsclearn.records.coding import Alphabet
from qsclearn.report.canvas import (
    BLUE,
    INK,
    LITERAL,
    NothingToShow,
    channel_of,
    drawing,
    horizon_of,
    is_analogue,
    label,
    plain_ticks,
)
from qsclearn.report.digits import rough, significant

_CELLS = 100  # along a side of the picture of the matrices
_NUMBERED = 8  # cells across, up to which each has room for its number
_TICKS, _MODES = 18, 8
_BRIEF = 0.1  # uses: a mode this fast is gone after one


def _tiles(found: Matrices) -> np.ndarray:
    """Real [x, y, row, column]. A Hermitian matrix is whole in one triangle of each of its two parts."""
    values, _, is_choi = found
    return np.triu(values.real) + np.tril(values.imag, -1) if is_choi else values


def _name_tiles(ax: Axes, axis: Axis, name: str, alphabet: Alphabet, shown: int, side: int) -> None:
    places, across = np.arange(0, shown, -(-shown // _TICKS)), axis is ax.xaxis
    every = ["lost" if name is None else name for name in alphabet.names]
    names = [label(ax, every[place]) for place in places] if len(alphabet) > 1 else [""]
    upright = across and max(map(len, names)) * len(names) > 36
    axis.set_ticks(places * side + (side - 1) / 2, names, rotation=90 * upright, size="small", **LITERAL)
    title = f"{name} level" if alphabet.cuts else name
    axis.set_label_text(title + f" (first {shown} of {len(alphabet)})" * (shown < len(alphabet)))
    axis.set_tick_params(length=0)
    for edge in range(1, shown if side > 1 else 0):
        (ax.axvline if across else ax.axhline)(edge * side - 0.5, color=INK, linewidth=0.8)


def matrices(channel: Channel | FitResult, ax: Axes | None = None) -> Axes:
    """A tile for each input and output: W(y, next state | x, state) with a column a state, or a Choi matrix.

    A Choi matrix shows its real part on and above the diagonal, and its imaginary part below. Behind a
    readout, the outputs are the hidden outcomes. The numbers of a fitted model are rough, and have one digit.

    Args:
        channel: a channel, or a fit's result, whose likelihood fit is drawn.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    channel, is_fitted = channel_of(channel), np.isfinite(horizon_of(channel))
    with drawing(ax) as ax:
        if (found := channel.matrices()) is None:
            raise NothingToShow("A trellis model has no matrices: see its impulse response.")
        tiles = _tiles(found)
        side, signed = tiles.shape[-1], found.is_choi and channel.size > 1
        most = None if side == 1 else int(np.clip(_CELLS // side, 2, _TICKS))
        tiles = tiles[:most, :most]
        inputs, outputs = channel.metadata.coding.alphabets()
        sides = [("input" if len(inputs) > 1 else "", inputs), ("output", outputs)]
        if is_analogue(channel):
            has_loss, count = channel.metadata.coding.has_loss, found.values.shape[1]
            numbers = range(count - 1 if has_loss else count)
            sides[1] = "hidden outcome", Alphabet(tuple(numbers), has_loss=has_loss)
        if len(tiles) > tiles.shape[1]:  # the longer alphabet goes across
            tiles, sides = tiles.swapaxes(0, 1), sides[::-1]
        picture, top = np.concatenate(np.concatenate(tiles, 1), 1), np.abs(tiles).max()
        colours, shape = "RdBu" if signed else "Blues", picture.shape[1] / picture.shape[0]
        stretch = max(shape / 2.5, 1)  # so that a long row of tiles is no thin strip
        image = ax.imshow(
            picture, colours, vmin=-top * signed, vmax=top, interpolation="none", aspect=stretch
        )
        for axis, (name, alphabet), shown in zip((ax.yaxis, ax.xaxis), sides, tiles.shape, strict=False):
            _name_tiles(ax, axis, name, alphabet, shown, side)
        ax.spines[:].set_visible(True)
        if picture.shape[1] <= _NUMBERED and not signed:
            for (row, column), value in np.ndenumerate(picture):
                colour = "white" if value > 0.6 * top else INK
                text = rough(value) if is_fitted else f"{value:.3f}"
                ax.text(column, row, text, ha="center", va="center", size="small", color=colour)
        else:
            title = "Choi matrix entry" if signed else "probability"
            ax.figure.colorbar(
                image, ax=ax, location="top" if shape > 1.5 else "right", shrink=0.7, label=title
            )
    return ax


def _within(time: float, horizon: float) -> str | None:
    """To one digit. None if it lies beyond the horizon, and the horizon itself if rounding would."""
    if time > horizon:
        return None
    text = significant(time, 1)
    return text if float(text.replace(",", "")) <= horizon else f"{horizon:,.0f}"


def _mode_name(scale: float, angle: float, horizon: float) -> str:
    period = 2 * np.pi / angle if angle > 1e-6 else np.inf
    if np.isinf(horizon):
        decay = "never decays" if np.isinf(scale) else f"{scale:,.{2 if scale < 10 else 0}f} uses"
        return decay + f", period {period:,.1f}" * bool(np.isfinite(period))
    uses, turn = _within(scale, horizon), _within(period, horizon)
    decay = "longer than the data show" if uses is None else f"about {uses} use{'s' * (uses != '1')}"
    return decay if turn is None else f"{decay},\nperiod about {turn}"


def time_scales(channel: Channel | FitResult, ax: Axes | None = None) -> Axes:
    """The uses in which each mode of the memory, averaged over the inputs, decays by a factor e.

    The only such mode of a trellis model is its carrier phase, if that wanders. The times of a fitted model
    are rough: they have one digit, and none is given that is longer than its shots, or than its test part.

    Args:
        channel: a channel, or a fit's result, whose likelihood fit is drawn.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    channel, horizon = channel_of(channel), horizon_of(channel)
    with drawing(ax) as ax:
        found = forgetting(channel)
        if channel.matrices() is None and not len(found.eigenvalues):
            raise NothingToShow("A trellis forgets an input after a fixed time: see the impulse response.")
        if channel.dimension == 1:
            raise NothingToShow("A model of size 1 has no memory.")
        if horizon <= 2:
            raise NothingToShow("Sequences of one or two uses are too short to show a decay.")
        # A conjugate pair is one oscillation.
        kept = (found.eigenvalues.imag > -1e-9) & (found.time_scales > _BRIEF)
        if not kept.any():
            raise NothingToShow("Averaged over the inputs, the memory is gone within a few uses.")
        scales, angles = found.time_scales[kept][:_MODES], np.abs(np.angle(found.eigenvalues[kept][:_MODES]))
        right = 3 * scales[np.isfinite(scales)].max(initial=3)
        right = horizon if scales.max() > horizon else min(right, horizon)
        places = np.arange(len(scales))
        ax.barh(places, scales.clip(max=right), 0.6, color=BLUE)
        names = [_mode_name(scale, angle, horizon) for scale, angle in zip(scales, angles, strict=True)]
        ax.set_yticks(places, names, size="small")
        ax.set(xscale="log", xlim=(_BRIEF, right), ylim=(max(len(scales), 3) - 0.4, -0.6))
        plain_ticks(ax.xaxis, 3)
        more = f"\n(the slowest {_MODES} modes)" * bool(kept.sum() > _MODES)
        ax.set_xlabel(f"uses to decay by a factor e{', rough' * bool(np.isfinite(horizon))}{more}")
    return ax
