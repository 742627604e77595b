"""The hidden states of a link, in the terms of its record."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from qsclearn.summaries import Block, Row, Table


class HiddenState(NamedTuple):
    """One state of the noise and the gain.

    Args:
        share: of the uses, in the long run.
        dwell: the mean number of uses for which it lasts; None if it never ends.
        noise: the rms noise of a sample, in the record's units. Of coloured noise, the part that is new.
        gain, turn: the size of its gain and the angle in radians, relative to the commonest state's.
    """

    share: float
    dwell: float | None
    noise: float
    gain: float
    turn: float

    def row(self, number: int) -> Row:
        degrees = round(math.degrees(self.turn))
        gain = f"gain {self.gain:.2f}" + f" at {degrees} degrees" * bool(degrees and round(self.gain, 2))
        dwell = "never ends" if self.dwell is None else f"lasts {self.dwell:,.{self.dwell < 100:d}f} uses"
        return Row(
            f"State {number}",
            f" {100 * self.share:.3g}% of the uses",
            f"noise {self.noise:.3g}, {gain}, {dwell}",
        )


@dataclass(frozen=True)
class HiddenStates:
    """A model's `states`, in its own order. They have no standard errors."""

    states: tuple[HiddenState, ...]

    @classmethod
    def of(cls, shares: np.ndarray, stays: list[float], noises: np.ndarray, gains: np.ndarray) -> Self:
        """From each state's chance of staying, and its real or complex gain in any units."""
        gains = gains / (gains[shares.argmax()] or 1)
        dwells = [1 / (1 - stay) if stay < 1 else None for stay in stays]
        columns = shares.tolist(), dwells, noises.tolist(), np.abs(gains).tolist(), np.angle(gains).tolist()
        return cls(tuple(HiddenState(*row) for row in zip(*columns, strict=True)))

    @property
    def warnings(self) -> tuple[str, ...]:
        return ()

    def summary(self) -> list[Block]:
        title = "Hidden states, roughly: each one's share, rms noise, gain and mean stay"
        return [Table(title, [state.row(number) for number, state in enumerate(self.states)])]

    def to_dict(self) -> dict[str, Any]:
        return {"states": [state._asdict() for state in self.states]}

    @classmethod
    def from_dict(cls, keys: dict[str, Any]) -> Self:
        return cls(tuple(HiddenState(**state) for state in keys["states"]))
