"""Models with memory behind a readout: searched on hard decisions, then trained on the samples."""

import numpy as np

from qsclearn.channels.discrete import DiscreteChannel
from qsclearn.channels.readout import ReadoutChannel, mixtures
from qsclearn.channels.readout.mixtures import Mixture
from qsclearn.fitting.candidate import Fitted
from qsclearn.fitting.memoryless import Mixtures
from qsclearn.fitting.proposers import sizes
from qsclearn.fitting.waveform import on_decisions

_PATIENCE = 2  # epochs without a gain on validation: these stages begin near their optimum
_MOST_OUTCOMES = 16
_USES_EACH = 10  # training uses for each parameter, for a model's outcomes to be split
_WORTH_SPLITTING = 0.001  # bits per use that the last split must have gained, for another to be tried
_SPLIT_BUDGET = 2.0  # of training a split model, in the units of `channel.cost`
_SPLIT_STEPS = (20, 100)


class Readouts:
    """The candidates with a readout, at one delay."""

    def __init__(self, mixtures: Mixtures) -> None:
        self.fitter, self.mixtures = mixtures.fitter, mixtures

    def _behind_readout(self, hidden: DiscreteChannel, mixture: Mixture) -> ReadoutChannel:
        return self.fitter.attached(ReadoutChannel(hidden.copy(), mixture.gaussians()))

    def memoryless(self) -> Fitted:
        """The best mixture, as the first kind that the settings allow. It is trained only if it wins."""
        mixture, family = self.mixtures.best(), self.fitter.settings.hidden_families[0]
        hidden = self.fitter.channel(family, 1, outputs=mixture.outcomes)
        hidden.assign_memoryless(mixture.hidden_law)
        channel = self._behind_readout(hidden, mixture)
        score = self.fitter.validation.score(channel)
        return Fitted(f"{family.name}-1", channel, channel, score, finish=self.train)

    def train(self, fitted: Fitted) -> None:
        """The hidden channel and the Gaussians together: on the likelihood, then on the objective."""
        self.fitter.train(fitted, fitted.likelihood, "likelihood", "likelihood", patience=_PATIENCE)
        patience = _PATIENCE if fitted.likelihood.size > 1 else 1  # a mixture has little to gain
        self.fitter.tune(fitted, patience)
        self.fitter.offer(fitted)

    def _from_decisions(self, found: Fitted) -> Fitted:
        """A fit to the decisions, put behind the readout and trained."""
        channel = self._behind_readout(found.likelihood, self.mixtures.for_memory)
        fitted = Fitted(f"{channel.kind}-{channel.size}", channel, channel)
        self.train(fitted)
        fitted.curves.searches.update(found.curves.searches)
        if found.tuned is not found.likelihood:  # the objective has an optimum of its own
            rival, objective = (
                self._behind_readout(found.tuned, self.mixtures.for_memory),
                self.fitter.objective,
            )
            self.fitter.train(fitted, rival, objective, f"{objective}-2", patience=_PATIENCE)
            self._offer(fitted, rival)
        return fitted

    def _offer(self, fitted: Fitted, rival: ReadoutChannel) -> None:
        score = self.fitter.validation.score(rival)
        if self.fitter.validation.beats(score, fitted.score):
            fitted.tuned, fitted.score = rival, score

    def _split(self, fitted: Fitted, channel: ReadoutChannel, objective: str) -> ReadoutChannel:
        """`channel` with its outcomes split in two, for as long as the objective gains on validation."""
        uses, validation = self.fitter.data.parts.train.uses, self.fitter.data.validation_of(objective)
        gain, score = np.inf, validation.score(channel)
        while gain > _WORTH_SPLITTING and 2 * channel.outcomes <= _MOST_OUTCOMES:
            count = 2 * channel.outcomes
            if 2 * channel.free_parameters * _USES_EACH > uses or channel.hidden.has_fixed_alphabets:
                break
            mixture = mixtures.around(channel.gaussians, self.mixtures.data, channel.floor)
            finer, origins = mixtures.split(mixture, self.mixtures.data, count, iterate=False)
            rival = channel.with_outcomes(origins, finer.gaussians())
            steps = int(np.clip(_SPLIT_BUDGET / rival.cost(uses), *_SPLIT_STEPS))
            self.fitter.train(
                fitted, rival, objective, f"{objective}-{count}-outcomes", steps=steps, patience=_PATIENCE
            )
            its = validation.score(rival)
            if not validation.beats(its, score):
                break
            channel, score, gain = rival, its, validation.mean(its - score).value
        return channel

    def _with_more_outcomes(self, fitted: Fitted) -> None:
        was_tuned, validation = fitted.tuned is not fitted.likelihood, self.fitter.validation
        fitted.likelihood = self._split(fitted, fitted.likelihood, "likelihood")
        if was_tuned:
            self._offer(fitted, self._split(fitted, fitted.tuned, self.fitter.objective))
            self._offer(fitted, fitted.likelihood)
            return
        score = validation.score(fitted.likelihood)
        if not validation.beats(fitted.score, score):
            fitted.tuned, fitted.score = fitted.likelihood, score

    def with_memory(self, gain: float) -> list[Fitted]:
        """Candidates of the given size, or of those that gain this much over no memory, on hard decisions."""
        decided = on_decisions(self.fitter, self.mixtures.for_memory)
        validation, any_size = decided.validation, self.fitter.settings.size is None
        if any_size and not sizes.affords_memory(decided):
            return []

        def promising(plain: Fitted, found: Fitted) -> bool:
            gained = validation.mean(found.score - plain.score).value
            return gained >= gain and validation.beats(found.score, plain.score)

        with self.fitter.runner.progress.part(0.5):
            tried = sizes.candidates(decided, promising).smallest_first()
        scores = [found.score for found in tried]
        # The samples tell models apart better than decisions do, so the best one gets its chance too.
        best = max(range(len(tried)), key=lambda index: validation.mean(scores[index]).value)
        kept = [tried[index] for index in dict.fromkeys((validation.first_within_noise(scores), best))]
        fits = [self._from_decisions(found) for found in kept if not any_size or promising(tried[0], found)]
        if fits:
            self._with_more_outcomes(fits[self.fitter.validation.first_within_noise([f.score for f in fits])])
        return fits
