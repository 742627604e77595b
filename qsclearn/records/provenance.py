"""What a model was fitted on."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qsclearn.records.clock import Eye
from qsclearn.records.markers import Markers
from qsclearn.records.probes import Probes
from qsclearn.records.rows import Rows
from qsclearn.records.splitting import Split
from qsclearn.records.symbols import Symbols, compact

_MOST_EARLIER = 100  # records that a chain of starts remembers; each takes 4 kB of the model's file


def marked(symbols: Symbols) -> np.ndarray:
    """The pairs of inputs and outputs, or just the inputs beside samples: even rounding changes those."""
    if symbols.samples is not None:
        return symbols.x
    return (
        symbols.x.astype(compact(symbols.inputs * (symbols.outputs + 1) + 1)) * (symbols.outputs + 1)
        + symbols.y
    )


class Seen(NamedTuple):
    """The rows of a record that a model was fitted to.

    With `same_inputs`, other rows have a pattern that it was fitted to, but may well have fresh noise.
    """

    rows: Rows
    same_inputs: bool = False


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
        probes: of that stretch too, to find what is left of it after rows were changed or dropped.
        earlier: the same for the model that it started from, and for that one's start; the latest first.
        eye: where the record was sampled, if it showed a clock.
    """

    digest: str
    opening: str
    used: int
    held_out: tuple[float, float]
    seed: int
    estimated: bool
    markers: Markers | None = None
    left_out: tuple[tuple[int, int], ...] | None = None
    earlier: tuple["Provenance", ...] = ()
    probes: Probes | None = None
    eye: Eye | None = None

    @property
    def chain(self) -> tuple["Provenance", ...]:
        """Each record that the model has learned from, the latest first."""
        return replace(self, earlier=()), *self.earlier

    def after(self, start: "Provenance | None") -> "Provenance":
        """For a model that was trained from that start."""
        return self if start is None else replace(self, earlier=start.chain[:_MOST_EARLIER])

    def seen_in(self, recorded: Symbols, margin: int, may_be_new: bool) -> Seen:
        """What of this record went into the model, or into its starts.

        Args:
            recorded: all of the record, with no delay.
            margin: the rows on either side that a delay may have paired with those.
            may_be_new: whether a match over most of the record may come from a new capture of one pattern.
        """
        found = [link._own_rows(recorded, margin, may_be_new) for link in self.chain]  # noqa: SLF001
        return Seen(Rows.union(seen.rows for seen in found), any(seen.same_inputs for seen in found))

    def _own_rows(self, recorded: Symbols, margin: int, may_be_new: bool) -> Seen:
        length, begins_alike = len(recorded), recorded.opening() == self.opening
        opening = Rows.of([0], [min(self.used, length) if begins_alike else 0])
        if self.markers is None or recorded.weights is not None or (begins_alike and may_be_new):
            return Seen(opening)
        pattern = marked(recorded)
        rows = self.markers.rows(pattern, self.used, margin)
        if self.probes is not None:
            rows |= self.probes.rows(pattern, rows)
        start, stop = rows.complement(length).longest()
        if may_be_new and 2 * (stop - start) < length:
            return Seen(Rows(), same_inputs=True)
        return Seen(rows or opening)

    def is_spoiled(self, recorded: Symbols, may_be_new: bool) -> bool:
        """Whether a start has seen any of the test part of this, the model's own record."""
        if not self.earlier or recorded.weights is not None:
            return False
        seen = Rows.union(link.seen_in(recorded, 0, may_be_new).rows for link in self.earlier)
        untested = Rows.of([0], [self.used]) | self.rows
        return (seen | untested).count > untested.count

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
        digests, left_out = (whole.digest(), whole.opening()), split.left_out.pairs() or None
        found = cls(*digests, used, held_out, split.seed, estimated, left_out=left_out, eye=split.eye)
        if whole.weights is not None:
            return found
        pattern = marked(whole.between(0, used))
        return replace(found, markers=Markers.of(pattern), probes=Probes.of(pattern))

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
        earlier = tuple(cls.from_dict({**link, "earlier": ()}) for link in stored.get("earlier", ()))
        probes = None
        if stored.get("probes") is not None:
            hashes = tuple(f"{int(text, 16) % 2**64:x}" for text in stored["probes"]["hashes"])
            probes = Probes(max(int(stored["probes"]["window"]), 1), hashes)
        split = (validation, test), seed, bool(stored["estimated"])
        eye = None
        if stored.get("eye") is not None:
            place, first, resampled, signals = stored["eye"]
            eye = Eye(float(place), float(first), bool(resampled), int(signals))
            if not np.isfinite(eye).all():
                raise ValueError("the eye's place must be finite.")
        return cls(digest, opening, used, *split, markers, left_out, earlier, probes, eye)
