"""Drawings of a channel: its normal factor graph, and the state diagram of a classical memory."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch, Rectangle

from qsclearn import limits
from qsclearn.channels.base import Channel, source_of
from qsclearn.errors import InputError
from qsclearn.fitting.result import FitResult
from qsclearn.report.canvas import BLUE, INK, LITERAL, PALE, NothingToShow, channel_of, drawing, horizon_of
from qsclearn.report.digits import FAINT, chance, rough

_MOST_USES, _MOST_STATES = 12, 4
_PITCH, _SMALL, _SOURCE = 2.0, 0.66, 1.9  # between uses; the side of a small node; the height of the sources
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


class _Sketch:
    """Factors, edges and their names, on one axis."""

    def __init__(self, ax: Axes, font: float) -> None:
        self.ax, self.font = ax, font

    def name(self, x: float, y: float, text: str) -> None:
        self.ax.text(
            x, y, text, ha="center", va="center", size=self.font, style="italic", color=INK, **LITERAL
        )

    def factor(self, x: float, y: float, text: str, width: float = _SMALL, height: float = _SMALL) -> None:
        corner, fill = (x - width / 2, y - height / 2), PALE if text == "W" else "white"
        self.ax.add_patch(Rectangle(corner, width, height, facecolor=fill, edgecolor=INK, zorder=2.5))
        self.name(x, y, text)

    def edge(self, variable: str, index: int, at: tuple[float, float], *corners: tuple[float, float]) -> None:
        text = variable + str(index).translate(_SUBSCRIPTS)
        self.ax.plot(*zip(*corners, strict=True), color=INK, linewidth=1, gid=text)
        self.name(*at, text)


def factor_graph(channel: Channel | FitResult, uses: int = 3, ax: Axes | None = None) -> Axes:
    """The normal factor graph of Q(x) W(y | x): a box is a factor and an edge is a variable.

    A classical memory is one edge, closed by the factor 1. A quantum memory is two, the row and the column
    of its density matrix, closed by the equality that takes the trace. Behind a readout, W gives the hidden
    outcome k, and the factor f is the density of y for it. A trellis model is not drawn.

    Args:
        channel: a channel, or a fit's result, whose likelihood fit is drawn.
        uses: how many are drawn, up to 12.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    channel = channel_of(channel)
    if limits.whole("uses", uses) > _MOST_USES:
        raise InputError(f"uses must be at most {_MOST_USES}, or the drawing can't be read; got {uses}.")
    with drawing(ax) as ax:
        if (matrices := channel.matrices()) is None:
            raise NothingToShow("A trellis model's filter joins the outputs of many uses: no graph is drawn.")
        quantum, end, has_readout = matrices.is_choi, _PITCH * (uses + 1), channel.blobs() is not None
        memory_edges = {"s": 0.55, "s\N{COMBINING TILDE}": -0.55} if quantum else {"s": 0.0}
        sketch = _Sketch(ax, min(12.0, 60 / (uses + 2)))
        sketch.factor(0, 0, "\N{GREEK SMALL LETTER RHO}₀" if quantum else "P₀")
        sketch.factor(end, 0, "=" if quantum else "1")
        for use in range(uses + 1):
            left, right = _PITCH * use, _PITCH * (use + 1)
            for variable, height in memory_edges.items():
                at = (left + right) / 2, height + (0.27 if height >= 0 else -0.3)
                sketch.edge(variable, use, at, (left, 0), (left, height), (right, height), (right, 0))
            if use:
                sketch.factor(left, 0, "W", 0.9, 1.6 if quantum else 0.9)
                _draw_output(sketch, use, has_readout)
        if channel.inputs > 1:
            _draw_source(sketch, uses, source_of(channel, None).states > 1)
        bottom, top = -_SOURCE - 1.2 if has_readout else -1.7, _SOURCE + 0.6 if channel.inputs > 1 else 1.2
        ax.set(xlim=(-0.5, end + 0.5), ylim=(bottom, top), aspect=1)
        ax.set_axis_off()
    return ax


