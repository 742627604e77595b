"""The search for a scheme: the states and measurement first, then sources of rising order."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from qsclearn.channels.physical import MemoryChannel
from qsclearn.signalling import exact, starts
from qsclearn.signalling.contexts import too_high
from qsclearn.signalling.exact import BlockModule
from qsclearn.signalling.problem import Problem, Scheme, is_memoryless, least_gain, microseconds
from qsclearn.signalling.simulated import SimulationModule, Simulator
from qsclearn.signalling.stages import Stages
from qsclearn.signalling.upper.growth import UpperBound

_STARTS = 16  # of a qubit's states and measurement
_START_WORDS = 1 << 12  # for those; only the best goes on to longer blocks
_SHAKES = 0.02, 0.5, 0.9  # of a source's starts
_FEW_STATES = 16  # of source and channel together; beyond them, a source has one start
_PATIENCE = 2  # orders in a row that don't pay: on some channels only every second one does
_SLOWEST = 40.0, 4.0  # microseconds for a simulated use, at order 1 and at higher ones
_SHORT_BLOCKS = (
    "The memory outlasts the blocks on which the states and the measurement were optimised, so others may do "
    "better."
)


class Order(NamedTuple):
    """A source that was tried. Its `score` is the optimiser's own figure in bits per use, and is no bound."""

    order: int
    score: float
    method: str  # "blocks" or "simulation"


@dataclass(frozen=True)
class Found:
    """The best scheme, and the upper bound for its states and measurement, which may not be final yet."""

    scheme: Scheme
    orders: list[Order]
    notes: list[str]
    upper: UpperBound


def pays(gain: float, rate: float) -> bool:
    return gain > least_gain(rate)


def _is_fixed(problem: Problem) -> bool:
    channel = problem.channel
    return not isinstance(channel, MemoryChannel) or (
        channel.ensemble is not None and channel.povm is not None
    )


