"""What a model was fitted on."""

from dataclasses import dataclass
from typing import Any

from qsclearn.records.markers import Markers
from qsclearn.records.splitting import Split
from qsclearn.records.symbols import Symbols


@dataclass(frozen=True)
class Provenance:
    """What lets a model recognise the record that it was fitted to, and find the test part again.

    Attributes:
        digest, opening: the digests of the coded record and of its first uses.
        used: how many of its first uses went into training and validation.
        held_out, seed: the arguments of its `Split`.
        estimated: whether the input law was estimated, and not declared.
        markers: of the used inputs, for analogue outputs. Those never repeat exactly, and even rounding them
            changes the digests.
    """

    digest: str
    opening: str
    used: int
    held_out: tuple[float, float]
    seed: int
    estimated: bool
    markers: Markers | None = None

    @classmethod
    def of(cls, whole: Symbols, split: Split, estimated: bool) -> "Provenance":
        used = len(whole) if split.weights is not None else split.edges[2]
        markers = None if whole.samples is None or whole.weights is not None else Markers.of(whole.x[:used])
        return cls(whole.digest(), whole.opening(), used, split.held_out, split.seed, estimated, markers)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Provenance":
        validation, test = map(float, stored["held_out"])
        digest, opening = str(stored["digest"]), str(stored["opening"])
        used, seed = int(stored["used"]), int(stored["seed"])
        markers = None
        if (marked := stored.get("markers")) is not None:
            rows = list(zip(marked["places"], marked["hashes"], strict=True))
            markers = Markers(
                tuple(int(p) for p, _ in rows), tuple(f"{int(h, 16) % 2**64:x}" for _, h in rows)
            )
        return cls(digest, opening, used, (validation, test), seed, bool(stored["estimated"]), markers)
