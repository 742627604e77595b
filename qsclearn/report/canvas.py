"""What the plots share: their axis, their colours, their arguments, and users' labels as plain text."""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, NullLocator

from qsclearn.channels.base import Channel, require_channel
from qsclearn.errors import InputError
from qsclearn.fitting.result import FitResult

BLUE, PALE, ORANGE, GREEN, GREY, INK = "#1f66a8", "#b9d5ee", "#d1500a", "#2a8a57", "#8a9099", "#1c2128"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # for any text that holds a user's label
ON_PAGE = "report"  # the id of a figure whose text a browser will draw, with all of its own fonts
REASONS: "WeakKeyDictionary[Axes, str]" = WeakKeyDictionary()  # why an axis holds no plot
_LETTERS = 16
_PLAIN_DECADES = 3  # numbers within 10**-3 and 10**3 need no power of ten in an axis's label
_SHARED: ContextVar[dict[tuple[Any, ...], Any]] = ContextVar("shared")
T = TypeVar("T")


class Panel(NamedTuple):
    title: str
    draw: Callable[..., object]
    caption: str


class Sheet(NamedTuple):
    """A table that stands among the plots."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str


Section = tuple[str, str, Sequence[Panel | Sheet]]  # the title, the introduction and what it shows


class NothingToShow(Exception):
    """The plot has no meaning for this record or channel. The message says why."""


@contextmanager
def drawing(ax: Axes | None) -> Iterator[Axes]:
    """The given axis or a new one. If the block has nothing to show, the axis says why."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib axis; got {type(ax).__name__}.")
    try:
        yield ax
    except NothingToShow as reason:
        REASONS[ax] = str(reason)
        lines = textwrap.fill(str(reason), 48, break_long_words=False, break_on_hyphens=False)
        ax.text(0.5, 0.5, lines, ha="center", va="center", transform=ax.transAxes, **LITERAL)
        ax.set_axis_off()


def shared(simulate: Callable[..., T]) -> Callable[..., T]:
    """Within `simulating_once`, the function runs once for the same arguments."""

    @wraps(simulate)
    def once(*arguments: Any) -> T:
        kept, key = _SHARED.get({}), (simulate, *arguments)
        if key not in kept:
            kept[key] = simulate(*arguments)
        return kept[key]

    return once


@contextmanager
def simulating_once() -> Iterator[None]:
    """Plots within the block share their simulations. Outside it they can't: a channel may be trained on."""
    token = _SHARED.set({})
    try:
        yield
    finally:
        _SHARED.reset(token)


def require_result(result: object) -> None:
    if not hasattr(result, "likelihood_channel"):
        raise InputError(f"This plot needs the result of qsclearn.fit; got {type(result).__name__}.")


def channel_of(subject: Channel | FitResult) -> Channel:
    """The channel itself or, of a result or a decoding metric, the likelihood fit."""
    channel: Any = getattr(subject, "likelihood_channel", subject)
    require_channel("channel", channel)
    return channel if channel.is_law else channel.metadata.likelihood or channel


def horizon_of(subject: Channel | FitResult) -> float:
    """The longest time, in uses, that a fitted model's data show. Infinite for a channel that was given."""
    metadata = channel_of(subject).metadata
    if metadata.layout is not None and metadata.layout.shots:
        return metadata.layout.longest
    if isinstance(subject, FitResult):
        return int(subject.described_part.lengths.max(initial=0)) or subject.n_test
    return math.inf if metadata.provenance is None else metadata.provenance.used


def is_analogue(channel: Channel) -> bool:
    return channel.metadata.coding.analogue


def sampled(uses: int, result: FitResult) -> str:
    """A further line for an axis's label, if the plot read only some of the test part."""
    return f"\n(from {uses:,} of the {result.n_test:,} test uses)" if uses < result.n_test else ""


def visible(text: str, drawable: Callable[[str], bool] = lambda letter: True) -> str:
    """`text`, with escapes for control codes and for the letters that are not `drawable`."""
    return "".join(
        letter if letter.isprintable() and drawable(letter) else ascii(letter)[1:-1] for letter in text
    )


def label(ax: Axes, value: object) -> str:
    """A user's label, shortened, in letters that can be drawn. Pass `LITERAL` along with it."""
    families = [font_manager.FontProperties(family=[family]) for family in rcParams["font.family"]]
    fonts = [font_manager.get_font(font_manager.findfont(family)) for family in families]
    on_page = ax.figure.get_gid() == ON_PAGE
    text = visible(str(value), lambda letter: on_page or any(f.get_char_index(ord(letter)) for f in fonts))
    # Labels often differ only at one end, so it is the middle that goes.
    return text if len(text) <= _LETTERS else f"{text[: _LETTERS // 2]}…{text[1 - _LETTERS // 2 :]}"


def plain_ticks(axis: Axis, decades: float) -> None:
    """Ordinary numbers on a logarithmic axis that spans so many `decades`."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2.6 else (1,), numticks=7))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def plain_unit(size: float) -> tuple[float, str]:
    """A power of 1,000 in which to show numbers of this size, and its words for a label."""
    power = 3 * int(math.log10(size) // 3) if size and abs(math.log10(size)) > _PLAIN_DECADES else 0
    return 10.0**power, f", in units of 1e{power}" * bool(power)


def legend(ax: Axes, columns: int = 3, title: str | None = None) -> None:
    """Above the axis, where it hides nothing."""
    handles, names = ax.get_legend_handles_labels()
    distinct = dict(zip(names, handles, strict=True))
    box = ax.legend(
        distinct.values(),
        distinct.keys(),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        title=title,
        title_fontsize="small",
        alignment="left" if title else "center",
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        handlelength=1.2,
        handletextpad=0.5,
        columnspacing=1.2,
    )
    for text in box.get_texts():
        text.set(**LITERAL)
