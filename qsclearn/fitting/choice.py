"""What the choice of a delay and a model comes to, and that choice for a record with discrete outputs."""

from dataclasses import dataclass, field
from itertools import chain

from qsclearn.channels.base import Channel
from qsclearn.fitting import caveats, delays, memoryless, selection
from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.fitting.likeliest import likeliest
from qsclearn.fitting.preparation import Prepared
from qsclearn.rates.estimates import Estimate
from qsclearn.training.runner import Runner


@dataclass(frozen=True)
class Choice:
    """The models that a fit reports.

    Attributes:
        fitter: the one that trained `chosen`.
        chosen: the candidate that is best at the fit's objective.
        described: the one whose likelihood fit is best.
        tried: all candidates, smallest first.
        memoryless: the model with no memory, at its own best delay, which is fair to it.
        delays: the validation score of each delay that was tried.
        equaliser: for analogue outputs, the linear equaliser.
        notes: what a reader needs to follow the choice.
    """

    fitter: Fitter
    chosen: Fitted
    described: Fitted
    tried: list[Fitted]
    memoryless: Channel
    delays: dict[int, Estimate] = field(default_factory=dict)
    equaliser: Channel | None = None
    notes: tuple[str, ...] = ()

    @property
    def is_tuned(self) -> bool:
        """Whether the model for the bound is another than the one that describes the channel."""
        return self.chosen.tuned is not self.described.likelihood


def bound_on_validation(fitter: Fitter, channel: Channel) -> Estimate:
    validation = fitter.data.validation_of("lower-bound")
    return validation.mean(validation.score(channel))


def choose(prepared: Prepared, runner: Runner, nearby: list[int]) -> Choice:
    """`nearby` lists the delays at which input and output correlate, the simplest first."""
    table: dict[int, Estimate] = {}
    if (delay := prepared.settings.delay) is None:
        delay = nearby[0] if nearby else 0
        if len(nearby) > 1:
            delay, table = delays.choose_delay([prepared.fitter(runner, each, nearby) for each in nearby])
    fitter = prepared.fitter(runner, delay)
    with runner.progress.part(0.95):
        ranking = selection.candidates(fitter)
    chosen, smallest = ranking.chosen(), ranking.within_noise()[0]
    notes = () if chosen is smallest else (caveats.about_akaike(chosen.tuned, smallest.tuned),)
    fitter.through_layer(chosen)
    others = (prepared.fitter(runner, each) for each in nearby if each != delay and not prepared.law.refusal)
    plain = max(
        chain([fitter], others), key=lambda each: bound_on_validation(each, memoryless.counted(each)).value
    )
    tried = ranking.smallest_first()
    described = likeliest(chosen, tried, lambda _: fitter)
    return Choice(fitter, chosen, described, tried, memoryless.counted(plain), table, notes=notes)
