"""The choice of a model: every kind that may read the record proposes candidates, and one ranking decides."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from qsclearn.channels import registry
from qsclearn.channels.base import Channel
from qsclearn.channels.parametric import ordinary, own_model
from qsclearn.errors import InputError
from qsclearn.fitting import caveats, equalisers, links, memoryless, parametric, warm
from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.fitting.contest import Contest
from qsclearn.fitting.likeliest import likeliest
from qsclearn.fitting.preparation import Prepared
from qsclearn.fitting.ranking import Ranking
from qsclearn.rates.estimates import Estimate

_SHARE = 0.95  # of the progress bar, for all proposers


@dataclass(frozen=True)
class Choice:
    """The models that a fit reports.

    Attributes:
        prepared: the record as they read it.
        fitter: the one that trained `chosen`.
        chosen: the candidate that is best at the fit's objective.
        described: the one whose likelihood fit is best.
        tried: all candidates, smallest first.
        memoryless: the model with no memory, at its own best delay, which is fair to it. There is none
            beside a metric that came without a likelihood fit.
        equaliser: for analogue outputs, the linear equaliser.
        delays: the validation score of each delay that was tried.
        notes: what a reader needs to follow the choice.
        unfiltered: beside a model that reads continuous inputs as they are, one with no memory that does too.
    """

    prepared: Prepared
    fitter: Fitter
    chosen: Fitted
    described: Fitted
    tried: list[Fitted]
    memoryless: Channel | None
    equaliser: Channel | None
    delays: dict[int, Estimate]
    notes: tuple[str, ...]
    unfiltered: Channel | None = None

    @property
    def is_tuned(self) -> bool:
        """Whether the model for the bound is another than the one that describes the channel."""
        return self.chosen.tuned is not self.described.likelihood


def _proposers(contest: Contest) -> list[Callable[[Contest], list[Fitted]]]:
    """Those for the record as it is, and then any that read its labels as samples.

    Within each group, kinds that need a search go last, since what the others find may spare it.
    """
    families = sorted(contest.settings.families, key=lambda family: bool(family.sizes))
    for_labels = [family for family in families if family.reads_labels and contest.reading(analogue=False)]
    for_samples = [family for family in families if family.reads_samples and contest.reading(analogue=True)]
    return list(dict.fromkeys(map(registry.proposer_of, [*for_labels, *for_samples])))


def _propose(contest: Contest) -> None:
    proposers, progress = _proposers(contest), contest.runner.progress
    for done, propose in enumerate(proposers):
        with progress.part(_SHARE / (len(proposers) - done)):
            contest.tried += propose(contest)


def _by_search(contest: Contest) -> tuple[Fitted, list[str]]:
    _propose(contest)
    if not contest.tried:
        raise InputError(f"No {contest.settings.model} model suits this record and these settings.")
    ranking = Ranking(contest.fitter, contest.tried)
    chosen, simplest = ranking.chosen(), ranking.simplest()
    return chosen, [] if chosen is simplest else [caveats.about_akaike(chosen.tuned, simplest.tuned)]


def _from_start(contest: Contest, start: Channel) -> tuple[Fitted, list[str]]:
    """It has learned from other data too, which Akaike's criterion can't know. So validation decides."""
    own, has_moved = warm.propose(contest, start)
    contest.tried.append(own)
    if warm.wants_rivals(contest, start):
        _propose(contest)
    scores = [fitted.score for fitted in contest.tried]
    chosen = contest.tried[contest.fitter.validation.first_within_noise(scores)]
    return chosen, [caveats.about_start(start, len(contest.tried) > 1, chosen is own, has_moved)]


def _own(contest: Contest, model: Channel) -> tuple[Fitted, list[str]]:
    """The user's model is taken in any case. Free ones are fitted beside it: from its law, and afresh."""
    with contest.runner.progress.part(0.5):
        own, notes = parametric.propose(contest.fitter, model)
    freed, has_moved = warm.propose(contest, ordinary(own.likelihood))
    _propose(contest)
    contest.tried += [freed, own] if has_moved or not contest.tried else [own]
    return own, [*notes, *parametric.notes_on(own.likelihood, contest.nearby)]


def winner(contest: Contest) -> tuple[Fitted, list[str]]:
    """The chosen one of all that are proposed, and the notes on that choice."""
    start = contest.prepared.start
    if start is None:
        chosen, notes = _by_search(contest)
    else:
        chosen, notes = (_from_start if own_model(start) is None else _own)(contest, start)
    if chosen.finish is not None:
        chosen.finish(chosen)
    return chosen, notes


def choose(contest: Contest) -> Choice:
    chosen, notes = winner(contest)
    fitter, analogue = contest.fitter_of(chosen.tuned), chosen.is_analogue
    if contest.prepared.start is None:  # that stage would leave a start behind, whatever it is worth
        fitter.through_layer(chosen)
    smallest_first = Ranking(contest.fitter, contest.tried).smallest_first()
    tried = sorted(smallest_first, key=lambda each: (each.tuned.dimension, each.tuned.free_parameters))
    rivals = [each for each in tried if each.is_analogue == analogue and not own_model(chosen.tuned)]
    described = likeliest(chosen, rivals, contest.fitter_of)

    prepared, compared = contest.reading(analogue), contest.compared or contest.delays
    assert prepared is not None
    if prepared is not contest.prepared:
        notes.append(caveats.about_codes(contest.prepared.coding, prepared.names))
    link = next((each.tuned for each in tried if each.tuned.family.is_register), None)
    if analogue and link is not None and not chosen.tuned.family.is_metric:
        notes += links.about_limits(contest.fitter_of(link), chosen.tuned)
    plain = equaliser = None
    if described.likelihood.is_law:
        plain, equaliser = _beside_samples(contest) if analogue else (_beside_labels(contest), None)
    if chosen.tuned.family.is_metric:  # the short filter's figure would understate a linear equaliser's
        is_linear = not (chosen.tuned.feeds_back or chosen.tuned.window[0] or chosen.tuned.hidden_states())
        equaliser = chosen.tuned if is_linear and equaliser is not None else None
    delays = compared.scores if compared.best == chosen.tuned.delay else {}
    found = Choice(prepared, fitter, chosen, described, tried, plain, equaliser, delays, tuple(notes))
    if plain is None or not chosen.tuned.reads_values:
        return found
    return replace(found, unfiltered=equalisers.unfiltered(contest.fitter_of(plain), chosen.tuned))


def _beside_labels(contest: Contest) -> Channel:
    """The table of frequencies, at the delay that gives it the best bound."""
    prepared, own = contest.prepared, contest.fitter
    others = [] if prepared.law.refusal else [each for each in contest.nearby if each != contest.delays.best]

    def scored(fitter: Fitter) -> tuple[float, Channel]:
        table = memoryless.counted(fitter)
        return fitter.validated_bound(table).value, table

    tables = [scored(own), *(scored(prepared.fitter(contest.runner, delay)) for delay in others)]
    return max(tables, key=lambda row: row[0])[1]


def _beside_samples(contest: Contest) -> tuple[Channel, Channel | None]:
    """The best mixture, and the linear equaliser if the record allows one."""
    waveform = contest.waveform
    mixtures = waveform.mixtures_at(waveform.strongest.best)
    bounded = waveform.record.whole.weights is None and not waveform.record.law.refusal
    return mixtures.plain.tuned, links.linear_equaliser(mixtures.fitter) if bounded else None
