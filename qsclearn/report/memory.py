"""Plots of a channel's own numbers: its matrices and the time scales of its memory."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from qsclearn.channels.base import Channel
from qsclearn.channels.forgetting import forgetting
from qsclearn.records.coding import Alphabet
from qsclearn.report.canvas import (
    BLUE,
    LITERAL,
    NothingToShow,
    channel_of,
    drawing,
    label,
    plain_ticks,
)

if TYPE_CHECKING:
    from qsclearn.training.result import FitResult

_CELLS = 100  # along a side of the picture of the matrices
_TICKS, _MODES = 18, 8
_BRIEF = 0.1  # uses: a mode this fast is gone after one


def _tiles(channel: Channel) -> np.ndarray:
    """Real [x, y, row, column]. A Hermitian matrix is whole in one triangle of each of its two parts."""
    if channel.kind == "classical":
        return channel._arrays()["law"]
    choi = channel._arrays()["choi"]
    return np.triu(choi.real) + np.tril(choi.imag, -1)


def _name_tiles(
    ax: Axes, axis: Axis, name: str, alphabet: Alphabet, shown: int, side: int, pitch: int
) -> None:
    places, across = np.arange(0, shown, -(-shown // _TICKS)), axis is ax.xaxis
    names = [label(ax, alphabet.labels[place]) for place in places] if len(alphabet) > 1 else [""]
    upright = across and max(map(len, names)) * len(names) > 36
    axis.set_ticks(places * pitch + (side - 1) / 2, names, rotation=90 * upright, size="small", **LITERAL)
    title = f"{name} level" if alphabet.cuts else name
    axis.set_label_text(title + f" (first {shown} of {len(alphabet)})" * (shown < len(alphabet)))
    axis.set_tick_params(length=0)


def matrices(channel: "Channel | FitResult", ax: Axes | None = None) -> Axes:
    """A tile for each input and output: its Choi matrix, or W(y, next state | x, state) with a state a column.

    A Choi matrix shows its real part on and above the diagonal, and its imaginary part below.
    """
    channel = channel_of(channel)
    with drawing(ax) as ax:
        tiles = _tiles(channel)
        side, signed = tiles.shape[-1], channel.kind == "quantum" and channel.size > 1
        gap = 0 if side == 1 else -(-side // 12)
        most = None if side == 1 else max(2, _CELLS // (side + gap))
        tiles = tiles[:most, :most]
        inputs, outputs = channel._coding.alphabets()
        sides = [("input" if len(inputs) > 1 else "", inputs), ("output", outputs)]
        if len(tiles) > tiles.shape[1]:  # the longer alphabet goes across
            tiles, sides = tiles.swapaxes(0, 1), sides[::-1]
        spaced = np.pad(tiles, ((0, 0), (0, 0), (0, gap), (0, gap)), constant_values=np.nan)
        picture = np.concatenate(np.concatenate(spaced, 1), 1)[: -gap or None, : -gap or None]
        top = np.abs(tiles).max()
        colours = colormaps["RdBu" if signed else "Blues"].with_extremes(bad="#c9cdd3")
        image = ax.imshow(picture, colours, vmin=-top * signed, vmax=top, interpolation="none")
        ax.set_aspect("auto" if side == 1 else "equal")
        for axis, (name, alphabet), shown in zip((ax.yaxis, ax.xaxis), sides, tiles.shape, strict=False):
            _name_tiles(ax, axis, name, alphabet, shown, side, side + gap)
        ax.spines[:].set(visible=True, color="#c9cdd3")
        wide = side > 1 and picture.shape[1] > 2 * picture.shape[0]
        title = "Choi matrix entry" if signed else "probability"
        ax.figure.colorbar(image, ax=ax, location="top" if wide else "right", shrink=0.7, label=title)
    return ax


def time_scales(channel: "Channel | FitResult", ax: Axes | None = None) -> Axes:
    """The uses in which each mode of the memory, averaged over the inputs, decays by a factor e."""
    channel = channel_of(channel)
    with drawing(ax) as ax:
        if channel.size == 1:
            raise NothingToShow("A model of size 1 has no memory.")
        found = forgetting(channel)
        # A conjugate pair is one oscillation.
        kept = (found.eigenvalues.imag > -1e-9) & (found.time_scales > _BRIEF)
        if not kept.any():
            raise NothingToShow("Averaged over the inputs, the memory is gone within a few uses.")
        scales, angles = found.time_scales[kept][:_MODES], np.abs(np.angle(found.eigenvalues[kept][:_MODES]))
        right = 3 * scales[np.isfinite(scales)].max(initial=3)
        places = np.arange(len(scales))
        ax.barh(places, scales.clip(max=right), 0.6, color=BLUE)
        names = [
            ("never decays" if np.isinf(scale) else f"{scale:,.{2 if scale < 10 else 0}f} uses")
            + (f", period {2 * np.pi / angle:,.1f}" if angle > 1e-6 else "")
            for scale, angle in zip(scales, angles, strict=True)
        ]
        ax.set_yticks(places, names, size="small")
        ax.set(xscale="log", xlim=(_BRIEF, right), ylim=(max(len(scales), 3) - 0.4, -0.6))
        plain_ticks(ax.xaxis, 3)
        more = f"\n(the slowest {_MODES} modes)" * bool(kept.sum() > _MODES)
        ax.set_xlabel(f"uses to decay by a factor e{more}")
    return ax
