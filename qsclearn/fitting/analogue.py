"""The choice of a delay and a model for analogue outputs. The cheap models go first, and may end it."""

from functools import cache

import numpy as np

from qsclearn.channels.densities import Standardiser
from qsclearn.channels.readout import mixtures
from qsclearn.channels.trellis.losses import counted_losses
from qsclearn.fitting import delays, links, readouts
from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.fitting.choice import Choice, bound_on_validation
from qsclearn.fitting.likeliest import likeliest
from qsclearn.fitting.preparation import Prepared, allows_trellis
from qsclearn.fitting.readouts import Readouts
from qsclearn.rates.estimates import Estimate
from qsclearn.records.inputs.tables import spaced
from qsclearn.training.runner import Runner
from qsclearn.training.validation import Validation

_NEAR_THE_ENTROPY = 0.002  # bits per use: no model can gain more than the inputs' entropy leaves
_UNEXPLAINED = 0.01  # of a trellis's lead: more structure in its residuals makes hidden memory worth a search
_UNEXPLAINED_BITS = (0.0005, 0.01)  # per use: from the least that counts, to what counts behind any lead
_KEPT_BY_DECISIONS = 0.5  # hard decisions keep about this much of what the samples gain from a memory
_FEW_INPUTS = 4  # a readout has a handful of blobs; a larger constellation that turns has a real carrier
_CLEAR_LEAD = 0.005  # bits per use by which a trellis with Gaussian residuals must lead to end the choice


def _one_gaussian_each(fitter: Fitter) -> Estimate:
    train = fitter.data.parts.train
    standardiser = Standardiser.of(train)
    channel = mixtures.first(standardiser, mixtures.Data.of(train, standardiser), by_input=True).channel()
    fitter.data.attach(channel)
    return bound_on_validation(fitter, channel.to(fitter.runner.device))


def _gain_to_match(fitter: Fitter, link: Fitted | None, plain: np.ndarray) -> float | None:
    """What a hidden memory must gain on hard decisions to be worth training; None if it can't win at all.

    `plain` is the memoryless model's score, and `link` the best trellis.
    """
    if link is None:
        return 0.0
    validation = fitter.validation
    if fitter.objective == "lower-bound":
        entropy = -validation.mean(validation.source.log_terms(validation.symbols)).value
        if entropy - validation.mean(validation.best([link.score, plain])).value < _NEAR_THE_ENTROPY:
            return None
    lead = validation.mean(link.score - plain).value
    # A hidden state that swaps the blobs can pass for a carrier phase, and leave Gaussian residuals.
    by_phase = link.tuned.dimension > link.tuned.size and link.tuned.inputs <= _FEW_INPUTS
    if by_phase or links.unexplained(fitter, link) > np.clip(_UNEXPLAINED * lead, *_UNEXPLAINED_BITS):
        return lead * _KEPT_BY_DECISIONS
    return None if lead > _CLEAR_LEAD else max(lead, 0) + _UNEXPLAINED_BITS[0]


class _Candidates:
    """The models of one record at any delay. All are scored on the same outputs, whatever their delays."""

    def __init__(self, prepared: Prepared, runner: Runner, rivals: list[int]) -> None:
        self.fitter_at = cache(lambda delay: prepared.fitter(runner, delay, rivals))
        self.readouts_at = cache(lambda delay: Readouts(self.fitter_at(delay)))

    def hidden_delay(self, strongest: int, nearby: list[int]) -> tuple[int, dict[int, Estimate]]:
        """The delay for a hidden memory, by quick fits to hard decisions, and their scores."""
        if len(nearby) < 2:
            return strongest, {}
        mixture = self.readouts_at(strongest).mixtures.for_memory()
        return delays.choose_delay([readouts.on_decisions(self.fitter_at(each), mixture) for each in nearby])


def _strongest(prepared: Prepared, runner: Runner, nearby: list[int]) -> tuple[int, dict[int, Estimate]]:
    """The delay at which one output says most about one input, and every delay's score."""
    if len(nearby) < 2:
        return nearby[0] if nearby else prepared.settings.delay or 0, {}
    table = {each: _one_gaussian_each(prepared.fitter(runner, each, nearby)) for each in nearby}
    return max(table, key=lambda each: table[each].value), dict(sorted(table.items()))