def _draw_output(sketch: _Sketch, use: int, has_readout: bool) -> None:
    at = _PITCH * use
    if has_readout:
        sketch.edge("k", use, (at + 0.3, -1.25), (at, 0), (at, -_SOURCE))
        sketch.factor(at, -_SOURCE, "f")
        sketch.edge("y", use, (at + 0.3, -_SOURCE - 0.8), (at, -_SOURCE), (at, -_SOURCE - 1))
    else:
        sketch.edge("y", use, (at + 0.3, -1.35), (at, 0), (at, -1.55))


def _draw_source(sketch: _Sketch, uses: int, has_memory: bool) -> None:
    for use in range(1, uses + 1):
        sketch.factor(_PITCH * use, _SOURCE, "Q")
        sketch.edge("x", use, (_PITCH * use + 0.3, 1.2), (_PITCH * use, _SOURCE), (_PITCH * use, 0))
    if has_memory:
        sketch.factor(0, _SOURCE, "Q₀")
        sketch.factor(_PITCH * (uses + 1), _SOURCE, "1")
        for use in range(uses + 1):
            ends = (_PITCH * use, _SOURCE), (_PITCH * (use + 1), _SOURCE)
            sketch.edge("r", use, (_PITCH * (use + 0.5), _SOURCE + 0.27), *ends)


def _label(value: float, horizon: float) -> str:
    return chance(value, 2) if np.isinf(horizon) else rough(value, min(FAINT, 1 / horizon))


def state_diagram(channel: Channel | FitResult, ax: Axes | None = None) -> Axes:
    """Each state's chance of staying and of its two likeliest moves in one use, averaged over the inputs.

    Those of a fitted model are rough, and have one digit.

    Args:
        channel: a channel, or a fit's result, whose likelihood fit is drawn.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    channel, horizon = channel_of(channel), horizon_of(channel)
    with drawing(ax) as ax:
        if (matrices := channel.matrices()) is None:
            raise NothingToShow("The state of a trellis is its last inputs: see the impulse response.")
        if channel.size == 1:
            raise NothingToShow("A model of size 1 has no memory.")
        if matrices.is_choi:
            raise NothingToShow("A quantum memory has no list of states: see its Choi matrices.")
        if channel.size > _MOST_STATES:
            raise NothingToShow(f"{channel.size} states are too many for a diagram: see the matrices.")
        step = np.einsum("x,xyts->ts", source_of(channel, None).frequencies(), matrices.values)
        angles = np.pi * (1 - 2 * np.arange(channel.size) / channel.size + (channel.size > 2) / channel.size)
        places = np.stack([1.4 * np.cos(angles), np.sin(angles)], 1)
        radius, font = 0.34, "small"
        discs = [ax.add_patch(Circle(at, radius, facecolor=PALE, edgecolor=BLUE)) for at in places]
        for state, place in enumerate(places):
            text = f"state {state}\nstays\n{_label(step[state, state], horizon)}"
            ax.text(place[0], place[1], text, ha="center", va="center", size=font, linespacing=1.1)
            moves = [to for to in np.argsort(-step[:, state]) if to != state and step[to, state] >= 1e-6]
            for to in moves[:2]:
                arrow = FancyArrowPatch(place, places[to], patchA=discs[state], patchB=discs[to], color=INK)
                arrow.set(arrowstyle="-|>", connectionstyle="arc3,rad=0.2", mutation_scale=11)
                ax.add_patch(arrow).set_linewidth(0.6 + 2 * step[to, state])
                # On the arc, and short of its middle, where arrows across the circle meet.
                across, down = way = places[to] - place
                x, y = place + 0.42 * way + 0.097 * np.array([down, -across])
                box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
                ax.text(x, y, _label(step[to, state], horizon), ha="center", va="center", size=font, bbox=box)
        reach = np.abs(places).max(0) + radius + 0.1
        ax.set(xlim=(-reach[0], reach[0]), ylim=(-reach[1], reach[1]), aspect=1)
        ax.set_axis_off()
    return ax
