"""Coding, splitting and checking a record. Bad input is refused here, before anything is written."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from qsclearn.channels.base import Channel
from qsclearn.channels.parametric import own_model
from qsclearn.fitting import ownmodel
from qsclearn.fitting import start as starting
from qsclearn.fitting.candidate import Fitter
from qsclearn.fitting.reading import coding_of, for_streams, in_order_of_labels, may_be_codes
from qsclearn.fitting.settings import Settings
from qsclearn.rates import losses
from qsclearn.rates.conditions import InputLaw
from qsclearn.rates.judging import declared_source, input_law_of, screen_of
from qsclearn.rates.sampling import sampled_for
from qsclearn.records.clock import Clock
from qsclearn.records.coding import Coding, Samples
from qsclearn.records.doubts import doubts
from qsclearn.records.provenance import Provenance
from qsclearn.records.record import Record
from qsclearn.records.rows import Rows
from qsclearn.records.splitting import Parts, Split, seed_for
from qsclearn.records.symbols import Symbols
from qsclearn.training import distributed, lbfgs
from qsclearn.training.data import FULL_BATCH, MINI_BATCH, PartsDataModule
from qsclearn.training.runner import Runner


@dataclass(frozen=True)
class Prepared:
    """A record that is coded, split and checked. `whole` is all that was kept of it, with no delay.

    `doubts` are warnings that its arrays may have been meant in another layout. `as_samples` is the same
    record for a trellis, if its output labels may be the codes of a converter. `start` is the model that the
    fit begins from, which may be the user's own. `repeats` says whether that was fitted to the same pattern
    of inputs.
    """

    settings: Settings
    whole: Symbols
    split: Split
    coding: Coding
    law: InputLaw
    names: tuple[str, str]
    notes: tuple[str, ...]
    provenance: Provenance
    doubts: tuple[str, ...] = ()
    as_samples: "Prepared | None" = None
    device: str = "cpu"
    start: Channel | None = None
    repeats: bool = False
    clock: Clock | None = None

    @property
    def objective(self) -> str:
        return self.settings.objective_under(self.law.refusal)

    def fitter(self, runner: Runner, delay: int, rivals: Sequence[int] = ()) -> Fitter:
        """For this delay, on the uses that the `rivals` can pair too."""
        return self.fitter_on(runner, self.split.parts(self.whole, delay, rivals), delay)

    def fitter_on(self, runner: Runner, parts: Parts, delay: int) -> Fitter:
        settings, devices, batch = self.settings, distributed.world(), self.settings.batch_size
        if (
            batch is None
            and settings.optimizer in ("auto", "adam")
            and len(parts.train) > FULL_BATCH * devices
        ):
            batch = MINI_BATCH * devices
        optimizer = settings.optimizer if settings.optimizer != "auto" else "adam" if batch else "lbfgs"
        data = PartsDataModule(
            parts,
            self.law,
            replace(self.coding, delay=delay),
            self.provenance,
            batch_size=batch,
            burn_in=settings.burn_in,
            seed=settings.seed,
            bit_labels=settings.bit_labels and tuple(settings.bit_labels),
            full_batches=1 if optimizer == "lbfgs" else lbfgs.STEP,  # as many gradients in an epoch
        )
        return Fitter(settings, data, optimizer, runner)


def prepare(
    record: Record,
    settings: Settings,
    start: Channel | None = None,
    *,
    quantise: bool = False,
    older: bool = False,
) -> Prepared:
    """Two options read the record as the release did that began a run.

    With `quantise`, a continuous output is cut into levels even where the settings name none. With
    `older`, counts are divided by the seed alone, lists follow the sorted labels, and no clock is followed.
    """
    if not (quantise or older):
        record = sampled_for(start, record)
    settings, skip = for_streams(settings, record), Rows.parsed(settings.skip, record)
    seed = settings.seed if older else seed_for(record, settings.seed)
    split = Split(record, settings.held_out, seed, skip)
    if start is None:
        coding, notes = coding_of(record, settings, split, quantise)
    elif own_model(start) is not None:
        settings = ownmodel.settings_for(settings)
        coding, notes = ownmodel.coding_for(start, record, settings, split)
    else:
        coding, notes = starting.coding_from(start, record, settings), []
    settings, on_order = (settings, []) if older else in_order_of_labels(settings)
    settings = settings if start is None else starting.settings_from(start, settings)
    declared = declared_source(settings.input_law, coding.sizes[0])
    screen = screen_of(coding.encode(record), coding, declared, skip, settings.bit_labels)
    earlier, repeats = None if start is None else start.metadata.provenance, False
    if earlier is not None:
        screen, repeats = starting.without_seen(earlier, record, coding.encode(record), split, screen)
    if screen.rows.count > skip.count:  # the parts move, and with them any cuts
        split = Split(record, settings.held_out, seed, screen.rows)
        if start is None:
            again, notes = coding_of(record, settings, split, quantise)
            coding = replace(coding, outputs=again.outputs)
    whole = screen.applied(coding.encode(record))
    law = input_law_of(whole, split.parts(whole, settings.delay or 0), declared, screen)
    if record.missing is not None:
        notes.append(losses.about_reading(coding))
    warned = (*doubts(record), *starting.about_seen_rows(earlier, record, screen))
    read = [note for note in record.notes if note not in warned]
    said = (*read, *notes, *on_order, *law.notes())
    saw_all = settings.scoring == "rolling" or screen.refusal == starting.ALL_SEEN

    def read_with(coding: Coding) -> Prepared:
        recorded = coding.encode(record)
        provenance = Provenance.of(recorded, split, law.estimated, saw_all=saw_all).after(earlier)
        kept = screen.applied(recorded)
        found = Prepared(settings, kept, split, coding, law, record.names, said, provenance, warned)
        return replace(found, start=start, repeats=repeats, clock=record.clock)

    prepared = read_with(coding)
    if quantise or not may_be_codes(record, settings, coding):
        return prepared
    sampled = replace(coding, outputs=replace(Samples.of(record.y), has_loss=coding.has_loss))
    return replace(prepared, as_samples=read_with(sampled))
