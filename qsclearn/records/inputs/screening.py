"""What is settled about a record's inputs before any law is tested. It reads no output."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from qsclearn.records import markov
from qsclearn.records.alphabets import Label
from qsclearn.records.inputs import stretches
from qsclearn.records.inputs.blocks import Blocks
from qsclearn.records.inputs.departures import SMALL
from qsclearn.records.inputs.frames import Frame, find_clock, find_pilots
from qsclearn.records.inputs.generators import (
    LEAST_DEGREE,
    LEAST_PERIOD,
    Generated,
    Generator,
    find_generator,
    overwritten,
)
from qsclearn.records.inputs.rails import Rail, bits_of, rails_of
from qsclearn.records.inputs.repeats import find_period, pattern_length
from qsclearn.records.inputs.shapers import find_blocks, with_learned_scores
from qsclearn.records.inputs.stretches import Finder, Stretches, Surprise
from qsclearn.records.inputs.tables import sample
from qsclearn.records.rows import Rows
from qsclearn.records.symbols import Symbols

_REMEDY = f"A bound needs random inputs, or a PRBS of degree {LEAST_DEGREE} or more."
_MOST_BIASED = 0.1  # of a record; more is a schedule
_MOST_COPIED = 0.25  # of a record, unless the rest is as long as the shortest PRBS
_FEWEST_USES = 50
_WHOLE_GAP = 0.9  # of an idle stretch that is the same in every frame
_SHORT_SHOT = 64  # uses. Such a shot goes whole, since its start is special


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
        rails, bits: what a shaper or a code may have made of the inputs. `bits` is [x, bit].
        blocks: those of a shaper, if it has any.
        others: the screens of any further streams.
    """

    length: int
    left_out: dict[str, Rows] = field(default_factory=dict)
    pilots: np.ndarray | None = None
    frame: Frame | None = None
    generator: Generator | None = None
    period: int | None = None
    distinct: int | None = None
    refusal: str | None = None
    rails: tuple[Rail, ...] = ()
    bits: np.ndarray | None = None
    blocks: tuple[Blocks, ...] = ()
    others: tuple["Screen", ...] = ()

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
                f"Pilots or a sync word fill {self.frame.places.sum():,} of every {len(self.frame.places):,} "
                "uses. The receiver is taken to know them. They count as uses, and carry no rate."
            )
        return notes


@dataclass
class _Screening:
    whole: Symbols
    labels: Sequence[Label]
    bits: Sequence[str] | None
    surprise: Surprise | None
    screen: Screen

    def payload(self) -> Symbols:
        return self.screen.applied(self.whole).payload()

    def in_record(self, uses: Rows) -> Rows:
        """The rows that hold these uses of the payload."""
        screen = self.screen
        if screen.pilots is not None and uses:
            free = np.flatnonzero(~screen.rows.dropped_from(screen.pilots))
            uses = Rows.of(free[uses.starts], free[uses.stops - 1] + 1)
        rows = screen.rows.restored(uses)
        return rows.to_bounds(self.whole.offsets) if self.whole.lengths.max() <= _SHORT_SHOT else rows

    def find(self, finder: Finder) -> Rows:
        return self.in_record(Stretches(self.payload(), self.surprise).find(finder))

    def idle(self) -> Rows:
        return self.in_record(Stretches(self.payload(), self.surprise).idle())

    def leave_out(self, reason: str, rows: Rows) -> None:
        screen = self.screen
        if screen.length - (screen.rows | rows).count < _FEWEST_USES:
            self.screen = self.refuse(
                f"Next to nothing is left without {rows.described(screen.length)}, {reason}."
            )
        elif rows:
            self.screen = replace(screen, left_out={**screen.left_out, reason: rows})

    def refuse(self, cause: str) -> Screen:
        return replace(self.screen, refusal=self.screen.refusal or f"{cause} {_REMEDY}")

    def generated(self) -> tuple[Generated | None, np.ndarray]:
        """The generator, with the other rows as the record's; and its sequence.

        Pilots may have been put between its symbols, or written over them.
        """
        x, rows = self.payload().x, self.screen.rows
        found = find_generator(x, self.labels, self.bits)
        found = found and found._replace(others=self.in_record(found.others))
        if self.screen.pilots is not None and (found is None or found.breaks):
            kept = self.screen.applied(self.whole)
            assert kept.pilots is not None
            earlier = overwritten(kept.x, kept.pilots, self.labels, self.bits)
            other = None if earlier is None else find_generator(earlier, self.labels, self.bits)
            if earlier is not None and other and (found is None or other.breaks < found.breaks):
                return other._replace(others=rows.restored(other.others)), earlier
        return found, x

    def mark_pilots(self, idle: Rows, plain: Generated | None) -> bool:
        """`plain` is the generator of the inputs as they are, if they have one."""
        before, skipped = self.screen, self.screen.rows
        kept = before.applied(self.whole)
        if (plain and not plain.breaks) or (found := find_pilots(kept, skipped.without(idle))) is None:
            return False
        pilots = found[1]
        if skipped:
            pilots = np.zeros(before.length, bool)
            pilots[skipped.in_record(np.flatnonzero(found[1]))] = True
        # Gaps at a nearly regular spacing overlap in part, which makes no frame.
        covered = np.array([pilots[start:stop].mean() for start, stop in idle.pairs()])
        in_gaps = covered @ (idle.stops - idle.starts) > pilots.sum() / 2
        if in_gaps and np.median(covered[covered > 0]) < _WHOLE_GAP:
            return False
        self.screen = replace(before, pilots=pilots, frame=found[0])
        if plain:  # a PRBS has coincidences that pass for a frame. Real pilots explain its breaks
            real = (other := self.generated()[0]) is not None and 2 * other.breaks < plain.breaks
        else:  # the output law can hold pilots only among independent draws
            seen = sample(self.screen.applied(self.whole, idle)).payload()
            entropy, chance = (
                markov.empirical_entropy(seen, 0),
                2 * (seen.inputs + 1) ** 2 / max(seen.uses, 1),
            )
            real = entropy - markov.empirical_entropy(seen, 1) <= SMALL * entropy + chance
        self.screen = self.screen if real and pilots.any() else before
        return self.screen is not before

    def without_copies(self, period: int | None) -> Screen:
        uses, finder = len(self.payload()), partial(stretches.copies, longest=self.whole.lengths.max())
        copies = self.in_record(Rows.of([period], [uses])) if period else self.find(finder)
        if copies.count > _MOST_COPIED * uses and uses - copies.count < LEAST_PERIOD:
            where = copies.described(self.screen.length)
            return self.refuse(f"The inputs repeat themselves: earlier ones come again in {where}.")
        self.leave_out("since repeats of earlier inputs are not fresh data", copies)
        return self.screen

    def with_blocks(self, independent: bool) -> Screen:
        seen = sample(self.screen.applied(self.whole))
        used = np.bincount(seen.payload().x, minlength=seen.inputs) > 0
        rails = rails_of(self.labels, used)
        learned = with_learned_scores(seen, rails)
        blocks = find_blocks(seen, rails, learned) if independent else ()
        bits = bits_of(self.labels, used, self.bits)
        return replace(self.screen, rails=rails + learned, bits=bits, blocks=blocks)


