"""What a model was fitted on."""

from dataclasses import dataclass
from typing import Any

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
    """

    digest: str
    opening: str
    used: int
    held_out: tuple[float, float]
    seed: int
    estimated: bool

    @classmethod
    def of(cls, whole: Symbols, split: Split, estimated: bool) -> "Provenance":
        used = len(whole) if split.weights is not None else split.edges[2]
        return cls(whole.digest(), whole.opening(), used, split.held_out, split.seed, estimated)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Provenance":
        validation, test = map(float, stored["held_out"])
        digest, opening = str(stored["digest"]), str(stored["opening"])
        used, seed = int(stored["used"]), int(stored["seed"])
        return cls(digest, opening, used, (validation, test), seed, bool(stored["estimated"]))
