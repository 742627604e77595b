"""What every format is read into, and the options that steer reading."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

PREVIEW = 1000
LAYOUTS = ("columns", "rows", "shots", "shot-columns")
BY_USE = ("columns", "rows")  # the layouts that make no shots
LEFT_FIRST, RIGHT_FIRST = BIT_ORDERS = ("left-to-right", "right-to-left")


@dataclass(frozen=True)
class Options:
    """The arguments of `read_record`, checked. `roles` holds x, y, sequence and count, if given.

    Where x or y is a list of columns, `several` holds the list, and `roles` its first.
    """

    roles: dict[str, str] = field(default_factory=dict)
    missing: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    layout: str | None = None
    header: int | None = None  # 0 where there is none
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    paired: bool = False
    several: dict[str, tuple[str, ...]] = field(default_factory=dict)
    dtype: np.dtype | None = None
    bit_order: str | None = None

    def names_of(self, *roles: str) -> list[str]:
        """The columns that the options name, for these roles or for any."""
        named = {role: (name,) for role, name in self.roles.items()} | self.several
        return [name for role, names in named.items() if role in (roles or named) for name in names]


@dataclass
class Table:
    """Named columns or variables. `peek` gives the first values of one, so that few need loading."""

    origin: str
    names: list[str]
    peek: Callable[[str], np.ndarray]
    load: Callable[[list[str]], list[Any]]
    notes: list[str] = field(default_factory=list)
    place: Callable[[int], str] | None = None
    noun: str = "column"
    named: bool = True
    ordered: bool = True
    raw: bool = False  # whether it is a binary file with no header
    aside: set[str] = field(default_factory=set)  # axes and settings, which get a role only from an option
    roles: dict[str, str] = field(default_factory=dict)  # those that the format settles
    bit_order: str | None = None  # where the format says that a string of bits is a shot
