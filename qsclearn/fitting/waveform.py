"""What every kind needs to know of analogue outputs: their clouds, and the delay at which they show."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

from qsclearn.channels.densities import Standardiser
from qsclearn.channels.readout import mixtures
from qsclearn.channels.readout.mixtures import Mixture
from qsclearn.fitting.candidate import Fitter
from qsclearn.fitting.delays import Delays, choose_delay
from qsclearn.fitting.memoryless import Mixtures
from qsclearn.fitting.preparation import Prepared
from qsclearn.rates.estimates import Estimate
from qsclearn.records.splitting import Parts
from qsclearn.search.search import SAMPLE
from qsclearn.training.data import PartsDataModule
from qsclearn.training.placing import DECISIONS
from qsclearn.training.runner import Runner


def on_decisions(fitter: Fitter, mixture: Mixture) -> Fitter:
    """A fitter of discrete models for the likeliest outcomes. It has no test part."""
    data = fitter.data
    train, validation = (mixture.decisions(part.head(SAMPLE)) for part in data.parts[:2])
    assert data.metadata.provenance is not None
    decided = PartsDataModule(
        Parts(train, validation, validation.between(0, 0)),
        data.law,
        replace(data.metadata.coding, outputs=mixture.outcomes),
        data.metadata.provenance,
        burn_in=data.burn_in,
        seed=data.seed,
    )
    decided.is_whole = len(validation) == len(data.parts.validation)
    return Fitter(fitter.settings, decided, "lbfgs", fitter.runner, prefix=DECISIONS)


def _one_gaussian_each(fitter: Fitter) -> Estimate:
    train = fitter.data.parts.train
    standardiser = Standardiser.of(train)
    mixture = mixtures.first(standardiser, mixtures.Data.of(train, standardiser), by_input=True)
    return fitter.validated_bound(fitter.attached(mixture.channel()))


class Waveform:
    """A record whose outputs are read as samples. `fitter_at` gives its fitter at a delay."""

    def __init__(
        self, record: Prepared, runner: Runner, nearby: list[int], fitter_at: Callable[[int], Fitter]
    ) -> None:
        self.record, self._runner, self._nearby, self._fitter_at = record, runner, nearby, fitter_at
        self._mixtures_of = cache(Mixtures)

    def mixtures_at(self, delay: int) -> Mixtures:
        return self._mixtures_of(self._fitter_at(delay))

    @cached_property
    def strongest(self) -> Delays:
        """The delay at which one output says most about one input."""
        nearby = self._nearby
        if len(nearby) < 2:
            return Delays(nearby[0] if nearby else self.record.settings.delay or 0, {})
        table = {each: _one_gaussian_each(self.record.fitter(self._runner, each, nearby)) for each in nearby}
        return Delays(max(table, key=lambda each: table[each].value), dict(sorted(table.items())))

    @property
    def has_one_delay(self) -> bool:
        """Whether all models must share it. Shots lose outputs to a delay, so likelihoods don't compare."""
        by_likelihood = self.record.objective != "lower-bound"
        return self.record.settings.delay is not None or (self.record.whole.is_shots and by_likelihood)

    @cached_property
    def for_memory(self) -> Delays:
        """The delay for a hidden memory, by quick fits to hard decisions."""
        if self.record.settings.delay is not None:
            return Delays(self.record.settings.delay, {})
        if len(self._nearby) < 2:
            return self.strongest
        mixture = self.mixtures_at(self.strongest.best).for_memory
        return choose_delay([on_decisions(self._fitter_at(each), mixture) for each in self._nearby])

    @property
    def delays(self) -> Delays:
        """The delay of a model with no memory."""
        return self.for_memory if self.has_one_delay else self.strongest
