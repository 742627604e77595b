"""Coding, splitting and checking a record. Bad input is refused here, before anything is written."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from qsclearn.channels import registry
from qsclearn.channels.families import TRELLIS
from qsclearn.channels.sources import Source, as_source
from qsclearn.channels.trellis.values import memory_of
from qsclearn.errors import InputError
from qsclearn.fitting.candidate import Fitter
from qsclearn.fitting.settings import Settings
from qsclearn.rates import losses
from qsclearn.rates.conditions import InputLaw, declared_source, input_law_of, screen_of
from qsclearn.records.coding import Coding, Samples, distinct
from qsclearn.records.doubts import doubts
from qsclearn.records.labelling import bit_labels
from qsclearn.records.provenance import Provenance
from qsclearn.records.quantising import choose_coding, fit_order
from qsclearn.records.record import Record
from qsclearn.records.rows import Rows
from qsclearn.records.splitting import Parts, Split, seed_for
from qsclearn.records.symbols import Symbols
from qsclearn.training import distributed, lbfgs
from qsclearn.training.data import FULL_BATCH, MINI_BATCH, PartsDataModule
from qsclearn.training.objectives import BASELINES
from qsclearn.training.runner import Runner

MOST_COLUMNS = 2048  # real numbers of one use


@dataclass(frozen=True)
class Prepared:
    """A record that is coded, split and checked. `whole` is all that was kept of it, with no delay.

    `doubts` are warnings that its arrays may have been meant in another layout. `as_samples` is the same
    record for a trellis, if its output labels may be the codes of a converter.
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


def allows_trellis(settings: Settings, coding: Coding, counted: bool) -> bool:
    """Whether a trellis is among the candidates. It needs neighbouring samples, which counts hardly have."""
    if not coding.analogue or TRELLIS not in settings.families:
        return False
    if settings.model == TRELLIS.name:
        memory_of(coding.sizes[0], settings.size or 1)
        return True
    sizes = [coding.sizes[0] ** memory for memory in range(TRELLIS.largest.bit_length())]
    return not counted and (settings.size or 1) in sizes and (settings.size or 1) <= TRELLIS.largest


def _check_model(settings: Settings, coding: Coding, counted: bool) -> None:
    """Refuse a model that is too large, or constraints that none can meet."""
    if allows_trellis(settings, coding, counted) or not settings.hidden_families:
        return
    size, (inputs, outputs) = settings.size or 1, coding.sizes
    family, outputs = settings.hidden_families[0], max(inputs, 2) if coding.analogue else outputs
    family.check_size(inputs, outputs, size)
    if settings.subject_to:  # the constructor checks them
        registry.class_of(family.name)(inputs, outputs, size, seed=0, **settings.channel_options(size))


def _check_samples(coding: Coding, name: str) -> None:
    if isinstance(coding.outputs, Samples) and coding.outputs.columns > MOST_COLUMNS:
        raise InputError(
            f"{name!r} has {coding.outputs}, and the limit is {MOST_COLUMNS:,} real numbers, since a model "
            "holds their covariances. Sum or decimate the samples of each use first."
        )


def _in_order_of_labels(settings: Settings) -> tuple[Settings, list[str]]:
    """With what is listed beside `x_alphabet` in the model's order. A `Source` is in that order already."""
    order, law = fit_order(settings.x_alphabet or ()), settings.input_law
    if order == sorted(order) or (settings.bit_labels is None and law is None):
        return settings, []
    bits = settings.bit_labels and [settings.bit_labels[place] for place in order]
    if isinstance(law, list):
        source = as_source(law, len(order))
        law = Source(source.law[order], source.initial_state)
    note = (
        "The bit labels and the input law were read in the order of the declared alphabet. The model lists "
        "its inputs in ascending order, which is the order for lists that are given with it later."
    )
    return replace(settings, bit_labels=bits, input_law=law), [note]


def _may_be_codes(record: Record, settings: Settings, coding: Coding) -> bool:
    """Whether the outputs are numbers of more than two levels, and nobody asked for a model of labels."""
    asked = settings.levels, settings.y_alphabet, settings.size
    if coding.analogue or TRELLIS not in settings.families or any(each is not None for each in asked):
        return False
    if record.y.dtype.kind not in "iufc" or record.counts is not None or coding.alphabets()[1].cuts:
        return False
    return Samples.of(record.y).columns <= MOST_COLUMNS and len(distinct(record.y.ravel(), limit=2)) > 2


def _coding(record: Record, settings: Settings, split: Split, quantise: bool) -> tuple[Coding, list[str]]:
    options = {name: getattr(settings, name) for name in ("levels", "x_levels", "x_alphabet", "y_alphabet")}
    # The paper's baselines know discrete outputs only.
    reads_samples = any(family.reads_samples for family in settings.families)
    analogue = reads_samples and not quantise and settings.optimizer not in BASELINES
    coding, notes = choose_coding(record, split, analogue=analogue, **options)
    if not settings.reads_labels:
        if record.y.dtype.kind == "U":
            raise InputError(
                f"A {settings.model} model needs numbers as outputs, but {record.names[1]!r} holds text."
            )
        coding = replace(coding, outputs=Samples.of(record.y))
    if record.missing is not None and settings.losses == "outcome":
        coding = coding.with_loss()
    if settings.bit_labels is not None:
        bit_labels(coding.alphabets()[0].labels, settings.bit_labels)
    _check_samples(coding, record.names[1])
    _check_model(settings, coding, record.counts is not None)
    return coding, notes


def prepare(record: Record, settings: Settings, *, quantise: bool = False, older: bool = False) -> Prepared:
    """Two options read the record as the release did that began a run.

    With `quantise`, a continuous output is cut into levels even where the settings name none. With
    `older`, counts are divided by the seed alone, and lists follow the sorted labels.
    """
    skip = Rows.parsed(settings.skip, record)
    seed = settings.seed if older else seed_for(record, settings.seed)
    split = Split(record, settings.held_out, seed, skip)
    coding, notes = _coding(record, settings, split, quantise)
    settings, on_order = (settings, []) if older else _in_order_of_labels(settings)
    declared = declared_source(settings.input_law, coding.sizes[0])
    screen = screen_of(coding.encode(record), coding, declared, skip, settings.bit_labels)
    if screen.rows.count > skip.count:  # the parts move, and with them any cuts
        split = Split(record, settings.held_out, seed, screen.rows)
        again, notes = _coding(record, settings, split, quantise)
        coding = replace(coding, outputs=again.outputs)
    whole = screen.applied(coding.encode(record))
    law = input_law_of(whole, split.parts(whole, settings.delay or 0), declared, screen)
    if record.missing is not None:
        notes.append(losses.about_reading(coding))
    warned = doubts(record)
    read = [note for note in record.notes if note not in warned]
    said = (*read, *notes, *on_order, *law.notes())

    def read_with(coding: Coding) -> Prepared:
        recorded = coding.encode(record)
        provenance = Provenance.of(recorded, split, law.estimated, saw_all=settings.scoring == "rolling")
        kept = screen.applied(recorded)
        return Prepared(settings, kept, split, coding, law, record.names, said, provenance, warned)

    prepared = read_with(coding)
    if quantise or not _may_be_codes(record, settings, coding):
        return prepared
    sampled = replace(coding, outputs=replace(Samples.of(record.y), has_loss=coding.has_loss))
    return replace(prepared, as_samples=read_with(sampled))
