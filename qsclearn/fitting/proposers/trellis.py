"""The proposer of trellises, for a waveform or for the codes of a converter."""

from functools import partial

from qsclearn.channels.trellis.losses import counted_losses
from qsclearn.fitting import links
from qsclearn.fitting.candidate import Fitted
from qsclearn.fitting.contest import Contest
from qsclearn.fitting.links.states import FEW_CODES
from qsclearn.fitting.reading import allows_trellis
from qsclearn.records.inputs.tables import spaced


def propose(contest: Contest) -> list[Fitted]:
    prepared, waveform = contest.prepared, contest.waveform
    if not prepared.coding.analogue and not _may_gain_on_labels(contest):
        return []
    if not allows_trellis(contest.settings, waveform.record.coding, prepared.whole.weights is not None):
        return []
    delay = next(filter(contest.admit, (_delay(contest), waveform.delays.best)), None)
    if delay is None:
        return []
    if prepared.coding.analogue:
        waveform.mixtures_at(waveform.delays.best).offer()
    return links.fit_links(contest.fitter_at(delay, analogue=True), contest.settings.size)


def _may_gain_on_labels(contest: Contest) -> bool:
    """Only the bounds of the two readings compare, since neither depends on the units of the outputs."""
    interferes, has_many_codes = len(contest.nearby) > 1, contest.prepared.whole.outputs > FEW_CODES
    correlates = bool(contest.nearby)
    return contest.prepared.objective == "lower-bound" and correlates and (interferes or has_many_codes)


def _delay(contest: Contest) -> int:
    """The samples decide, but an input that the losses depend on must not come after the register's."""
    record, rough = contest.waveform.record, contest.waveform.delays.best
    if contest.waveform.has_one_delay or not contest.nearby:
        return rough
    # The contest's own fitter keeps its survey for later. But rival delays would cut the ends off each shot.
    is_shared = contest.prepared.coding.analogue and not record.whole.is_shots
    shared, fresh = partial(contest.fitter_at, analogue=True), partial(record.fitter, contest.runner)
    delay = links.choose_delay(shared if is_shared else fresh, rough)
    if delay >= rough or not record.coding.has_loss:
        return delay
    train = record.split.parts(record.whole, rough).train
    return rough if "arrivals" in counted_losses(spaced(train), 0) else delay
