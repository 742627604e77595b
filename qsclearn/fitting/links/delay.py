"""The delay of a link."""

from collections.abc import Callable

from qsclearn.fitting.candidate import Fitter
from qsclearn.fitting.links import budget
from qsclearn.fitting.links.filters import best_order
from qsclearn.fitting.links.limits import Limits
from qsclearn.fitting.links.survey import surveys_of
from qsclearn.training import distributed

_LONGEST_ORDER = 8  # of the autoregression here: a longer one hardly moves the best delay
_NEAR = 8  # uses. Shots with a peak this near to 0 are surveyed unshifted, since a shift loses their ends
_CHANCE_BITS = 2.0  # in the whole validation part, which a delay must gain on one nearer to the peak


def choose_delay(fitter_at: Callable[[int], Fitter], rough: int) -> int:
    """The delay at which a causal model validates best. A metric's filter absorbs what is left.

    It pairs y[t] with the latest input that shows in it, as far as the trellis can remember the rest.

    Args:
        fitter_at: gives the fitter at a delay.
        rough: the delay at which inputs and outputs correlate most.
    """
    fitter = fitter_at(rough)
    if fitter.data.parts.train.is_shots and 0 < abs(rough) <= _NEAR:
        fitter = fitter_at(0)
    base, survey = fitter.data.metadata.coding.delay, surveys_of(fitter.data)[-1]
    memories = budget.memories(fitter, survey)
    shortest = min(int(part.lengths.max()) for part in fitter.data.parts)
    reach = min(survey.response, memories[-1] + 2 + abs(rough - base), shortest // 2)
    orders = range(min(survey.reach, _LONGEST_ORDER) + 1)
    steps, last = list(range(-reach, reach + 1)), reach + memories[-1]
    if survey.collisions is not None and survey.collisions.terms.is_nonlinear:
        # Least squares would take the ghosts beyond the link's terms for its response.
        extent = survey.collisions.terms.extent
        steps = [step for step in steps if -step in extent or base + step == rough]
        last, orders = extent[-1], orders[: Limits(survey, 0).back(0) + 1]
    moments = survey.moments_of(orders, range(-reach, reach + memories.stop))

    def cost(step: int) -> float:
        within = [memory for memory in memories if memory - step <= last]
        return best_order(moments, within or memories[:1], step).cost

    costs = {base + step: cost(step) for step in steps}
    enough = min(costs.values()) + _CHANCE_BITS / survey.validation.symbols.uses
    tied = [delay for delay, cost in costs.items() if cost <= enough]
    return distributed.agreed(min(tied, key=lambda delay: abs(delay - rough)))
