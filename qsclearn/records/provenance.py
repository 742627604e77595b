"""What a model was fitted on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qsclearn.records.markers import Markers
from qsclearn.records.rows import Rows
from qsclearn.records.splitting import Split
from qsclearn.records.symbols import Symbols, compact


def marked(symbols: Symbols) -> np.ndarray:
    """The pairs of inputs and outputs, or just the inputs beside samples: even rounding changes those."""
    if symbols.samples is not None:
        return symbols.x
    return (
        symbols.x.astype(compact(symbols.inputs * (symbols.outputs + 1) + 1)) * (symbols.outputs + 1)
        + symbols.y
    )


@dataclass(frozen=True)
class Provenance:
    """What lets a model recognise the record that it was fitted to, and find the test part again.

    Attributes:
        digest, opening: the digests of the coded record and of its first uses.
        used: how many of its first uses went into training and validation.
        held_out, seed: the arguments of its `Split`.
        estimated: whether the input law was estimated, and not declared.
        markers: of the used stretch of what `marked` gives, to find it anywhere in another record.
        left_out: the starts and stops of the rows that were taken out before the split.
    """

    digest: str
    opening: str
    used: int
    held_out: tuple[float, float]
    seed: int
    estimated: bool
    markers: Markers | None = None
    left_out: tuple[tuple[int, int], ...] | None = None

    @property
    def rows(self) -> Rows:
        pairs = self.left_out or ()
        return Rows.of([start for start, _ in pairs], [stop for _, stop in pairs])

    @classmethod
    def of(cls, whole: Symbols, split: Split, estimated: bool, *, saw_all: bool = False) -> "Provenance":
        """`whole` has all rows. If the model `saw_all` of them, its `held_out` shares are 0."""
        used, held_out = len(whole), (0.0, 0.0) if saw_all else split.held_out
        if split.weights is None and not saw_all:
            used = int(split.left_out.in_record(split.edges[2]))
        markers = None if whole.weights is not None else Markers.of(marked(whole.between(0, used)))
        return cls(
            whole.digest(),
            whole.opening(),
            used,
            held_out,
            split.seed,
            estimated,
            markers,
            split.left_out.pairs() or None,
        )

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Provenance":
        validation, test = map(float, stored["held_out"])
        digest, opening = str(stored["digest"]), str(stored["opening"])
        used, seed = int(stored["used"]), int(stored["seed"])
        markers = None
        if (listed := stored.get("markers")) is not None:
            rows = list(zip(listed["places"], listed["hashes"], strict=True))
            markers = Markers(
                tuple(int(p) for p, _ in rows), tuple(f"{int(h, 16) % 2**64:x}" for _, h in rows)
            )
        left_out = tuple((int(start), int(stop)) for start, stop in stored.get("left_out") or ()) or None
        return cls(
            digest, opening, used, (validation, test), seed, bool(stored["estimated"]), markers, left_out
        )
