"""Plots of what `capacity` found."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qsclearn.errors import InputError
from qsclearn.io.files import atomic
from qsclearn.report.canvas import BLUE, GREY, INK, LITERAL, ORANGE, NothingToShow, drawing, label, legend
from qsclearn.summaries import rounded

if TYPE_CHECKING:
    from qsclearn.signalling.result import CapacityResult

_LEAST_RANGE = 0.01  # bits on the axis, so that round-off does not fill it
_MOST_ROWS = 16  # of the source's table
_MOST_NUMBERS = 8  # columns whose cells still hold their numbers
_PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_AZIMUTH, _ELEVATION = np.radians([25, 18])
# The rows point to the right, up, and at the viewer.
_VIEW = np.array(
    [
        [-np.sin(_AZIMUTH), np.cos(_AZIMUTH), 0],
        [-np.sin(_ELEVATION) * np.cos(_AZIMUTH), -np.sin(_ELEVATION) * np.sin(_AZIMUTH), np.cos(_ELEVATION)],
        [np.cos(_ELEVATION) * np.cos(_AZIMUTH), np.cos(_ELEVATION) * np.sin(_AZIMUTH), np.sin(_ELEVATION)],
    ]
)


def _require(result: object) -> None:
    if hasattr(result, "likelihood_channel"):
        raise NothingToShow("A fit has no optimised source. This plot shows the result of qsclearn.capacity.")
    if not hasattr(result, "uniform_rate"):
        raise InputError(f"This plot needs the result of qsclearn.capacity; got {type(result).__name__}.")


def rate_by_order(result: "CapacityResult", ax: Axes | None = None) -> Axes:
    """Both ends of the bracket: the score at each order of the source, and the bound at each of the test law.

    The freshly simulated rates stand beside them. The first bounds may lie above the axis.

    Args:
        result: what `capacity` returned.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    with drawing(ax) as ax:
        _require(result)
        orders, scores = [tried.order for tried in result.orders], [tried.score for tried in result.orders]
        ax.plot(orders, scores, "o-", color=BLUE, markersize=4, lw=1, label="optimiser's score")
        name = "predicted rate" if result.predicted else "fresh simulation"
        hollow: dict[str, Any] = {"fmt": "D", "fillstyle": "none", "markersize": 8}  # the score shows through
        ax.errorbar(result.order, result.rate.value, result.rate.stderr, color=ORANGE, label=name, **hollow)
        ax.axhline(result.uniform_rate.value, color=GREY, ls="--", lw=1, label="uniform inputs")
        if result.upper_bound is not None:
            ax.axhline(result.upper_bound, color=INK, ls=":", lw=1, label="upper bound")
        low, high = ax.get_ylim()
        subject = "source"
        if len(result.windows) > 1:
            subject = "source or test law"
            tested = [tried.window - 1 for tried in result.windows]
            bounds = [tried.upper_bound for tried in result.windows]
            ax.plot(tested, bounds, "v-", color=INK, markersize=4, lw=1, label="bound of each test law")
            orders = sorted([*orders, *tested])
            high = min(ax.get_ylim()[1], high + max(high - low, _LEAST_RANGE) / 2)
        margin = max(_LEAST_RANGE - (high - low), 0) / 2
        ax.set_ylim(low - margin, high + margin)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.set(xlim=(orders[0] - 0.5, orders[-1] + 0.5), ylabel="rate (bits per use)")
        ax.set_xlabel(f"order of the {subject}" + f", in blocks of {result.block} uses" * (result.block > 1))
        ax.ticklabel_format(axis="y", useOffset=False)
        legend(ax, 2)
    return ax


def _draw_bars(ax: Axes, law: np.ndarray) -> None:
    bars = ax.bar(range(len(law)), law, 0.6, color=BLUE, label="optimised")
    if len(law) <= _MOST_NUMBERS:
        ax.bar_label(bars, fmt="%.3f", fontsize="small", padding=2)
    ax.axhline(1 / len(law), color=GREY, ls="--", lw=1, label="uniform inputs", zorder=0)
    ax.set(xlabel="input", ylabel="probability", ylim=(0, 1.15 * law.max()))
    legend(ax)


def _draw_table(ax: Axes, result: "CapacityResult", frequencies: np.ndarray) -> None:
    """`frequencies` are those of the contexts."""
    rows = np.sort(np.argsort(-frequencies, kind="stable")[:_MOST_ROWS])
    table, inputs = result.table[rows], result.table.shape[1]
    image = ax.imshow(table, cmap="Blues", vmin=0, vmax=1 if inputs <= 4 else None, aspect="auto")
    if inputs <= _MOST_NUMBERS:
        for (row, x), value in np.ndenumerate(table):
            colour = "white" if value > 0.6 * image.get_clim()[1] else INK
            ax.text(x, row, f"{value:.3f}", ha="center", va="center", color=colour, fontsize="small")
    else:
        ax.figure.colorbar(image, ax=ax, label="probability")
    words = [" ".join(label(ax, rounded(name)) for name in result.contexts[row]) for row in rows]
    ax.set_yticks(range(len(rows)), words, fontsize="small", **LITERAL)
    some = f"\n(the {len(rows)} commonest of {len(result.table)})" * (len(rows) < len(result.table))
    ax.set(xlabel="next input", ylabel=f"last inputs, oldest first{some}")
    ax.set_title("probability of the next input", fontsize="medium")


