"""Choosing the kind of memory and its size, on the validation part."""

from collections.abc import Callable

from qsclearn.channels.families import Family
from qsclearn.fitting.candidate import Fitted, Fitter

MOST_BYTES = 1 << 28  # for training a model that nobody asked for by its size
_BUDGET = 22.0  # of one search when the size is given, so that two qubits take under half a minute
_CANDIDATE_BUDGET = 10.0  # when about ten sizes are tried
_USES_EACH = 3  # training uses for each parameter, below which a candidate can only overfit
_MISSES = 2  # sizes in a row that gain nothing. One is not enough: 3 states add little to 2, where 4 may
_WORTH_WAITING = 0.002  # bits per use by which a size must lead for the slowest one to be tried
MOST_JOINT_STATES = 64  # of a candidate with its source, which the bound's second term must track
_MOST_SLOW_STATES = 9  # where every step solves a convex program
_SEARCHED_AGAIN = 2  # leading models; the others are too far behind to win by a second search

# Given the memoryless fit and the last one, whether a larger size of that family is worth trying.
Promising = Callable[[Fitted, Fitted], bool]


def _affordable(fitter: Fitter, family: Family, size: int) -> bool:
    """Whether a size may be a candidate: it must have data for its parameters, and run in fair time."""
    data, dimension = fitter.data, family.dimension(size)
    sizes = data.metadata.coding.sizes
    slow = fitter.settings.always_projects or fitter.optimizer == "projected-gradient"
    return (
        size <= data.law.largest_size(family)
        and family.parameters(*sizes, size) * _USES_EACH <= data.parts.train.uses
        and family.training_bytes(*sizes, size) <= MOST_BYTES
        and (fitter.objective == "likelihood" or dimension * data.law.source.states <= MOST_JOINT_STATES)
        and not (slow and dimension > _MOST_SLOW_STATES)
    )


def affords_memory(fitter: Fitter) -> bool:
    return any(_affordable(fitter, family, family.sizes[1]) for family in fitter.settings.hidden_families)


def _larger_sizes(
    fitter: Fitter, family: Family, memoryless: Fitted, promising: Promising | None
) -> list[Fitted]:
    """The family's sizes in turn, but for the largest, until they stop gaining."""
    tried, best, misses = list[Fitted](), memoryless.score, 0
    for size in family.sizes[1:-1]:
        if misses == _MISSES or not _affordable(fitter, family, size):
            break
        tried.append(fitter.fit(family, size, tried[-1] if tried else None, _CANDIDATE_BUDGET))
        if promising is not None and not promising(memoryless, tried[-1]):
            break
        score = tried[-1].score
        best, misses = (score, 0) if fitter.validation.beats(score, best) else (best, misses + 1)
    return tried


def _worst_first(fitter: Fitter, tried: list[Fitted]) -> list[Fitted]:
    return sorted(tried, key=lambda fitted: fitter.validation.mean(fitted.score).value)


def _largest_size(fitter: Fitter, tried: list[Fitted]) -> list[Fitted]:
    """A family's largest size is slow, so it is tried only if the one before it clearly leads all models."""
    *others, leader = _worst_first(fitter, tried)
    family, validation = leader.tuned.family, fitter.validation
    before, last = family.sizes[-2:]
    if leader.tuned.size != before or not _affordable(fitter, family, last):
        return []
    second = others[-1].score
    clear = (
        validation.beats(leader.score, second)
        and validation.mean(leader.score - second).value > _WORTH_WAITING
    )
    return [fitter.fit(family, last, leader, _CANDIDATE_BUDGET / 2)] if clear else []


def candidates(fitter: Fitter, promising: Promising | None = None) -> list[Fitted]:
    """The models with a hidden memory that are worth fitting, smallest first."""
    (first, *others), size = fitter.settings.hidden_families, fitter.settings.size
    if size is None:
        tried = [fitter.fit(first, 1, None, _CANDIDATE_BUDGET)]
        for family in first, *others:
            tried += _larger_sizes(fitter, family, tried[0], promising)
    else:
        fitting = [family for family in others if 1 < size <= max(family.sizes)]
        tried = [fitter.fit(family, size, None, _BUDGET) for family in (first, *fitting)]
    for fitted in _worst_first(fitter, tried)[-_SEARCHED_AGAIN:]:
        fitter.search_again(fitted)
    tried += _largest_size(fitter, tried) if size is None else []
    return sorted(tried, key=lambda fitted: fitted.tuned.dimension)


def choose_model(fitter: Fitter) -> tuple[Fitted, list[Fitted]]:
    """The smallest model within the noise of the best, and all that were tried, smallest first."""
    tried = candidates(fitter)
    chosen = tried[fitter.validation.first_within_noise([fitted.score for fitted in tried])]
    fitter.through_layer(chosen)
    return chosen, tried
