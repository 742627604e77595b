"""The LightningDataModule: a record, split and served in batches."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import lightning.pytorch as pl
import numpy as np

from qsclearn import limits
from qsclearn.channels.base import Channel
from qsclearn.rates.conditions import InputLaw, input_law_of
from qsclearn.records.coding import Coding
from qsclearn.records.record import Record
from qsclearn.records.splitting import Parts, Split
from qsclearn.records.symbols import Symbols
from qsclearn.records.windows import Windows
from qsclearn.training import distributed

MAX_BATCHES = 50  # in an epoch, so that a very long record is still validated often


@dataclass(frozen=True)
class Batch:
    """This process's share of a batch; `uses` counts all the shares."""

    symbols: Symbols
    uses: int
    law: InputLaw
    earlier: Symbols | None = None  # the training part, beside the test part


def full_batch(symbols: Symbols, law: InputLaw, burn_in: int) -> Batch:
    if (count := distributed.world()) == 1:
        return Batch(symbols, symbols.uses, law)
    windows = Windows(symbols, -(-len(symbols) // count), burn_in)
    return Batch(windows.share(np.arange(len(windows)), distributed.rank(), count), symbols.uses, law)


class _MiniBatches:
    """Not a DataLoader: Lightning would add a sampler to that, and the windows are shared out already."""

    def __init__(self, data: "RecordDataModule", size: int) -> None:
        self.data, train = data, data._parts.train
        self.windows = Windows(train, max(size // 8, min(size // 2, 4 * data.burn_in)), data.burn_in)
        self.each = max(1, round(len(self.windows) * size / len(train)))

    def __len__(self) -> int:
        return min(MAX_BATCHES, -(-len(self.windows) // self.each))

    def __iter__(self) -> Iterator[Batch]:
        epoch = self.data.trainer.current_epoch if self.data.trainer else 0
        order = np.random.default_rng([self.data.seed, epoch]).permutation(len(self.windows))
        for rows in np.array_split(order[: len(self) * self.each], len(self)):
            share = self.windows.share(np.sort(rows), distributed.rank(), distributed.world())
            yield Batch(share, self.windows.uses(rows), self.data._law)


class RecordDataModule(pl.LightningDataModule):
    """A record's training, validation and test parts, read with `channel`'s labels, cuts and delay.

    A training batch is the whole training part, or about `batch_size` uses in random windows, each led into
    by `burn_in` uses. Under DDP each process takes a share of the windows. The input law is `input_law`, or
    is estimated on the training part.
    """

    def __init__(
        self,
        record: Record,
        channel: Channel,
        *,
        validation: float = 0.1,
        test: float = 0.2,
        input_law: Any = None,
        batch_size: int | None = None,
        burn_in: int = 1000,
        seed: int = 0,
    ) -> None:
        whole = replace(channel._coding, delay=0).encode(record)
        split = Split(record, (validation, test), seed)
        parts = split.parts(whole, channel.delay)
        law = input_law_of(whole, parts, input_law)
        coding = Coding(*channel._coding.alphabets(record), channel.delay)
        self._set(parts, law, coding, split.fingerprint(whole, law.estimated), batch_size, burn_in, seed)

    @classmethod
    def _of(cls, *arguments: Any) -> "RecordDataModule":
        """From parts that are ready: the arguments of `_set`."""
        data = cls.__new__(cls)
        data._set(*arguments)
        return data

    def _set(
        self,
        parts: Parts,
        law: InputLaw,
        coding: Coding,
        fingerprint: dict[str, Any],
        batch_size: int | None,
        burn_in: int,
        seed: int,
    ) -> None:
        super().__init__()
        self._parts, self._law, self._coding, self._fingerprint = parts, law, coding, fingerprint
        self.batch_size = None if batch_size is None else limits.whole("batch_size", batch_size, 2)
        self.burn_in, self.seed = limits.whole("burn_in", burn_in, 0), seed

    def _prepare(self, channel: Channel) -> None:
        """Make a channel ready to be fitted here: it learns how to read the record, and gets its floor."""
        channel._coding, channel._fitted_on = self._coding, self._fingerprint
        channel.source = None if self._law.refusal else self._law.source
        # About one event in the training part: rarer ones can't be told from impossible ones.
        channel.floor.fill_(1 / (self._parts.train.uses + 2))

    def train_dataloader(self) -> Any:
        if self.batch_size is not None and self.batch_size < len(self._parts.train):
            return _MiniBatches(self, self.batch_size)
        return _Once(full_batch(self._parts.train, self._law, self.burn_in))

    def val_dataloader(self) -> Any:
        return _Once(Batch(self._parts.validation, self._parts.validation.uses, self._law))

    def test_dataloader(self) -> Any:
        return _Once(Batch(self._parts.test, self._parts.test.uses, self._law, self._parts.train))


@dataclass
class _Once:
    """A loader of one batch. Lightning would take a list for a list of loaders."""

    batch: Batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Batch]:
        yield self.batch
