"""A plot of the memory's state along a stretch of the test part."""

from contextlib import suppress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qsclearn.channels.hidden_states import HiddenStates
from qsclearn.channels.trajectories import Memory
from qsclearn.errors import InputError
from qsclearn.fitting.result import FitResult
from qsclearn.records.symbols import Symbols
from qsclearn.report import checks, statistics
from qsclearn.report.canvas import (
    GREY,
    INK,
    ORANGE,
    PALE,
    NothingToShow,
    drawing,
    legend,
    require_result,
)

_SEARCHED, _SHOWN, _SHOTS = 2000, 120, 15  # uses that are searched; the most uses and shots that are shown
_LINK_SEARCHED, _STAYS = 20_000, 25  # the same for a link, which is shown for so many of its briefest stays
_COLOURS = PALE, "#5f9fd6", "#8fcf9f", "#f2d27a", "#b8a6d9"  # from the likeliest state on. The rest are grey


def _liveliest(populations: np.ndarray, symbols: Symbols, most: int = _SHOWN) -> slice:
    """The stretch in which the state strays furthest from its mean. Shots begin at their beginning."""
    length = int(min(most, _SHOTS * symbols.lengths.max(), len(symbols)))
    sums = np.cumsum(np.vstack([np.zeros(populations.shape[1]), populations]), 0)
    squares = np.cumsum(np.append(0, (populations**2).sum(1)))
    spread = squares[length:] - squares[:-length] - ((sums[length:] - sums[:-length]) ** 2).sum(1) / length
    starts = np.arange(len(spread))
    if 2 * symbols.lengths.max() <= length:
        starts = symbols.offsets[symbols.offsets < len(spread)]
    first = int(starts[spread[starts].argmax()])
    return slice(first, first + length)


def _draw_populations(ax: Axes, populations: np.ndarray, name: str, order: np.ndarray) -> None:
    named, rest = order[: len(_COLOURS)], order[len(_COLOURS) :]
    layers = [(f"{name} {state}", populations[:, state]) for state in named]
    if len(rest):
        layers.append(("others", populations[:, rest].sum(1)))
    edges, below = np.arange(len(populations) + 1) + 0.5, np.zeros(len(populations))
    for (title, layer), colour in zip(layers, (*_COLOURS, GREY), strict=False):
        ax.stairs(below + layer, edges, baseline=below, fill=True, color=colour, linewidth=0, label=title)
        below = below + layer


def _label(ax: Axes, symbols: Symbols, shown: slice) -> None:
    breaks = symbols.between(shown.start, shown.stop).offsets[1:-1]
    ax.vlines(breaks + 0.5, 0, 1, "white", linewidth=1.5)
    ax.set(
        xlim=(0.5, shown.stop - shown.start + 0.5),
        ylim=(0, 1.1),
        yticks=[0, 0.5, 1],
        ylabel="chance, stacked",
    )
    ax.set_xlabel("use within the stretch" + "; white lines divide sequences" * bool(len(breaks)))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    legend(ax, 4)


def _draw_link(ax: Axes, result: FitResult, found: HiddenStates) -> None:
    channel, part = result.likelihood_channel, result.described_part
    if channel.hidden_states() is None:
        channel, part = result.channel, result.test_part
    symbols = statistics.subsample(part, _LINK_SEARCHED)
    chances = channel.state_chances(symbols)
    assert chances is not None
    briefest = min(state.dwell or _LINK_SEARCHED for state in found.states)
    shown = _liveliest(chances, symbols, max(_SHOWN, int(_STAYS * briefest)))
    _draw_populations(ax, chances[shown], "state", np.arange(len(found.states)))
    for layer in ax.patches:
        layer.set_rasterized(True)
    _label(ax, symbols, shown)


def trajectory(result: FitResult, ax: Axes | None = None) -> Axes:
    """The likelihood fit's state after each use, in the liveliest stretch of 2,000 uses of the test part.

    The chances of classical states are stacked. So are a quantum memory's populations, in the basis that the
    outputs tell apart best, with its purity as a line. Ticks mark errors, or other unusual outputs. Of a
    link, it shows the hidden states of the noise and the gain.

    Args:
        result: what `fit` returned.
        ax: the Matplotlib axis to draw on; by default, a new one.

    Returns:
        The axis.
    """
    require_result(result)
    with drawing(ax) as ax:
        channel, events = result.likelihood_channel, None
        if result.hidden_states is not None and len(result.described_part):
            _draw_link(ax, result, result.hidden_states)
            return ax
        if channel.matrices() is None:
            raise NothingToShow("The state of a trellis is its last inputs: see the impulse response.")
        if channel.size == 1:
            raise NothingToShow("A model of size 1 has no memory.")
        if not len(result.described_part):
            raise NothingToShow("The test part is missing.")
        with suppress(NothingToShow):
            events = checks.events_of(result)
        sample = statistics.subsample(result.described_part, _SEARCHED) if events is None else events.symbols
        symbols, memory = sample.between(0, _SEARCHED), Memory(channel)
        try:
            states = memory.observed(symbols)
        except InputError:
            raise NothingToShow("The model rules out some outputs of the test part.") from None
        populations = memory.populations(states)
        shown = _liveliest(populations, symbols)
        uses = np.arange(1, shown.stop - shown.start + 1)
        order = np.argsort(-populations[shown].mean(0), kind="stable")
        _draw_populations(ax, populations[shown], "level" if memory.is_quantum else "state", order)
        if memory.is_quantum:
            ax.plot(uses, (states[shown] ** 2).sum(1), color=INK, linewidth=0.9, label="purity")
        if events is not None:
            marked, name = uses[events.happened[0, shown]], checks.event_name(ax, result, events)
            ax.plot(marked, np.full(len(marked), 1.05), "|", color=ORANGE, markersize=7, label=name)
        _label(ax, symbols, shown)
    return ax