def _link_delay(prepared: Prepared, runner: Runner, strongest: int) -> int:
    """The samples decide, but an input that the losses depend on must not come after the register's."""
    delay = links.choose_delay(lambda each: prepared.fitter(runner, each), strongest)
    if delay >= strongest or not prepared.coding.has_loss:
        return delay
    train = prepared.split.parts(prepared.whole, strongest).train
    return strongest if "arrivals" in counted_losses(spaced(train), 0) else delay


def _simplest(validation: Validation, tried: list[Fitted]) -> Fitted:
    """Within the noise of the best: each kind's smallest model, and of those the fewest parameters."""
    best, smallest = validation.best([fitted.score for fitted in tried]), dict[str, Fitted]()
    for fitted in sorted(tried, key=lambda fitted: fitted.tuned.dimension):
        if not validation.beats(best, fitted.score):
            smallest.setdefault(fitted.tuned.kind, fitted)
    return min(smallest.values(), key=lambda fitted: fitted.tuned.free_parameters)


def choose(prepared: Prepared, runner: Runner, nearby: list[int]) -> Choice:
    """`nearby` lists the delays at which input and output correlate, the simplest first."""
    settings, given = prepared.settings, prepared.settings.delay
    with_trellis = allows_trellis(settings, prepared.coding, prepared.whole.weights is not None)
    strongest, table = _strongest(prepared, runner, nearby)
    by_likelihood = prepared.law.refusal or settings.objective != "lower-bound"
    if given is None and prepared.whole.is_shots and by_likelihood:
        # Shots lose outputs to a delay, and densities of different outputs don't compare: all get one delay.
        given, table = _Candidates(prepared, runner, []).hidden_delay(strongest, nearby)
    delay = link_delay = strongest if given is None else given
    if with_trellis and given is None and nearby:
        link_delay = _link_delay(prepared, runner, strongest)
    if not prepared.split.allows(prepared.whole, [link_delay, *nearby]):
        nearby, strongest, delay = [], link_delay, link_delay
    models = _Candidates(prepared, runner, [link_delay, *nearby])
    link_fitter, plain = models.fitter_at(link_delay), models.readouts_at(delay).plain
    validation, by_table = link_fitter.validation, delay

    models.fitter_at(delay).offer(plain)
    with runner.progress.part(with_trellis / (1 + bool(settings.hidden_families))):
        tried = list(links.fit_links(link_fitter, settings.size)) if with_trellis else []
    link = max(tried, key=lambda fitted: validation.mean(fitted.score).value, default=None)
    largest = max((family.largest for family in settings.hidden_families), default=0)
    if (
        1 < (settings.size or 2) <= largest
        and (gain := _gain_to_match(link_fitter, link, plain.score)) is not None
    ):
        hidden, table = models.hidden_delay(strongest, nearby) if given is None else (given, table)
        with runner.progress.part(0.8):
            tried += models.readouts_at(hidden).with_memory(gain)
        by_table = hidden
    without_memory = (
        models.readouts_at(delay).memoryless() if largest and settings.size in (None, 1) else None
    )
    tried += [without_memory] if without_memory else []

    chosen = _simplest(validation, tried)
    if chosen is without_memory:
        models.readouts_at(delay).train(chosen)
    tried.sort(key=lambda fitted: (fitted.tuned.dimension, fitted.tuned.free_parameters))
    fitter = models.fitter_at(chosen.tuned.delay)
    fitter.through_layer(chosen)
    bounded = prepared.whole.weights is None and not prepared.law.refusal
    equaliser = links.linear_equaliser(models.fitter_at(strongest)) if bounded else None
    shown = table if settings.delay is None and chosen.tuned.delay == by_table else {}
    notes = links.about_limits(link_fitter, chosen.tuned) if with_trellis else ()
    described, memoryless = likeliest(chosen, tried, models.fitter_at), models.readouts_at(strongest).plain
    return Choice(fitter, chosen, described, tried, memoryless.tuned, shown, equaliser, notes)
