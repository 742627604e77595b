"""A result as people read it: paragraphs and tables, for the terminal and for a notebook."""

import html
import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

UNITS = "Bits per channel use, +/- one standard error"


class Figure(Protocol):
    """A number with its standard error."""

    @property
    def value(self) -> float: ...

    @property
    def stderr(self) -> float: ...

    def interval(self) -> tuple[float, float]: ...


class Row(NamedTuple):
    name: str
    figure: str
    remark: str = ""


class Table(NamedTuple):
    title: str
    rows: Sequence[Row]


class Remarks(NamedTuple):
    title: str
    items: Sequence[str]


Block = str | Table | Remarks  # an empty one is left out


def row(name: str, found: Figure | None, remark: str = "") -> Row:
    return Row(name, " none" if found is None else f"{found.value: .4f} +/- {found.stderr:.4f}", remark)


def interval(found: Figure) -> str:
    return "95% interval {:.4f} to {:.4f}".format(*found.interval())


def bound_row(found: Figure | None) -> Row:
    return row("Lower bound", found, "see the warnings" if found is None else interval(found))


def stream_rows(found: Iterable[Figure]) -> list[Row]:
    return [row(f"  of stream {number}", each, interval(each)) for number, each in enumerate(found, 1)]


def rounded(label: object) -> str:
    """An input's label, with a constellation's point cut to four digits."""
    return f"{label:.4g}" if isinstance(label, float | complex) else str(label)


def printable(text: str) -> str:
    """Labels and column names can hold anything, a terminal's control codes included."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _with_content(blocks: Iterable[Block]) -> list[Block]:
    return [block for block in blocks if (block if isinstance(block, str) else block[1])]


def _text(block: Block) -> str:
    if isinstance(block, str):
        return block
    if isinstance(block, Table):
        first = max(24, *(len(each.name) + 1 for each in block.rows))
        second = max([21, *(len(each.figure) + 1 for each in block.rows if each.remark)])
        lines = [
            f"  {name:<{first}}{figure:<{second}}{remark}".rstrip() for name, figure, remark in block.rows
        ]
    else:
        wrapper = textwrap.TextWrapper(100, "  - ", "    ", break_on_hyphens=False)
        lines = [wrapper.fill(printable(item)) for item in block.items]
    return "\n".join([block.title, *lines] if block.title else lines)


def as_text(*blocks: Block) -> str:
    return "\n\n".join(map(_text, _with_content(blocks)))


def _tag(name: str, text: str) -> str:
    return f'<{name} style="text-align: left; white-space: pre-wrap">{html.escape(text)}</{name}>'


def _html(block: Block) -> str:
    if isinstance(block, str):
        return _tag("pre", block)
    title = f"<p>{_tag('b', block.title)}</p>"
    if isinstance(block, Remarks):
        return f"{title}<ul>{''.join(_tag('li', printable(item)) for item in block.items)}</ul>"
    rows = ("".join(_tag("td", cell.replace("+/-", "±")) for cell in cells) for cells in block.rows)
    return f"{title}<table>{''.join(f'<tr>{cells}</tr>' for cells in rows)}</table>"


class Summarised:
    """A result that `print` shows as its command does, and a notebook as tables."""

    def summary(self) -> list[Block]:
        raise NotImplementedError

    def __str__(self) -> str:
        return as_text(*self.summary())

    def _repr_html_(self) -> str:
        return "\n".join(map(_html, _with_content(self.summary())))
