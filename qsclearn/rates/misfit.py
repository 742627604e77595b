"""SKELETON: to be written."""

from dataclasses import dataclass
from typing import Any, Self

from qsclearn.summaries import Block


@dataclass(frozen=True)
class Misfit:
    @property
    def warnings(self) -> tuple[str, ...]:
        return ()

    def summary(self) -> list[Block]:
        return []

    def to_dict(self) -> dict[str, Any]:
        return {}

    @classmethod
    def from_dict(cls, keys: dict[str, Any]) -> Self:
        return cls()
