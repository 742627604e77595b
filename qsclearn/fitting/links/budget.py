"""How large a trellis may be, and how long it trains. These are formulas, so no result depends on a clock."""

from qsclearn.channels.trellis import TrellisChannel
from qsclearn.channels.trellis.phase import grid_size
from qsclearn.channels.trellis.values import memory_of
from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.fitting.links.survey import Survey, surveys_of

_MOST_EDGES = 4096  # of a trellis that nobody asked for by its size, with its source
_MOST_PHASE_EDGES = 32_768  # the same with a grid of phases, where even one remembered input is worth much
_PHASES = (64, 256)  # a grid is coarsened to the first to make room for memory, and never exceeds the second

# Seconds of one gradient on one core, for each use.
_USE_COST, _TAP_COST, _EDGE_COST, _PHASE_COST = 3e-7, 1e-9, 9e-9, 1e-8
_STAGE_SECONDS = 5.0
_FEWEST_STEPS, _MOST_STEPS = 30, 80  # gradients. The start is close to the optimum, and well conditioned
_MOST_USES = 500_000  # past that, the error of a few hundred parameters is below 0.0005 bit
_USES_PER_PARAMETER = 100  # in a head. With fewer, training loses more than least squares on all uses did
_TOLERANCE = 0.0002  # bits per use that the last 20 gradients must gain in training
_PATIENCE = 2  # epochs without a gain on validation
_SETTLED = 0.0005  # bits per use in the last epoch, below which a stage that ran out counts as converged


def _edges(fitter: Fitter, memory: int) -> int:
    return fitter.data.parts.train.inputs ** (memory + 1) * fitter.data.law.source.states**2


def _needed_phases(survey: Survey) -> int:
    return (
        1 if survey.carrier is None else min(grid_size(survey.carrier.step, survey.carrier.noise), _PHASES[1])
    )


def phases(fitter: Fitter, survey: Survey, memory: int) -> int:
    """The size of the grid of phases beside this memory."""
    room = _MOST_PHASE_EDGES // (_edges(fitter, memory) * survey.state_count) // 8 * 8
    return min(_needed_phases(survey), max(room, _PHASES[0]))


def memories(fitter: Fitter, survey: Survey) -> range:
    """The memories that a search may try: just one, if the size is given."""
    if (size := fitter.settings.size) is not None:
        given = memory_of(fitter.data.parts.train.inputs, size)
        return range(given, given + 1)
    most = _MOST_PHASE_EDGES // (min(_needed_phases(survey), _PHASES[0]) * survey.state_count)
    memory, longest = 0, survey.response if fitter.data.parts.train.inputs > 1 else 0
    if (generator := fitter.data.law.screen.generator) is not None:
        longest = min(longest, generator.span - 1)
    while memory < longest and _edges(fitter, memory + 1) <= min(most, _MOST_EDGES):
        memory += 1
    return range(memory + 1)


def cost(fitter: Fitter, channel: TrellisChannel, objective: str) -> float:
    """About the seconds of one gradient, for each use."""
    shape = channel.shape
    hidden = shape.phases * shape.states
    given = _USE_COST + _TAP_COST * shape.taps * shape.columns * shape.width + _PHASE_COST * hidden
    summed = _EDGE_COST * _edges(fitter, channel.memory) * hidden * max(1, shape.rank / 2)
    return given if objective == "likelihood" else 2 * given + summed


def _affordable_uses(cost: float) -> int:
    return int(_STAGE_SECONDS / (_FEWEST_STEPS * cost))


def is_cheap(fitter: Fitter, channel: TrellisChannel) -> bool:
    """Whether a stage on the bound can afford at least half of the uses that least squares had."""
    seen = len(surveys_of(fitter.data)[0].train.symbols)
    return _affordable_uses(cost(fitter, channel, "lower-bound")) >= seen / 2


def train(fitter: Fitter, fitted: Fitted, channel: TrellisChannel, objective: str) -> None:
    """Train `channel` in place, on as many uses as a stage can afford."""
    data, settings, each = fitter.data, fitter.settings, cost(fitter, channel, objective)
    uses = min(len(data.parts.train), _MOST_USES, _affordable_uses(each))
    if settings.optimizer == "adam" or settings.batch_size is not None:  # the user's choice, on all the data
        fitter.train(fitted, channel, objective, objective)
        return
    if uses < min(len(data.parts.train), _USES_PER_PARAMETER * channel.free_parameters):
        return
    head = data.head(uses)
    head.tolerance = _TOLERANCE
    on_head = Fitter(settings, head, "lbfgs", fitter.runner)
    steps = max(_FEWEST_STEPS, min(int(_STAGE_SECONDS / (uses * each)), _MOST_STEPS))
    # Training on fewer uses than least squares had must prove its worth.
    fewer = uses < len(surveys_of(data)[0].train.symbols)
    kept = on_head.train(
        fitted, channel, objective, objective, only_if_better=fewer, steps=steps, patience=_PATIENCE
    )
    *earlier, (spent, _, last) = fitted.curves.stages[-1][2]
    settled = bool(earlier) and last - max(row[2] for row in earlier) < _SETTLED
    fitted.converged_by[objective] = not kept or settled or spent < min(steps, settings.max_steps)
