"""What the steps of one fit share."""

import zlib
from dataclasses import dataclass

import numpy as np
import torch

from qsclearn.channels.base import Channel
from qsclearn.fitting.runfolder import Journal
from qsclearn.fitting.settings import Settings
from qsclearn.rates.estimates import Estimate, estimate
from qsclearn.rates.terms import terms
from qsclearn.training import distributed
from qsclearn.training.data import RecordDataModule
from qsclearn.training.module import KINDS
from qsclearn.training.monitor import Monitor


@dataclass(frozen=True)
class Job:
    settings: Settings
    objective: str
    optimizer: str
    data: RecordDataModule
    device: torch.device
    journal: Journal
    monitor: Monitor

    @property
    def tolerance(self) -> float:
        """A gain per use that is not worth more steps: a fifth of a bit in the whole training part."""
        return float(np.clip(0.2 / self.data._parts.train.uses, 1e-7, 1e-4))

    def rng(self, name: str) -> np.random.Generator:
        """Each step has its own stream, so skipping finished steps changes nothing."""
        return np.random.default_rng([self.settings.seed, zlib.crc32(name.encode())])

    def channel(self, kind: str, size: int) -> Channel:
        options = {}
        if kind == "quantum":
            layer = self.settings.constraint == "cvxpylayers"
            rank = self.settings.rank and min(self.settings.rank, size * size)
            options = {"rank": rank, "constraint": "cvxpylayers" if layer else "normalize"}
        channel = KINDS[kind](*self.data._coding.sizes, size, seed=self.settings.seed, **options)
        self.data._prepare(channel)
        return channel.to(self.device)

    def validate(self, channel: Channel, objective: str | None = None) -> np.ndarray:
        """The objective's per-use terms on the validation part."""
        with torch.no_grad():
            found = terms(
                channel._transfer(),
                self.data._parts.validation,
                objective or self.objective,
                self.data._law.source,
            )
        return distributed.agreed(found)

    def summary(self, per_use: np.ndarray) -> Estimate:
        return estimate(per_use, self.data._parts.validation)

    def best(self, scores: list[np.ndarray]) -> np.ndarray:
        return max(scores, key=lambda per_use: self.summary(per_use).value)

    def beats(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Whether `first` validates better than `second`, beyond the noise.

        The margin is one standard error of the paired difference, and two bits in all for having a choice.
        """
        gain = self.summary(first - second)
        return gain.value > gain.stderr + 2 / self.data._parts.validation.uses