def source_table(result: "CapacityResult", ax: Axes | None = None) -> Axes:
    """Q(x | the last inputs), for the 16 commonest contexts; for independent inputs, a bar for each.

    Args:
        result: what `capacity` returned.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    with drawing(ax) as ax:
        _require(result)
        assert result.channel.source is not None
        names = [label(ax, rounded(name)) for name in result.channel.input_labels]
        if result.order:
            _draw_table(ax, result, result.channel.source.initial_state)
        else:
            _draw_bars(ax, result.table[0])
        shown = range(0, len(names), -(-len(names) // _MOST_ROWS))
        upright = sum(len(names[x]) for x in shown) > 40
        ax.set_xticks(shown, [names[x] for x in shown], rotation=90 * upright, **LITERAL)
    return ax


def _sphere(ax: Axes) -> None:
    turn = np.linspace(0, 2 * np.pi, 181)
    ax.plot(np.cos(turn), np.sin(turn), color=GREY, lw=1)
    right, up, near = _VIEW @ np.array([np.cos(turn), np.sin(turn), 0 * turn])
    ax.plot(right, np.where(near >= 0, up, np.nan), color=GREY, lw=0.8)
    ax.plot(right, np.where(near < 0, up, np.nan), color=GREY, lw=0.8, ls=":")
    for end, name in zip(_VIEW[:2].T, ("X", "Y", "Z, |0>"), strict=True):
        ax.plot(*np.outer(end, [-1, 1]), color=GREY, lw=0.5)
        right, up = end + 0.3 * end / np.linalg.norm(end)
        ax.text(right, up, name, color=GREY, ha="center", va="center")
    ax.set(xlim=(-1.45, 1.45), ylim=(-1.25, 1.4), aspect="equal")
    ax.set_axis_off()


def _draw_vectors(ax: Axes, matrices: np.ndarray, weights: np.ndarray, colour: str, marker: str) -> None:
    traces = np.trace(matrices, axis1=1, axis2=2).real.clip(1e-300)
    vectors = np.einsum("kij,sji->sk", _PAULIS, matrices).real / traces[:, None] @ _VIEW.T
    for (right, up, near), weight in zip(vectors, weights, strict=True):
        ax.plot([0, right], [0, up], color=colour, lw=1, ls="-" if near >= 0 else "--")
        # Outcomes are hollow and larger, so that a state in the same direction stays visible.
        hollow = marker == "s"
        size = (600 if hollow else 200) * weight
        ax.scatter(right, up, size, marker=marker, fc="none" if hollow else colour, ec=colour, zorder=3)


def bloch_sphere(result: "CapacityResult", ax: Axes | None = None) -> Axes:
    """A qubit's states and measurement as Bloch vectors. Dashed ones point away from the viewer.

    A marker's area goes with the state's frequency, or with the effect's trace.

    Args:
        result: what `capacity` returned for a `MemoryChannel`.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    with drawing(ax) as ax:
        _require(result)
        if result.ensemble is None or result.povm is None or result.channel.source is None:
            raise NothingToShow("Only a MemoryChannel has states and a measurement.")
        if not _has_qubit(result):
            raise NothingToShow("Neither the states nor the measurement are those of one qubit.")
        _sphere(ax)
        traces = np.trace(result.povm, axis1=1, axis2=2).real
        for matrices, weights, colour, marker, name in (
            (result.ensemble, result.channel.source.frequencies(), BLUE, "o", "states sent"),
            (result.povm, traces / 2, ORANGE, "s", "outcomes measured"),
        ):
            if matrices.shape[-1] == 2:
                _draw_vectors(ax, matrices, weights, colour, marker)
                ax.plot(
                    [], [], marker, color=colour, fillstyle="none" if marker == "s" else "full", label=name
                )
        legend(ax)
    return ax


def _has_qubit(result: "CapacityResult") -> bool:
    return any(part is not None and part.shape[-1] == 2 for part in (result.ensemble, result.povm))


def write_picture(result: "CapacityResult", path: str | os.PathLike[str]) -> None:
    """The plots that apply, side by side, as a PNG file."""
    plots = [rate_by_order, source_table, *[bloch_sphere] * _has_qubit(result)]
    figure = Figure(figsize=(4.4 * len(plots), 4), layout="constrained")
    for plot, ax in zip(plots, figure.subplots(1, len(plots)), strict=True):
        plot(result, ax)
    with atomic(path) as stream:
        figure.savefig(stream, format="png", dpi=110)
