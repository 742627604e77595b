"""The model with no memory, which every fit reports beside its own."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from qsclearn.channels.base import Channel
from qsclearn.channels.densities import Standardiser
from qsclearn.channels.families import CLASSICAL
from qsclearn.channels.readout import mixtures
from qsclearn.channels.readout.mixtures import Mixture
from qsclearn.channels.starts.spectrum import memoryless_law
from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.training import distributed

_COUNTED_USES = 4_000_000  # for the memoryless law; more would not change its fourth digit
_SHARED_COUNTS = (2, 3, 4, 6, 8, 12, 16)  # of outcomes, where the inputs don't tell them apart
_FEW_INPUTS = 4  # with more, one Gaussian for each input is a far better start than splitting one for all
_MOST_EACH = 8  # Gaussians for each input
_MOST_OUTCOMES = (32, 256)  # between these, two for each input: every figure of the model visits them all
_USES_EACH = 10  # training uses for each parameter of the Gaussians
_WORTH_AN_OUTCOME = 0.002  # bits per use in the likelihood; a quarter of that in the bound
_MOST_HIDDEN = 8  # outcomes of a model with memory, or the number of inputs: the search slows with each
_ENOUGH = 0.03  # bits per use of likelihood that its outcomes may lack. It can split them after the search


def counted(fitter: Fitter) -> Channel:
    """For discrete outputs: the table of their frequencies."""
    channel = fitter.channel(CLASSICAL, 1)
    law = torch.from_numpy(memoryless_law(fitter.data.parts.train.head(_COUNTED_USES)))
    channel.assign_memoryless(law)
    return channel


class Mixtures:
    """For analogue outputs: Gaussian mixtures with more and more outcomes, while validation gains."""

    def __init__(self, fitter: Fitter) -> None:
        self.fitter, train = fitter, fitter.data.parts.train
        standardiser = Standardiser.of(train)
        self.data = mixtures.Data.of(train, standardiser)
        self._tried: list[tuple[Mixture, float, float]] = []
        if (inputs := train.inputs) > 1:
            doubled = [inputs << power for power in range(1, _MOST_EACH.bit_length())]
            each = mixtures.first(standardiser, self.data, by_input=True)
            self._record(each.with_one_covariance())
            self._grow(each, doubled, patience=1)
        if inputs <= _FEW_INPUTS:
            self._grow(mixtures.first(standardiser, self.data, by_input=False), _SHARED_COUNTS, patience=2)
        self._tried.sort(key=lambda row: (len(row[0]), -row[1]))

    @cached_property
    def plain(self) -> Fitted:
        """The best mixture as EM left it, which is near enough to its optimum to be compared with others."""
        channel = self.fitter.attached(self.best().channel())
        return Fitted("memoryless", channel, channel, self.fitter.validation.score(channel))

    def offer(self) -> None:
        """So that a fit that is stopped early has a model."""
        self.fitter.offer(self.plain)

    def _record(self, mixture: Mixture) -> tuple[float, float]:
        """Its log-likelihood and its objective on validation."""
        mixture = distributed.agreed(mixture)
        channel, validation = self.fitter.attached(mixture.channel()), self.fitter.validation
        scores = self.fitter.data.validation_of("likelihood").score(channel), validation.score(channel)
        likelihood, objective = (validation.mean(score).value for score in scores)
        self._tried.append((mixture, likelihood, objective))
        return likelihood, objective

    def _grow(self, mixture: Mixture, counts: Sequence[int], patience: int) -> None:
        best, misses, columns = self._record(mixture), 0, self.data.z.shape[1]
        most = int(np.clip(2 * self.data.inputs, *_MOST_OUTCOMES))
        most = min(most, len(self.data.z) // (_USES_EACH * columns * (columns + 3) // 2))
        for count in counts:
            if misses == patience or count > max(most, 2):
                break
            mixture = mixtures.split(mixture, self.data, count)[0]
            found = self._record(mixture)
            gained = found[0] > best[0] + _WORTH_AN_OUTCOME or found[1] > best[1] + _WORTH_AN_OUTCOME / 4
            best, misses = (max(best[0], found[0]), max(best[1], found[1])), 0 if gained else misses + 1

    def best(self) -> Mixture:
        """The fewest outcomes that no other mixture clearly beats, in the likelihood or the objective."""
        objective = max(row[2] for row in self._tried)
        close = [row for row in self._tried if row[2] >= objective - _WORTH_AN_OUTCOME / 4]
        likelihood = max(row[1] for row in close)
        return next(row[0] for row in close if row[1] >= likelihood - _WORTH_AN_OUTCOME)

    @cached_property
    def for_memory(self) -> Mixture:
        """The fewest outcomes that describe the samples fairly well; memory needs at least two."""
        most = max(_MOST_HIDDEN, self.data.inputs)
        allowed = [row for row in self._tried if 2 <= len(row[0]) <= most]
        likelihood = max(row[1] for row in allowed)
        return next(row[0] for row in allowed if row[1] >= likelihood - _ENOUGH).in_order_of_inputs()
