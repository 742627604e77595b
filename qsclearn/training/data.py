"""The LightningDataModule: a record, split and served in batches."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, Self

import lightning.pytorch as pl
import numpy as np

from qsclearn import limits
from qsclearn.channels.base import Channel
from qsclearn.channels.metadata import Metadata
from qsclearn.io.reading import read_record
from qsclearn.rates.conditions import InputLaw
from qsclearn.rates.judging import declared_source, input_law_of, screen_of
from qsclearn.rates.sampling import sampled_for
from qsclearn.records.coding import Coding
from qsclearn.records.layout import Layout
from qsclearn.records.provenance import Provenance
from qsclearn.records.record import Record
from qsclearn.records.splitting import Parts, Split, seed_for
from qsclearn.records.symbols import Symbols
from qsclearn.records.windows import Windows
from qsclearn.training import distributed
from qsclearn.training.validation import Validation

FULL_BATCH = 5_000_000  # uses on each device; past that, "auto" trains with Adam on mini-batches
MINI_BATCH = 500_000
MAX_BATCHES = 50  # in an epoch, so that a very long record is still validated often
# The uses of the mini-batches that a process keeps, with discrete and with analogue outputs. Their plans
# take one or two gigabytes on a device.
_KEPT_SYMBOLS, _KEPT_SAMPLES = 1 << 25, 1 << 23
_NEGLIGIBLE_BITS = 0.2  # in the whole training part: far less than one parameter gains by fitting noise
_TOLERANCES = (1e-7, 1e-4)  # bits per use: from round-off to the precision that figures are printed with


class Batch:
    """This process's part of a batch; `uses` counts those of all processes.

    Not a dataclass: Lightning's precision plugins would copy that, field by field, at every step.
    """

    def __init__(self, symbols: Symbols, uses: int, law: InputLaw, earlier: Symbols | None = None) -> None:
        self.symbols, self.uses, self.law = symbols, uses, law
        self.earlier = earlier  # the training part, beside the test part


@dataclass
class _Repeated:
    """A loader of one batch, `times` over. Lightning would take a list for a list of loaders."""

    batch: Batch
    times: int = 1

    def __len__(self) -> int:
        return self.times

    def __iter__(self) -> Iterator[Batch]:
        return repeat(self.batch, self.times)


class _MiniBatches:
    """Not a DataLoader: Lightning would add a sampler to that, and the windows are divided up already.

    The windows are dealt into batches once, and each epoch takes the batches in a new order. A batch that
    comes again is the same object, so the engine finds its plans there.
    """

    def __init__(self, data: "PartsDataModule", size: int) -> None:
        self.data, train = data, data.parts.train
        self.windows = Windows(train, max(size // 8, min(size // 2, 4 * data.burn_in)), data.burn_in)
        each = max(1, round(len(self.windows) * size / len(train)))
        order = np.random.default_rng(data.seed).permutation(len(self.windows))
        self.rows = np.array_split(order, -(-len(order) // each))
        self.kept: dict[int, Batch] = {}
        self.room = _KEPT_SYMBOLS if train.samples is None else _KEPT_SAMPLES

    def __len__(self) -> int:
        return min(MAX_BATCHES, len(self.rows))

    def __iter__(self) -> Iterator[Batch]:
        epoch = getattr(self.data.trainer.lightning_module, "epochs_done", 0) if self.data.trainer else 0
        order = np.random.default_rng([self.data.seed, epoch + 1]).permutation(len(self.rows))
        return map(self._batch, order[: len(self)].tolist())

    def _batch(self, index: int) -> Batch:
        if index in self.kept:
            return self.kept[index]
        own = self.windows.portion(np.sort(self.rows[index]), distributed.rank(), distributed.world())
        batch = Batch(own, self.windows.uses(self.rows[index]), self.data.law)
        if len(own) <= self.room:
            self.kept[index], self.room = batch, self.room - len(own)
        return batch


class PartsDataModule(pl.LightningDataModule):
    """Serves parts that are coded and split already, and knows what a model fitted to them must carry."""

    is_whole = True  # false if it has only a sample of the validation part, so that its scores don't compare

    def __init__(
        self,
        parts: Parts,
        law: InputLaw,
        coding: Coding,
        provenance: Provenance,
        *,
        batch_size: int | None = None,
        burn_in: int = 1000,
        seed: int = 0,
        full_batches: int = 1,
        bit_labels: tuple[str, ...] | None = None,
    ) -> None:
        super().__init__()
        self.parts, self.law, self.seed, self.full_batches = parts, law, seed, full_batches
        source, layout = None if law.refusal else law.source, Layout.of(parts.train, law.screen.frame)
        self.metadata = Metadata(coding, source, provenance, bit_labels, layout=layout)
        self.batch_size = None if batch_size is None else limits.whole("batch_size", batch_size, 2)
        self.burn_in = limits.whole("burn_in", burn_in, 0)
        # About one event in the training part: rarer ones can't be told from impossible ones.
        self.floor = 1 / (parts.train.uses + 2)
        self.tolerance = float(np.clip(_NEGLIGIBLE_BITS / parts.train.uses, *_TOLERANCES))

    def attach(self, channel: Channel, *, tuned: bool = False) -> None:
        """Make a channel ready to be fitted here: it gets the record's metadata, and its floor.

        It is `tuned` if it is trained for another objective than the likelihood.
        """
        channel.metadata = replace(self.metadata, tuned=tuned)
        channel.set_floor(self.floor)

    def head(self, limit: int) -> Self:
        """At most `limit` uses for training and for validation, as one full batch an epoch."""
        data, parts = copy.copy(self), self.parts
        data.parts = parts._replace(train=parts.train.head(limit), validation=parts.validation.head(limit))
        data.batch_size, data.full_batches = None, 1
        data.is_whole = self.is_whole and data.parts.validation is parts.validation
        return data

    def validation_of(self, objective: str) -> Validation:
        return Validation(self.parts.validation, objective, self.law.source)

    def training_of(self, objective: str) -> Validation:
        """The same comparisons on the training part."""
        return Validation(self.parts.train, objective, self.law.source)

    def train_dataloader(self) -> Any:
        train, count = self.parts.train, distributed.world()
        if self.batch_size is not None and self.batch_size < len(train):
            return _MiniBatches(self, self.batch_size)
        own = train
        if count > 1:
            windows = Windows(train, -(-len(train) // count), self.burn_in)
            own = windows.portion(np.arange(len(windows)), distributed.rank(), count)
        return _Repeated(Batch(own, train.uses, self.law), self.full_batches)

    def val_dataloader(self) -> Any:
        return _Repeated(Batch(self.parts.validation, self.parts.validation.uses, self.law))

    def test_dataloader(self) -> Any:
        return _Repeated(Batch(self.parts.test, self.parts.test.uses, self.law, self.parts.train))


class RecordDataModule(PartsDataModule):
    """A record's training, validation and test parts, split as `fit` splits them, for a `ChannelModule`.

    Args:
        record: a `Record`, or its file.
        channel: its labels, quantiser and delay say how the record is read. By default, it is the channel
            of the module that the `Trainer` is given.
        validation, test: the fractions of the record that are held out.
        input_law: a `Source` or its table; by default, it is estimated on the training part.
        batch_size: about this many uses in random windows make a training batch; by default, the whole
            training part does. Under DDP, the processes divide a batch among them.
        burn_in: the uses before each window, which prepare the memory and don't count.
        seed: of the windows' order, and of the split of counts.
    """

    _waiting: Any = None  # the arguments, until there is a channel to read the record for
    _recorded: Symbols | None = None

    def __init__(
        self,
        record: Any,  # given a class here, LightningCLI would take a file for its description
        channel: Channel | None = None,
        *,
        validation: float = 0.1,
        test: float = 0.2,
        input_law: Any = None,
        batch_size: int | None = None,
        burn_in: int = 1000,
        seed: int = 0,
    ) -> None:
        pl.LightningDataModule.__init__(self)
        record = record if isinstance(record, Record) else read_record(record)
        self._waiting = record, (validation, test), input_law, batch_size, burn_in, seed
        if channel is not None:
            self._read_for(channel)

    def setup(self, stage: str) -> None:
        if self._waiting is not None and self.trainer is not None:
            self._read_for(self.trainer.lightning_module.channel)  # type: ignore[arg-type]

    def attach(self, channel: Channel, *, tuned: bool = False) -> None:
        """The channel goes on remembering the records that it was trained on before."""
        before, own = channel.metadata.provenance, self.metadata.provenance
        super().attach(channel, tuned=tuned)
        if before is None or own is None or self._recorded is None:
            return
        provenance = before if before.chain[0] == own else own.after(before)
        channel.metadata = replace(channel.metadata, provenance=provenance)
        if provenance.is_spoiled(self._recorded, self.law.screen.generator is not None):
            pl.utilities.rank_zero_warn(
                "The channel was trained on rows of this record's test part, so that part gives no bound."
            )

    def _read_for(self, channel: Channel) -> None:
        record, held_out, input_law, batch_size, burn_in, seed = self._waiting
        record = sampled_for(channel, record)
        coding, bits = channel.metadata.coding, channel.metadata.bit_labels
        whole = replace(coding, delay=0).encode(record)
        inputs, outputs = coding.alphabets(record)
        coding = Coding(inputs, coding.outputs if coding.analogue else outputs, channel.delay, coding.streams)
        declared = declared_source(input_law, whole.inputs)
        screen = screen_of(whole, coding, declared, bits=bits)
        split, kept = Split(record, held_out, seed_for(record, seed), screen.rows), screen.applied(whole)
        parts = split.parts(kept, channel.delay)
        law = input_law_of(kept, parts, declared, screen)
        law = replace(law, refusal=law.refusal_for(channel))
        provenance = Provenance.of(whole, split, law.estimated)
        trainer, self._waiting, self._recorded = self.trainer, None, whole
        options: dict[str, Any] = {"batch_size": batch_size, "burn_in": burn_in, "seed": seed}
        super().__init__(parts, law, coding, provenance, bit_labels=bits, **options)
        self.trainer = trainer  # Lightning's constructor forgets it
