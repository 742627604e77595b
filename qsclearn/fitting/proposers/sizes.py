"""Which sizes of classical and quantum memory are fitted.

It is successive halving across models. Each size that may gain gets one round of starts, and only the few
that may win are searched further.
"""

from collections.abc import Callable

from qsclearn.channels.families import CLASSICAL, QUANTUM, Family
from qsclearn.fitting.candidate import MOST_BYTES, MOST_JOINT_STATES, Fitted, Fitter
from qsclearn.fitting.proposers.standings import Standings
from qsclearn.search.search import Effort

_BUDGET = 22.0  # of one search when the size is given, so that two qubits take under half a minute
_CANDIDATE_BUDGET = 10.0  # when about ten sizes are tried
_USES_EACH = 3  # training uses for each parameter, below which a candidate can only overfit
_AMPLE = 30  # the same, at which a model that is far larger than its rivals can still win by a little
_MISSES = 2  # sizes in a row that gain nothing. One is not enough: 3 states add little to 2, where 4 may
_WORTH_WAITING = 0.002  # bits per use by which a size must lead for the slowest one to be tried
_MOST_SLOW_STATES = 9  # where every step solves a convex program
_SEARCHED_AGAIN = 2  # leading models; the others are too far behind to win by a second search
_SMALL = 4  # D, up to which a round of starts costs next to nothing
_WEAK = 0.02  # bits per use. In a memory that gains less, a wrong energy level can leave the residuals clean
_PATIENCE = 3  # rounds without a new optimum

# Given the memoryless fit and the last one, whether a larger size of that family is worth trying.
Promising = Callable[[Fitted, Fitted], bool]


def _affordable(fitter: Fitter, family: Family, size: int, uses_each: int = _USES_EACH) -> bool:
    """Whether a size may be a candidate: it must have data for its parameters, and run in fair time."""
    data, dimension = fitter.data, family.dimension(size)
    sizes = data.metadata.coding.sizes
    slow = fitter.settings.always_projects or fitter.optimizer == "projected-gradient"
    return (
        size <= data.law.largest_size(family)
        and family.parameters(*sizes, size) * uses_each <= data.parts.train.uses
        and family.training_bytes(*sizes, size) <= MOST_BYTES
        and (fitter.objective == "likelihood" or dimension * data.law.source.states <= MOST_JOINT_STATES)
        and not (slow and dimension > _MOST_SLOW_STATES)
    )


def affords_memory(fitter: Fitter) -> bool:
    return any(_affordable(fitter, family, family.sizes[1]) for family in fitter.settings.hidden_families)


def _in_turn(fitter: Fitter) -> list[tuple[Family, int]]:
    """All sizes but each family's first and last. Large classical ones wait: a quantum fit may spare them."""

    def place(pair: tuple[Family, int]) -> tuple[bool, int, int]:
        family, size = pair
        return family is CLASSICAL and size > _SMALL, family.dimension(size), size

    pairs = [(family, size) for family in fitter.settings.hidden_families for size in family.sizes[1:-1]]
    return sorted((pair for pair in pairs if _affordable(fitter, *pair)), key=place)


def _may_gain(standings: Standings, family: Family, size: int) -> bool:
    """Whether this size could beat the models that were tried.

    Clean residuals alone don't rule that out: a larger quantum memory can hide from every test of them.
    """
    is_cheap = size == 2 or family.dimension(size) < _SMALL
    if is_cheap:
        return True
    front, misses = standings.front(), standings.misses(family)
    has_stalled, is_quantum = misses >= _MISSES, family is not CLASSICAL
    if standings.is_lacking(front):
        # A weak quantum memory may show in no size below its own, if there are data enough for that size.
        return not has_stalled or (is_quantum and _affordable(standings.fitter, family, size, _AMPLE))
    two_states_do = front.tuned.dimension <= 2 and standings.is_clean(front)
    if has_stalled or two_states_do or standings.is_one_qubit():
        return False
    other_kind_leads = front.tuned.family is not family
    if other_kind_leads and standings.is_complete(front):
        return False
    if is_quantum:
        return True
    smaller_quantum_leads = other_kind_leads and front.tuned.dimension < size
    missed_a_doubling = misses > 0 and size > _SMALL  # so one miss says enough
    return not (smaller_quantum_leads or missed_a_doubling)