def screen_inputs(
    whole: Symbols,
    labels: Sequence[Label],
    *,
    skip: Rows | None = None,
    bits: Sequence[str] | None = None,
    surprise: Surprise | None = None,
    independent: bool = True,
) -> Screen:
    """Find a record's idle stretches and preambles, its pilots, and its inputs' generator or blocks.

    Args:
        whole: the coded record, with no delay.
        labels, bits: the inputs' labels, and their bits if those were declared.
        skip: rows that the user left out.
        surprise: gives the bits in each input under a declared law. What that expects is not left out.
        independent: whether the law may draw the inputs independently, as it must around pilots. A declared
            law with memory may also hold its inputs for several uses.
    """
    inputs = replace(whole, y=whole.x, outputs=whole.inputs, samples=None)
    work = _Screening(inputs, labels, bits, surprise, Screen(len(whole), {"as asked": skip} if skip else {}))
    x = work.payload().x
    if (x == x[0]).all() or whole.uses < _FEWEST_USES:
        return work.screen
    if whole.weights is not None:
        if independent:
            work.mark_pilots(Rows(), None)
        return work.screen

    if (period := find_period(x)) is None or period >= LEAST_PERIOD:
        if independent and (held := find_clock(sample(work.payload()))):
            refusal = (
                f"The inputs change only every {held:.3g} rows, so the record is oversampled. Give one "
                "input for each symbol, and its outputs as the samples of one use (--samples)."
            )
            return replace(work.screen, refusal=refusal)
        idle = work.idle()
        if independent and work.mark_pilots(idle, find_generator(x, labels, bits)):
            idle = work.idle()
        work.leave_out("as idle or a fixed pattern", idle)
        period = find_period(work.payload().x) if idle or work.screen.frame else period
    found, x = work.generated()
    if found and (fault := found.generator.fault):
        return work.refuse(fault)
    if period is not None and period < LEAST_PERIOD:
        return work.refuse(f"The inputs are periodic, with period {period:,}.")
    if found is None:
        work.leave_out("as a short PRBS", work.find(stretches.preambles(labels, bits)))
        if (biased := work.find(stretches.biased)).count <= _MOST_BIASED * len(whole):
            work.leave_out("as far from the other inputs' law", biased)
        screen = work.without_copies(period)
        return screen if screen.refusal else work.with_blocks(independent)

    generator = found.generator
    work.leave_out("as no part of the PRBS", found.others)
    if found.others:
        x = work.generated()[1]
    period = period or find_period(x) or generator.period
    # A generator that is started again repeats itself sooner than its period says.
    distinct, windows = pattern_length(x)
    if distinct < min((1 - _MOST_COPIED) * windows, 0.9 * LEAST_PERIOD):
        return work.refuse(f"The inputs are {generator.name}, but only {distinct:,} uses of it, repeated.")
    return replace(
        work.screen, generator=generator, period=period, distinct=distinct if distinct < windows else None
    )
