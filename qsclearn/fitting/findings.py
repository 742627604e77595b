"""What a fit finds beside its bound, such as a misfit. The result and its files treat all alike."""

from collections.abc import Sequence
from typing import Any, Protocol, Self

from qsclearn.summaries import Block


class Finding(Protocol):
    @property
    def warnings(self) -> Sequence[str]:
        """They join the fit's own, and travel with its models."""

    def summary(self) -> list[Block]:
        """For the terminal and the report."""

    def to_dict(self) -> dict[str, Any]:
        """Its entry in result.json."""

    @classmethod
    def from_dict(cls, keys: dict[str, Any]) -> Self:
        """The inverse of `to_dict`."""