def _first_rounds(fitter: Fitter, standings: Standings, promising: Promising | None) -> None:
    waiting, memoryless = _in_turn(fitter), standings.tried[0]
    while waiting:
        family, size = waiting.pop(0)
        if not _may_gain(standings, family, size):
            continue
        smaller = standings.of(family)[-1:]
        with fitter.runner.progress.part(0.3, family.describe(size)):
            fitted = fitter.fit(family, size, smaller[0] if smaller else None, _CANDIDATE_BUDGET, brief=True)
        standings.add(fitted)
        if promising is not None and not promising(memoryless, fitted):
            waiting = [pair for pair in waiting if pair[0] is not family]


def _further_effort(standings: Standings, fitted: Fitted) -> Effort | None:
    """For the rest of a model's search; None unless a better optimum is likely, and could matter."""
    front = standings.front()
    lacking, is_quantum = standings.is_lacking(front), fitted.tuned.family is QUANTUM
    has_few_optima = fitted.tuned.size <= (1 if lacking else 2)
    # Where the front model lacks something, one that is further behind may still find it.
    if has_few_optima or standings.is_behind(fitted, errors=2 if lacking else 1):
        return None
    large, complete = front.tuned.dimension > _SMALL, standings.is_complete(front)
    is_weak_memory = is_quantum and standings.lead(front, 1) < _WEAK and (lacking or large)
    if is_weak_memory:  # the likelihood is flat between the right frequencies, so only the budget ends it
        return Effort(fitted.budget, None, None, keep_ties=True)
    is_settled = complete and (fitted is not front or standings.lead(front, _SMALL) > _WEAK / 2)
    if is_settled or standings.is_one_qubit():
        return None
    outgrows_all = large and not complete  # the channel is larger than every model, and each has many optima
    if not (outgrows_all or lacking or is_quantum or fitted is front):
        return None
    patience = _PATIENCE if outgrows_all else 2 if lacking else 1
    return Effort(fitted.budget, patience, standings.explains_all, keep_ties=not lacking)


def _search_further(fitter: Fitter, standings: Standings, fitted: Fitted) -> None:
    effort = _further_effort(standings, fitted)
    if effort is not None:
        with fitter.runner.progress.part(0.6):
            standings.replace(fitted, fitter.search_further(fitted, effort))


def _further_rounds(fitter: Fitter, standings: Standings) -> None:
    """For the largest quantum memory, which has the most optima, and then for whichever one is in front."""
    largest = standings.of(QUANTUM)[-1:]
    for fitted in largest:
        _search_further(fitter, standings, fitted)
    front = standings.front()
    if front.name not in [fitted.name for fitted in largest]:
        _search_further(fitter, standings, front)


def _largest_size(fitter: Fitter, standings: Standings) -> None:
    """A family's largest size is slow. The one before it must lead all models, and its own kind clearly."""
    leader, *others = standings.best_first()
    family, validation = leader.tuned.family, fitter.validation
    before, last = family.sizes[-2:]
    if leader.tuned.size != before or not _affordable(fitter, family, last) or standings.is_complete(leader):
        return
    second = next(each.score for each in others if each.tuned.family is family or each.tuned.size == 1)
    if (
        validation.beats(leader.score, second)
        and validation.mean(leader.score - second).value > _WORTH_WAITING
    ):
        fitted = fitter.fit(family, last, leader, _CANDIDATE_BUDGET / 2, brief=True)
        standings.add(fitted)
        _search_further(fitter, standings, fitted)


def candidates(fitter: Fitter, promising: Promising | None = None) -> Standings:
    """The models with a hidden memory that are worth fitting."""
    (first, *others), size = fitter.settings.hidden_families, fitter.settings.size
    standings, part = Standings(fitter), fitter.runner.progress.part
    if size is None:
        with part(0.02):
            standings.add(fitter.fit(first, 1, None, _CANDIDATE_BUDGET))
        with part(0.7):
            _first_rounds(fitter, standings, promising)
        _further_rounds(fitter, standings)
    else:
        families = [first, *(family for family in others if 1 < size <= max(family.sizes))]
        for index, family in enumerate(families):
            with part(0.9 / (len(families) - index)):
                standings.add(fitter.fit(family, size, None, _BUDGET))
    for fitted in reversed(standings.best_first()[:_SEARCHED_AGAIN]):
        standings.replace(fitted, fitter.search_again(fitted))
    if size is None:
        _largest_size(fitter, standings)
    return standings
