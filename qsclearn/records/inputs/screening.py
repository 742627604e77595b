"""What is settled about a record's inputs before any law is tested. It reads no output."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from qsclearn.records import markov
from qsclearn.records.alphabets import Label
from qsclearn.records.inputs import stretches
from qsclearn.records.inputs.departures import SMALL
from qsclearn.records.inputs.frames import Frame, find_clock, find_frame
from qsclearn.records.inputs.generators import LEAST_DEGREE, LEAST_PERIOD, Generator, find_generator
from qsclearn.records.inputs.repeats import find_period, pattern_length
from qsclearn.records.inputs.stretches import LEAST_KEPT, Finder, Stretches, Surprise
from qsclearn.records.inputs.tables import sample
from qsclearn.records.rows import Rows
from qsclearn.records.symbols import Symbols

_REMEDY = f"A bound needs random inputs, or a PRBS of degree {LEAST_DEGREE} or more."
_MOST_BIASED = 0.1  # of a record; more is a schedule
_MOST_COPIED = 0.25  # of a record, unless the rest is as long as the shortest PRBS
_FEWEST_USES = 50
_FEWEST_BREAKS = 4


@dataclass(frozen=True)
class Screen:
    """Rows are those of the record, with no delay.

    Attributes:
        length: the record's rows.
        left_out: the rows that take no part in a fit or a bound, by the reason.
        pilots: [row], true where the input is known; `frame` says where in a frame that is.
        generator: the shift register that made the other inputs, if any.
        period: after which the generator's inputs repeat.
        distinct: how many uses of them differ, if the record has repeats.
        refusal: why no law can give a bound, if that is clear already.
    """

    length: int
    left_out: dict[str, Rows] = field(default_factory=dict)
    pilots: np.ndarray | None = None
    frame: Frame | None = None
    generator: Generator | None = None
    period: int | None = None
    distinct: int | None = None
    refusal: str | None = None

    @property
    def rows(self) -> Rows:
        """All that are left out."""
        return Rows.union(self.left_out.values())

    def applied(self, whole: Symbols, also: Rows | None = None) -> Symbols:
        """The record's symbols with their pilots marked, less the rows left out and `also` these."""
        marked = whole if self.pilots is None else replace(whole, pilots=self.pilots)
        return (self.rows | (also or Rows())).dropped(marked)

    def notes(self) -> list[str]:
        notes = [
            f"Left out, {reason}: {rows.described(self.length)}." for reason, rows in self.left_out.items()
        ]
        if self.generator is not None:
            notes.append(
                f"The inputs are {self.generator.name}, which stands in for random ones. The figure is the "
                "channel's rate under uniform inputs, and the model must be too short to follow it."
            )
        if self.distinct is not None:
            notes[-1] += f" The pattern has {self.distinct:,} uses and repeats, which the error allows for."
        if self.frame is not None:
            notes.append(
                f"In every {len(self.frame.places):,} uses, the same {self.frame.places.sum():,} hold pilots "
                "or a sync word. The receiver is taken to know them. They count as uses, and carry no rate."
            )
        return notes


