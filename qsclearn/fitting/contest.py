"""What every kind of model is given to propose its candidates."""

from functools import cached_property

from qsclearn.channels.base import Channel
from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.fitting.delays import Delays, choose_delay
from qsclearn.fitting.preparation import Prepared
from qsclearn.fitting.waveform import Waveform
from qsclearn.training.runner import Runner


class Contest:
    """The candidates for one record. All are scored on the same outputs, whatever their delays.

    Most kinds need only `fitter`, which is at the record's own delay.

    Attributes:
        nearby: the delays at which input and output correlate, the simplest first.
        tried: the candidates of the kinds that went before.
        compared: the last comparison of delays that a kind went by, if any.
    """

    def __init__(self, prepared: Prepared, runner: Runner, nearby: list[int]) -> None:
        self.prepared, self.settings, self.runner, self.nearby = prepared, prepared.settings, runner, nearby
        self.tried: list[Fitted] = []
        self.compared: Delays | None = None
        self._fitters: dict[tuple[int, bool], Fitter] = {}
        self._rivals: list[int] = []
        given = [] if self.settings.delay is None else [self.settings.delay]
        if prepared.coding.analogue and not self.admit(*given):
            self.nearby, self._rivals = [], given

    def reading(self, analogue: bool) -> Prepared | None:
        """The record with samples or with labels as its outputs, if it can be read so."""
        if analogue == self.prepared.coding.analogue:
            return self.prepared
        return self.prepared.as_samples

    @cached_property
    def waveform(self) -> Waveform:
        """What the kinds that read samples share."""
        record = self.reading(analogue=True)
        assert record is not None
        return Waveform(record, self.runner, self.nearby, lambda delay: self.fitter_at(delay, analogue=True))

    @cached_property
    def delays(self) -> Delays:
        """The record's own delay: the one that was given, or else the best of those nearby."""
        if self.prepared.coding.analogue:
            return self.waveform.delays
        if self.settings.delay is not None:
            return Delays(self.settings.delay, {})
        if len(self.nearby) < 2:
            return Delays(self.nearby[0] if self.nearby else 0, {})
        return choose_delay([self.prepared.fitter(self.runner, each, self.nearby) for each in self.nearby])

    @property
    def fitter(self) -> Fitter:
        return self.fitter_at(self.delays.best, self.prepared.coding.analogue)

    def fitter_at(self, delay: int, analogue: bool) -> Fitter:
        """For the record's own delay, or one that was admitted."""
        if (delay, analogue) not in self._fitters:
            record = self.reading(analogue)
            assert record is not None
            self._fitters[delay, analogue] = record.fitter(self.runner, delay, self._rivals)
        return self._fitters[delay, analogue]

    def fitter_of(self, channel: Channel) -> Fitter:
        return self.fitter_at(channel.delay, channel.metadata.coding.analogue)

    def admit(self, *delays: int) -> bool:
        """Let candidates have these delays, and the nearby ones. False if too little could then be paired."""
        rivals = list(dict.fromkeys([*self._rivals, *delays, *self.nearby]))
        if rivals and not self.prepared.split.allows(self.prepared.whole, rivals):
            return False
        if rivals != self._rivals:
            self._rivals, self._fitters = rivals, {}
            for fitted in self.tried:
                fitted.score = self.fitter_of(fitted.tuned).validation.score(fitted.tuned)
        return True
