"""How far a filter may read, so that it learns nothing from a PRBS that random inputs would not give."""

import math

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.fitting.candidate import Fitter
from qsclearn.fitting.links.survey import Survey, surveys_of
from qsclearn.records.ghosts.collisions import TOLERANCE, overshoot
from qsclearn.records.ghosts.terms import NEGLIGIBLE


def _lost(survey: Survey, memory: int, lags: range) -> float:
    """About the bits per use that decisions lose behind a filter on these lags, if they are few."""
    moments = survey.moments
    newest, earlier = moments.inputs(range(1)), moments.inputs(range(1, memory + 1))
    error = moments.regress(newest, moments.samples(lags), moments.one, earlier).covariance
    ratio = np.linalg.inv(error) - np.eye(len(error))  # of signal to noise, since the levels have unit power
    first, second = np.triu_indices(len(survey.levels), 1)
    steps = survey.levels[first] - survey.levels[second]
    return math.exp(-(steps @ ratio * steps).sum(1).min() / 8)


class Limits:
    """The windows of a filter beside a register of this memory.

    With a PRBS, the register must predict no input that the filter reads. If the link is nonlinear, the
    filter must also keep clear of the ghosts of its products.
    """

    def __init__(self, survey: Survey, memory: int) -> None:
        self._memory, self._ahead, self._back = memory, survey.reach, survey.reach
        if survey.generator is not None:
            ahead, back = survey.generator.reach(memory, survey.levels)
            self._ahead, self._back = min(ahead, survey.reach), min(back, survey.reach)
        self._collisions = None
        if survey.collisions is not None and survey.collisions.terms.is_nonlinear:
            self._collisions = survey.collisions
            self._lost = _lost(survey, memory, range(-self._ahead, self._back + 1))

    def _allows(self, lead: int, lag: int) -> bool:
        if self._collisions is None:
            return True
        # What a single sample holds, no shorter filter could avoid. The bound warns of it.
        added = self._collisions.power(self._memory, lead, lag) - self._collisions.power(self._memory, 0, 0)
        return overshoot(added, self._lost) <= TOLERANCE

    @property
    def by_ghosts(self) -> bool:
        """Whether a linear link's filter could read farther."""
        return not self._allows(self._ahead, self._back)

    def ahead(self, lag: int) -> int:
        """The most uses that a filter may read ahead, if it reads `lag` back."""
        return max(lead for lead in range(self._ahead + 1) if self._allows(lead, lag))

    def back(self, lead: int) -> int:
        """The most that it may read back, if it reads `lead` ahead."""
        return max(lag for lag in range(self._back + 1) if self._allows(lead, lag))


def keeps_means_linear(survey: Survey, memory: int, lags: range) -> bool:
    """Whether the link is linear, and freer means could only learn the interference that a PRBS predicts."""
    collisions = survey.collisions
    if collisions is None or collisions.terms.has_products:
        return False
    return collisions.power(memory, -lags[0], lags[-1]) > NEGLIGIBLE


def about_limits(fitter: Fitter, chosen: Channel) -> tuple[str, ...]:
    """A note, if ghosts limited the equaliser's filter or the chosen model's."""
    generator, surveys = fitter.data.law.screen.generator, surveys_of(fitter.data)
    limits = (Limits(survey, memory) for survey in surveys for memory in (0, chosen.window[0]))
    if generator is None or not any(each.by_ghosts for each in limits):
        return ()
    return (
        f"The link is nonlinear, or has an echo that looks so. In {generator.name}, a product of inputs "
        "equals a distant input, so the filters were kept too short to read that. Random inputs, or a PRBS "
        "of higher degree, may give a higher bound.",
    )