@dataclass
class _Screening:
    whole: Symbols
    surprise: Surprise | None
    screen: Screen

    def payload(self) -> Symbols:
        return self.screen.applied(self.whole).payload()

    def in_record(self, uses: Rows) -> Rows:
        """The rows that hold these uses of the payload. A shot goes whole, since its start is special."""
        screen = self.screen
        if screen.pilots is not None and uses:
            free = np.flatnonzero(~screen.rows.dropped_from(screen.pilots))
            uses = Rows.of(free[uses.starts], free[uses.stops - 1] + 1)
        rows = screen.rows.restored(uses)
        return rows.to_bounds(self.whole.offsets) if self.whole.is_shots else rows

    def find(self, finder: Finder) -> Rows:
        return self.in_record(Stretches(self.payload(), self.surprise).find(finder))

    def idle(self) -> Rows:
        return self.in_record(Stretches(self.payload(), self.surprise).idle())

    def leave_out(self, reason: str, rows: Rows, most: float = 1 - LEAST_KEPT) -> None:
        kept = self.screen.length - (self.screen.rows | rows).count
        if rows and rows.count <= most * self.screen.length and kept >= _FEWEST_USES:
            self.screen = replace(self.screen, left_out={**self.screen.left_out, reason: rows})

    def refuse(self, cause: str) -> Screen:
        return replace(self.screen, refusal=f"{cause} {_REMEDY}")

    def mark_pilots(self, idle: Rows) -> bool:
        """Frames are sought between the idle ends of the record: a gap in each frame is part of it."""
        ends, length = self.screen.rows | idle, self.screen.length
        start = int(ends.stops[0]) if ends and ends.starts[0] == 0 else 0
        stop = int(ends.starts[-1]) if ends and ends.stops[-1] == length else length
        if stop - start < _FEWEST_USES or (frame := find_frame(self.whole.between(start, stop))) is None:
            return False
        pilots = np.zeros(length, bool)
        pilots[start:stop] = frame.mask(self.whole.between(start, stop))
        seen = sample(replace(self.whole, pilots=pilots).between(start, stop)).payload()
        # The output law can hold pilots only among independent draws.
        entropy, chance = markov.empirical_entropy(seen, 0), 2 * (seen.inputs + 1) ** 2 / seen.uses
        if not idle and entropy - markov.empirical_entropy(seen, 1) > SMALL * entropy + chance:
            return False
        self.screen = replace(self.screen, pilots=pilots, frame=frame)
        return True

    def without_copies(self, period: int | None) -> Screen:
        uses, finder = len(self.payload()), partial(stretches.copies, longest=self.whole.lengths.max())
        copies = self.in_record(Rows.of([period], [uses])) if period else self.find(finder)
        if copies.count > _MOST_COPIED * uses and uses - copies.count < LEAST_PERIOD:
            where = copies.described(self.screen.length)
            return self.refuse(f"The inputs repeat themselves: earlier ones come again in {where}.")
        self.leave_out("since repeats of earlier inputs are not fresh data", copies, 1.0)
        return self.screen


def screen_inputs(
    whole: Symbols,
    labels: Sequence[Label],
    *,
    skip: Rows | None = None,
    bits: Sequence[str] | None = None,
    surprise: Surprise | None = None,
    independent: bool = True,
) -> Screen:
    """Find a record's idle stretches and preambles, its pilots, and the generator of its inputs.

    Args:
        whole: the coded record, with no delay.
        labels, bits: the inputs' labels, and their bits if those were declared.
        skip: rows that the user left out.
        surprise: gives the bits in each input under a declared law. What that expects is not left out.
        independent: whether the law may draw the inputs independently, as it must around pilots. A declared
            law with memory may also hold its inputs for several uses.
    """
    inputs = replace(whole, y=whole.x, outputs=whole.inputs, samples=None)
    work = _Screening(inputs, surprise, Screen(len(whole), {"as asked": skip} if skip else {}))
    x = work.payload().x
    if (x == x[0]).all() or whole.uses < _FEWEST_USES:
        return work.screen
    if whole.weights is not None:
        if independent:
            work.mark_pilots(Rows())
        return work.screen

    if (period := find_period(x)) is None or period >= LEAST_PERIOD:
        if independent and (held := find_clock(sample(work.payload()))):
            refusal = (
                f"The inputs change only every {held:.3g} rows, so the record is oversampled. Give one "
                "input for each symbol, and its outputs as the samples of one use (--samples)."
            )
            return replace(work.screen, refusal=refusal)
        idle = work.idle()
        # A PRBS has coincidences that would pass for a frame. Real frames break it, once each.
        unbroken = (found := find_generator(x, labels, bits)) and found.breaks < _FEWEST_BREAKS
        if independent and not unbroken and work.mark_pilots(idle):
            idle = work.idle()
        work.leave_out("as idle or a fixed pattern", idle)
        period = find_period(x := work.payload().x)
    found = find_generator(x, labels, bits)
    if found and (fault := found.generator.fault):
        return work.refuse(fault)
    if period is not None and period < LEAST_PERIOD:
        return work.refuse(f"The inputs are periodic, with period {period:,}.")
    if found is None:
        work.leave_out("as a short PRBS", work.find(stretches.preambles(labels, bits)))
        work.leave_out("as far from the other inputs' law", work.find(stretches.biased), _MOST_BIASED)
        return work.without_copies(period)

    generator, others, _ = found
    work.leave_out("as no part of the PRBS", work.in_record(others))
    x = work.payload().x
    period = period or find_period(x) or generator.period
    # A generator that is started again repeats itself sooner than its period says.
    distinct, windows = pattern_length(x)
    if distinct < min((1 - _MOST_COPIED) * windows, 0.9 * LEAST_PERIOD):
        return work.refuse(f"The inputs are {generator.name}, but only {distinct:,} uses of it, repeated.")
    return replace(
        work.screen, generator=generator, period=period, distinct=distinct if distinct < windows else None
    )
