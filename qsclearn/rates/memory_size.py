"""The least size of the memory that a record proves, and what follows from it."""

import math
from dataclasses import dataclass
from typing import Any, Self

from qsclearn.rates.rank.correlations import Correlation
from qsclearn.rates.rank.search import LEVEL
from qsclearn.summaries import Block, Remarks, Row, Table


@dataclass(frozen=True)
class MemorySize:
    """The outcome of the rank test on the test part. `conclusion()` puts it in words.

    Attributes:
        correlations: the evidence, each with `value`, `stderr` and `threshold`. Each one that is proved adds
            1 to the rank, which begins at 1.
        uses: how many were tested.
        caveats: what else the figures may count.
        refusal: why there are no figures, or None.
        level: the largest chance of a figure that is too high.
    """

    correlations: tuple[Correlation, ...] = ()
    uses: int = 0
    caveats: tuple[str, ...] = ()
    refusal: str | None = None
    level: float = LEVEL

    @property
    def least_states(self) -> int | None:
        """The rank: S classical states give at most S."""
        return None if self.refusal else 1 + sum(each.is_proved for each in self.correlations)

    @property
    def least_dimension(self) -> int | None:
        """A quantum memory of dimension d gives a rank of at most d^2."""
        return None if self.least_states is None else math.ceil(math.sqrt(self.least_states))

    @property
    def warnings(self) -> tuple[str, ...]:
        """None: nothing here bears on the bound or on the models."""
        return ()

    def conclusion(self) -> str:
        """What follows and what doesn't, in plain words."""
        states, dimension = self.least_states, self.least_dimension
        if states is None:
            return f"There is no figure. {self.refusal}"
        if states == 1:
            return "The record proves no memory. There may still be one that is too weak for this test."
        if states == dimension:
            return "The record proves a memory, but no quantum one: one classical bit could give this rank."
        classical = "one classical bit"
        if states > 3:
            classical += f", and any classical memory of up to {states - 1} states"
        known = {3: "2", 4: "2 or 3"}.get(states, f"below {states}")
        return (
            f"This rules out {classical}. It proves a quantum memory only if the device's dimension is known "
            f"to be {known}: a classical memory of {states} or more states is not ruled out."
        )

    def summary(self) -> list[Block]:
        title = "Least size of the memory"
        if self.refusal:
            return [Remarks(title, [self.conclusion()])]
        rows = [
            Row("Classical states", f" {self.least_states}"),
            Row("Quantum dimension", f" {self.least_dimension}"),
        ]
        return [
            Table(f"{title}, by a rank test at level {self.level:g} on {self.uses:,} test uses", rows),
            Remarks("What follows", [self.conclusion(), *self.caveats]),
        ]

    def to_dict(self) -> dict[str, Any]:
        return {
            "level": self.level,
            "uses": self.uses,
            "correlations": [each._asdict() for each in self.correlations],
            "conclusion": self.conclusion(),
            "caveats": list(self.caveats),
            "refusal": self.refusal,
        }

    @classmethod
    def from_dict(cls, keys: dict[str, Any]) -> Self:
        correlations = tuple(Correlation(**each) for each in keys["correlations"])
        return cls(correlations, keys["uses"], tuple(keys["caveats"]), keys["refusal"], keys["level"])
