"""Strings of bits that are shots, with a use for each bit."""

from collections.abc import Callable, Iterable

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.cells import Cells, bit_strings
from qsclearn.io.reading.guards import Budget
from qsclearn.io.reading.table import LEFT_FIRST, RIGHT_FIRST, Options, Table

_ORDERS = {
    LEFT_FIRST: f"from left to right; --bit-order {RIGHT_FIRST} reverses it",
    RIGHT_FIRST: f"from right to left, as Qiskit numbers its bits; --bit-order {LEFT_FIRST} reverses it",
}


def bare(text: str) -> str:
    """Without the blanks that Qiskit puts between registers, and without 0b."""
    return text.strip().removeprefix("0b").replace(" ", "")


def are_shots(texts: Iterable[str]) -> bool:
    """Whether these are strings of several bits, and not the numbers 0, 1 and 10."""
    strings = {bare(text) for text in texts} - {""}
    lengths = set(map(len, strings))
    padded = any(len(text) > 1 and text[0] == "0" for text in strings)
    return bit_strings(strings) and (padded or (len(lengths) == 1 and max(lengths) > 1))


def split_bits(
    cells: Cells, name: str, table: Table, options: Options, place: Callable[[int], str]
) -> tuple[np.ndarray, np.ndarray] | None:
    """The bits end to end and the length of each shot; None if the column's cells are not shots.

    They are if an option or the format says so, or if there is only one.
    """
    order, rows = options.bit_order or table.bit_order, sum(map(len, cells.pieces))
    if not (order or options.layout == "shots" or rows == 1):
        return None
    if any(isinstance(piece, np.ndarray) for piece in cells.pieces):
        return None
    texts = [text for piece in cells.pieces for text in piece.categories]
    alone = len(table.names) == 1 or name == table.roles.get("y")
    if not (are_shots(texts) or (order and alone and bit_strings(map(bare, texts)))):
        _check_stray(cells, name, place, required=alone and table.bit_order is not None)
        return None
    strings: list[str] = []
    for piece in cells.pieces:
        strings += np.array([*map(bare, piece.categories), ""], object)[piece.codes].tolist()
    lengths = np.fromiter(map(len, strings), np.int64, len(strings))
    if len(table.names) > 1 and not lengths.all():
        raise InputError(f"{place(int(lengths.argmin()))}: {name!r} has no bits. Remove the row.")
    odd = (lengths > 0) & (lengths != lengths.max())
    if table.bit_order and not options.bit_order and odd.any():
        raise InputError(
            f"{place(int(odd.argmax()))}: the shot has {lengths[odd.argmax()]} bits, but others have "
            f"{lengths.max()}. It is cut short, or has lost its leading zeros. If shots do differ in length, "
            f"pass --bit-order {table.bit_order}."
        )
    Budget(table.origin).spend(2 * lengths.sum())
    order = order or LEFT_FIRST
    joined = "".join(strings) if order == LEFT_FIRST else "".join(reversed(strings))[::-1]
    what = f"{'The' if rows == 1 else 'Each'} string of bits" + f" in {name!r}" * table.named
    table.notes.append(f"{what} is {'a sequence' if rows == 1 else 'a shot'}, read {_ORDERS[order]}.")
    return np.frombuffer(joined.encode(), np.int8) - ord("0"), lengths[lengths > 0]


def _check_stray(cells: Cells, name: str, place: Callable[[int], str], required: bool) -> None:
    """Refuse a cell that is not bits, if it must be or if most are."""
    start = 0
    for piece in cells.pieces:
        stray = np.array([*(bool(bare(text).strip("01")) for text in piece.categories), False])
        most = are_shots(piece.categories[~stray[:-1]]) and stray[piece.codes].mean() < 0.5
        if stray.any() and (required or most):
            row = int(stray[piece.codes].argmax())
            raise InputError(
                f"{place(start + row)}: {piece[row][:60]!r} in {name!r} is not a string of 0 and 1. "
                "Correct it, or remove the row."
            )
        start += len(piece)
