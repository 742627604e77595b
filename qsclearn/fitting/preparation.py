"""Coding, splitting and checking a record. Bad input is refused here, before anything is written."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from qsclearn.channels import loading
from qsclearn.fitting import caveats
from qsclearn.fitting.candidate import Fitter
from qsclearn.fitting.settings import Settings
from qsclearn.rates.conditions import InputLaw, input_law_of
from qsclearn.records.coding import Coding
from qsclearn.records.provenance import Provenance
from qsclearn.records.quantising import choose_coding
from qsclearn.records.record import Record
from qsclearn.records.splitting import Split
from qsclearn.records.symbols import Symbols
from qsclearn.training import distributed, lbfgs
from qsclearn.training.data import PartsDataModule
from qsclearn.training.runner import Runner

_FULL_BATCH = 5_000_000  # uses on each device; past that, "auto" trains with Adam on mini-batches
_MINI_BATCH = 500_000


@dataclass(frozen=True)
class Prepared:
    """A record that is coded, split and checked. `whole` is all of it, with no delay."""

    settings: Settings
    whole: Symbols
    split: Split
    coding: Coding
    law: InputLaw
    device: str
    names: tuple[str, str]
    notes: tuple[str, ...]

    @cached_property
    def provenance(self) -> Provenance:
        return Provenance.of(self.whole, self.split, self.law.estimated)

    def fitter(self, runner: Runner, delay: int, rivals: Sequence[int] = ()) -> Fitter:
        """For this delay, on the uses that the `rivals` can pair too."""
        settings, devices = self.settings, distributed.world()
        parts, batch = self.split.parts(self.whole, delay, rivals), settings.batch_size
        if (
            batch is None
            and settings.optimizer in ("auto", "adam")
            and len(parts.train) > _FULL_BATCH * devices
        ):
            batch = _MINI_BATCH * devices
        optimizer = settings.optimizer if settings.optimizer != "auto" else "adam" if batch else "lbfgs"
        data = PartsDataModule(
            parts,
            self.law,
            replace(self.coding, delay=delay),
            self.provenance,
            batch_size=batch,
            burn_in=settings.burn_in,
            seed=settings.seed,
            full_batches=1 if optimizer == "lbfgs" else lbfgs.STEP,  # as many gradients in an epoch
        )
        return Fitter(settings, data, optimizer, runner)


def prepare(record: Record, settings: Settings) -> Prepared:
    device = distributed.choose_device(settings.accelerator, settings.devices)
    split = Split(record, (settings.validation, settings.test), settings.seed)
    options = {name: getattr(settings, name) for name in ("levels", "x_levels", "x_alphabet", "y_alphabet")}
    coding, notes = choose_coding(record, split, **options)
    family, size = settings.families[0], settings.size or 1
    family.check_size(*coding.sizes, size)
    if settings.subject_to:  # the constructor checks that a channel can meet them
        loading.CLASSES[family.name](*coding.sizes, size, seed=0, **settings.channel_options(size))
    whole = coding.encode(record)
    law = input_law_of(whole, split.parts(whole, settings.delay or 0), settings.input_law)
    said = (*record.notes, *notes, *caveats.about_law(law))
    return Prepared(settings, whole, split, coding, law, device, record.names, said)
