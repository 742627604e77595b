"""Coding, splitting and checking a record. Bad input is refused here, before anything is written."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from qsclearn.channels import loading
from qsclearn.channels.families import TRELLIS
from qsclearn.channels.trellis.values import memory_of
from qsclearn.errors import InputError
from qsclearn.fitting.candidate import Fitter
from qsclearn.fitting.settings import Settings
from qsclearn.rates.conditions import InputLaw, declared_source, input_law_of, screen_of
from qsclearn.records.coding import Coding, Samples
from qsclearn.records.labelling import bit_labels
from qsclearn.records.provenance import Provenance
from qsclearn.records.quantising import choose_coding
from qsclearn.records.record import Record
from qsclearn.records.rows import Rows
from qsclearn.records.splitting import Parts, Split
from qsclearn.records.symbols import Symbols
from qsclearn.training import accelerator, distributed, lbfgs
from qsclearn.training.data import FULL_BATCH, MINI_BATCH, PartsDataModule
from qsclearn.training.objectives import BASELINES
from qsclearn.training.runner import Runner


@dataclass(frozen=True)
class Prepared:
    """A record that is coded, split and checked. `whole` is all that was kept of it, with no delay."""

    settings: Settings
    whole: Symbols
    split: Split
    coding: Coding
    law: InputLaw
    device: str
    names: tuple[str, str]
    notes: tuple[str, ...]
    provenance: Provenance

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
    if not settings.hidden_families:
        memory_of(coding.sizes[0], settings.size or 1)
        return True
    sizes = [coding.sizes[0] ** memory for memory in range(TRELLIS.largest.bit_length())]
    return not counted and (settings.size or 1) in sizes and (settings.size or 1) <= TRELLIS.largest


def _check_model(settings: Settings, coding: Coding, counted: bool) -> None:
    """Refuse a model that is too large, or constraints that none can meet."""
    if allows_trellis(settings, coding, counted):
        return
    size, (inputs, outputs) = settings.size or 1, coding.sizes
    family, outputs = settings.hidden_families[0], max(inputs, 2) if coding.analogue else outputs
    family.check_size(inputs, outputs, size)
    if settings.subject_to:  # the constructor checks them
        loading.CLASSES[family.name](inputs, outputs, size, seed=0, **settings.channel_options(size))


def _coding(record: Record, settings: Settings, split: Split, quantise: bool) -> tuple[Coding, list[str]]:
    options = {name: getattr(settings, name) for name in ("levels", "x_levels", "x_alphabet", "y_alphabet")}
    # The paper's baselines know discrete outputs only.
    analogue = not quantise and settings.optimizer not in BASELINES
    coding, notes = choose_coding(record, split, analogue=analogue, **options)
    if not settings.hidden_families:
        if record.y.dtype.kind == "U":
            raise InputError(f"A trellis needs numbers as outputs, but {record.names[1]!r} holds text.")
        coding = replace(coding, outputs=Samples.of(record.y))
    if settings.bit_labels is not None:
        bit_labels(coding.alphabets()[0].labels, settings.bit_labels)
    _check_model(settings, coding, record.counts is not None)
    return coding, notes


def prepare(record: Record, settings: Settings, *, quantise: bool = False) -> Prepared:
    """With `quantise`, a continuous output is cut into levels even where the settings name none."""
    skip = Rows.parsed(settings.skip, record)
    split = Split(record, settings.held_out, settings.seed, skip)
    coding, notes = _coding(record, settings, split, quantise)
    declared = declared_source(settings.input_law, coding.sizes[0])
    screen = screen_of(coding.encode(record), coding, declared, skip, settings.bit_labels)
    if screen.rows.count > skip.count:  # the parts move, and with them any cuts
        split = Split(record, settings.held_out, settings.seed, screen.rows)
        again, notes = _coding(record, settings, split, quantise)
        coding = replace(coding, outputs=again.outputs)
    whole = screen.applied(recorded := coding.encode(record))
    law = input_law_of(whole, parts := split.parts(whole, settings.delay or 0), declared, screen)
    device, why = accelerator.choose_device(settings, coding, len(parts.train), law.source.states)
    provenance = Provenance.of(recorded, split, law.estimated, saw_all=settings.scoring == "rolling")
    said = (*record.notes, *notes, *law.notes(), *why)
    return Prepared(settings, whole, split, coding, law, device, record.names, said, provenance)