def _states_and_measurement(problem: Problem, stages: Stages) -> Scheme:
    """The best of many starts, with more states and outcomes for as long as that pays."""
    assert isinstance(problem.channel, MemoryChannel)
    best, rng = None, stages.rng

    def optimised(name: str, drawn: list[Scheme]) -> Scheme:
        name = f"{len(drawn[0].table.T)}-states-{len(np.asarray(drawn[0].povm))}-outcomes{name}"
        stages.run(name, module := BlockModule(problem, drawn, _START_WORDS))
        return module.best()

    for sizes in starts.alphabet_sizes(problem.channel):
        count = starts.how_many(problem.channel, sizes[0], _STARTS)
        parents = [best if index < count // 4 else None for index in range(count)]
        drawn = [starts.random_scheme(problem, *sizes, rng, parent) for parent in parents]
        if best is None:
            best, smaller = optimised("", drawn), sizes
            continue
        if not exact.is_affordable(problem, drawn[0]) or not _beats(
            problem, found := optimised("", drawn), best
        ):
            break
        # Spare states and outcomes may only have helped to leave a local optimum.
        pruned = optimised("-again", [starts.pruned(found, *smaller)])
        best, smaller = (found, sizes) if _beats(problem, found, pruned) else (pruned, smaller)
    assert best is not None
    return best


def _beats(problem: Problem, larger: Scheme, smaller: Scheme) -> bool:
    """Compared on blocks of the same length, since longer ones show more of the rate."""
    lengths = BlockModule(problem, [larger]).lengths
    first, second = (exact.block_rate(problem, scheme, lengths) for scheme in (larger, smaller))
    return math.isnan(second) or pays(first - second, first)


def _by_blocks(problem: Problem, start: Scheme, stages: Stages) -> tuple[Scheme, float]:
    few = len(start.contexts) * problem.channel.dimension <= _FEW_STATES and problem.frequencies is None
    module = BlockModule(
        problem, [starts.shaken(start, share, stages.rng) for share in _SHAKES[: 1 + 2 * few]]
    )
    stages.run(f"order-{start.contexts.order}", module)
    return module.best(), module.rate


def _first(problem: Problem, stages: Stages) -> Scheme:
    if not _is_fixed(problem):
        return _states_and_measurement(problem, stages)
    assert problem.contexts is not None
    fixed = [getattr(problem.channel, name, None) for name in ("ensemble", "povm")]
    return Scheme(problem.contexts, problem.contexts.most_random()[0], *fixed)


class _Climb:
    """Optimises one order after another: by blocks while they outlast the memory, and then by simulation."""

    def __init__(self, problem: Problem, stages: Stages) -> None:
        self.problem, self.stages, self.scheme = problem, stages, _first(problem, stages)
        self.by_blocks, self.orders, self.notes = True, list[Order](), list[str]()
        self.variance = 0.0  # of the score's gain since the order that was last chosen
        self.stderr = 0.0  # of the score itself
        self._bounds: list[UpperBound] = []

    def optimise(self) -> None:
        """Improve `scheme` at its present order, and score it."""
        self.by_blocks = self.by_blocks and exact.is_affordable(self.problem, self.scheme)
        if self.by_blocks:
            scheme, score = _by_blocks(self.problem, self.scheme, self.stages)
            self.by_blocks = exact.is_settled(self.problem, scheme)
            if not (self.by_blocks or self.orders or _is_fixed(self.problem)):
                self.notes.append(_SHORT_BLOCKS)
            if self.by_blocks or not self.orders:
                self.scheme = scheme
            if self.by_blocks:
                self.orders.append(Order(scheme.contexts.order, score, "blocks"))
                return
        self.orders.append(Order(self.scheme.contexts.order, self._simulate(), "simulation"))

    def _simulate(self) -> float:
        problem, start, rng = self.problem, self.scheme, self.stages.rng
        simulator = Simulator(problem.measured(start), start, rng)
        if problem.frequencies is None:
            module = SimulationModule(problem, starts.shaken(start, _SHAKES[0], rng), simulator)
            self.stages.run(f"order-{start.contexts.order}-simulated", module)
            self.scheme = module.best()
        if not self.orders:
            rate = simulator.rate(self.scheme.table)
            self.stderr = rate.stderr
            return rate.value
        gain = simulator.gain(start.table, self.scheme.table)
        if gain.value < 0:  # the noise in the further parameters cost more than they gave
            self.scheme = start
            return self.orders[-1].score
        self.variance += gain.stderr**2
        self.stderr = math.hypot(self.stderr, gain.stderr)
        return self.orders[-1].score + gain.value

    def is_highest(self) -> bool:
        """Whether no source of a higher order can do better."""
        contexts, channel, povm = self.scheme.contexts, self.problem.channel, self.scheme.povm
        if self.problem.frequencies is not None or (is_memoryless(channel) and contexts.order == 0):
            return True
        ceiling, last = contexts.most_random()[1], self.orders[-1]
        if not channel.metadata.coding.analogue:
            ceiling = min(ceiling, math.log2(channel.outputs if povm is None else len(povm)))
        return not pays(ceiling - last.score, ceiling)

    def upper_bound(self, scheme: Scheme) -> UpperBound:
        """For the scheme's states and measurement. Where those are free, each order has its own."""
        for bound in self._bounds:
            if bound.serves(scheme):
                return bound
        self._bounds.append(UpperBound(self.problem, scheme))
        return self._bounds[-1]

    def is_closed(self, has_paid: bool) -> bool:
        """Whether the score has met the upper bound. While orders pay, it must do so beyond its noise."""
        upper, score = self.upper_bound(self.scheme), self.orders[-1].score
        upper.lower(score - 2 * self.stderr, self.stages, quickly=True)
        doubt = 2 * self.stderr if has_paid else -2 * self.stderr
        return upper.value is not None and not pays(upper.value - score + doubt, upper.value)

    def can_grow(self) -> bool:
        contexts = self.scheme.contexts
        each = microseconds(self.problem.channel, int(contexts.allowed.sum()))
        return contexts.can_grow and each <= _SLOWEST[contexts.order > 0]


@torch.enable_grad()
def search(problem: Problem, stages: Stages) -> Found:
    climb = _Climb(problem, stages)
    climb.optimise()
    best, score = climb.scheme, climb.orders[0].score
    if problem.order is not None:
        while climb.scheme.contexts.order < problem.order:
            if not climb.scheme.contexts.can_grow:  # there are more states than the check could know of
                raise too_high(problem.order)
            climb.scheme = climb.scheme.longer()
            climb.optimise()
        return Found(climb.scheme, climb.orders, climb.notes, climb.upper_bound(climb.scheme))
    while climb.scheme.contexts.order < best.contexts.order + _PATIENCE and not climb.is_highest():
        if climb.is_closed(has_paid=climb.scheme is best):
            break
        if not climb.can_grow():
            if climb.scheme is best and best.contexts.can_grow:
                climb.notes.append(
                    f"Orders above {best.contexts.order} were not tried, since they are slow. One may do "
                    "better: ask for it with --order."
                )
            break
        climb.scheme = climb.scheme.longer()
        climb.optimise()
        gain = climb.orders[-1].score - score
        if pays(gain, score + gain) and gain > 2 * math.sqrt(climb.variance):
            best, score, climb.variance = climb.scheme, score + gain, 0.0
    return Found(best, climb.orders, climb.notes, climb.upper_bound(best))
