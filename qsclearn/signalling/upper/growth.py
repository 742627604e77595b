"""Ever longer windows, for as long as they pay, and what a reader must know of their bound."""

import math
from typing import NamedTuple

import numpy as np
import torch

from qsclearn.channels.base import Channel
from qsclearn.signalling.contexts import components
from qsclearn.signalling.costs import Budget
from qsclearn.signalling.problem import Problem, Scheme, is_memoryless, least_gain
from qsclearn.signalling.stages import Stages
from qsclearn.signalling.upper import memoryless
from qsclearn.signalling.upper.memory import Memory
from qsclearn.signalling.upper.newton import WindowModule
from qsclearn.signalling.upper.window import Dual, Window

MOST_ENTRIES = 4_000_000  # see `_entries`; a window of that size takes up to some twenty seconds
_QUICK_ENTRIES = 300_000  # while the source's order still rises
_PATIENCE = 2  # windows in a row that don't pay
_MOST_NOISE = 2e-4  # bits of the rate's error that excuse a gap: a short simulation gets no worse a bound
_MOST_DEFECT = 1e-6
_ROUND_OFF = 1e-9
_WIDE = 0.005  # bits
_BLAHUT_ARIMOTO = "Blahut-Arimoto"


class Tried(NamedTuple):
    """A window's length, and the upper bound in bits that it gave."""

    window: int
    upper_bound: float


def _entries(channel: Channel, uses: int) -> int:
    """The derivatives in a step of Newton's method: of each reward, by the test law and the potentials."""
    rewards = channel.inputs**uses * channel.dimension
    return rewards * (channel.outputs**uses + rewards // channel.inputs)


def _is_in_shots(channel: Channel) -> bool:
    layout = channel.metadata.layout
    return layout is not None and bool(layout.shots)


@torch.no_grad()
def _memory_or_refusal(channel: Channel) -> Memory | str:
    if channel.metadata.coding.analogue:
        return "the outputs are analogue"
    if not is_memoryless(channel) and _is_in_shots(channel):
        return "each shot starts afresh, and so may carry more than a long sequence does"
    if not is_memoryless(channel) and _entries(channel, 2) > MOST_ENTRIES:
        return (
            f"the memory or the alphabets are too large. A window of two uses has {_entries(channel, 2):,} "
            f"derivatives, and the limit is {MOST_ENTRIES:,}"
        )
    matrices = channel.matrices()
    if matrices is None:
        return "the model's memory is neither classical states nor a quantum system"
    memory = Memory.of(matrices)
    if memory.defect <= _MOST_DEFECT:
        return memory
    return f"the model's matrices miss being a channel by {memory.defect:.1e}"


class UpperBound:
    """The least bound so far on the capacity of a problem, under a scheme's states and measurement.

    Figures are in bits for each use of the problem's channel, which may be a block.

    Attributes:
        value: the bound, or None.
        refusal: why there is none.
        method: how it was found, in a few words.
        certificate: the arrays that prove it; None where the number of symbols does.
        windows: those that were tried.
    """

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self.problem, self.scheme, self.channel = problem, scheme, problem.measured(scheme)
        self.value: float | None = None
        self.certificate: dict[str, np.ndarray] | None = None
        self.method, self.windows = "", list[Tried]()
        self._respected = math.inf  # the longest forbidden word that `value` takes account of
        # A shot's first inputs follow no others, so short shots can beat a long sequence's constraint.
        self.forbidden = () if _is_in_shots(self.channel) else problem.forbidden
        self.budget = problem.budget
        if problem.budget is not None:
            self.budget = Budget(scheme.costs(problem.budget).numpy(), problem.budget.limit)
        memory = _memory_or_refusal(self.channel)
        self.refusal = memory if isinstance(memory, str) else ""
        if isinstance(memory, Memory):
            self.memory = memory
            self._count_symbols()
            if is_memoryless(self.channel):
                self._by_blahut_arimoto(scheme.contexts.source(scheme.table).frequencies())

    def serves(self, scheme: Scheme) -> bool:
        """Whether the scheme has the states and the measurement that this bound is for."""
        pairs = (scheme.ensemble, self.scheme.ensemble), (scheme.povm, self.scheme.povm)
        return all(new is own or np.array_equal(np.asarray(new), np.asarray(own)) for new, own in pairs)

    def _count_symbols(self) -> None:
        sent = math.log2(self.memory.inputs)
        if self.forbidden:
            sent = components(self.memory.inputs, self.forbidden)[0].most_random()[1]
        self.value = min(sent, math.log2(self.memory.outputs)) + _ROUND_OFF
        self.method = "by counting words"

    def _by_blahut_arimoto(self, frequencies: np.ndarray) -> None:
        law = self.memory.tensor[..., 0, 0].clip(0)
        outputs, price = memoryless.law_and_price(law, frequencies, self.budget)
        self._dual = Dual(np.log(outputs.clip(1e-300))[None], np.zeros((1, 1)), price)
        self._take(1, *Window(self.memory, 1, (), self.budget).certified(self._dual), _BLAHUT_ARIMOTO)

    def _take(self, uses: int, bound: float, certificate: dict[str, np.ndarray], method: str) -> None:
        assert self.value is not None
        self.windows.append(Tried(uses, bound))
        if bound < self.value:
            self.value, self.certificate, self.method = bound, certificate, method
            self._respected = 0 if method == _BLAHUT_ARIMOTO else uses

    def _has_stalled(self, tolerance: float) -> bool:
        """A window may gain nothing until it spans the forbidden words, and a shift register's inputs."""
        longest = max(map(len, self.forbidden), default=0)
        if self.memory.size == 1 and not longest:
            return True
        register = math.ceil(math.log(self.memory.size, self.memory.inputs))
        bounds = [tried.upper_bound for tried in self.windows[max(longest - 1, register) :]]
        gains = -np.diff(bounds)[-_PATIENCE:]
        return len(gains) == _PATIENCE and bool((gains <= tolerance).all())

    def lower(self, reached: float, stages: Stages, *, noise: float = 0.0, quickly: bool = False) -> None:
        """Lengthen the window until the bound meets a rate that was reached, or stalls, or would be slow.

        A gap or a gain within the `noise` of the bracket's lower end is not worth a longer one.
        """
        most = min(_QUICK_ENTRIES, MOST_ENTRIES) if quickly else MOST_ENTRIES
        while self.value is not None:
            tolerance = max(least_gain(self.value), min(noise, _MOST_NOISE))
            is_closed = self.value - reached <= tolerance
            uses = len(self.windows) + 1
            if is_closed or self._has_stalled(tolerance) or _entries(self.channel, uses) > most:
                return
            memory = self.memory
            if self.windows:
                start = self._dual.longer(memory)
            else:
                start = Dual(np.zeros((1, memory.outputs)), np.zeros((1, memory.dimension)), 0.0)
            window = Window(memory, uses, self.forbidden, self.budget)
            module = WindowModule(window, start, tolerance / 4, reached)
            stages.run(f"window-{uses}", module)
            self._dual = module.best
            self._take(uses, module.upper_bound, module.certificate, f"on windows of {uses}")

    def notes(self, rate: float, stderr: float, block: int) -> list[str]:
        """What it bounds, and why it may be far above the rate; or why there is none."""
        if self.value is None:
            return [f"There is no upper bound: {self.refusal}."]
        notes = []
        if self.scheme.ensemble is not None:
            notes.append("Other states or measurements may carry more than the upper bound.")
        respected = self._respected if self.forbidden else 0
        if any(len(word) > respected for word in self.problem.forbidden):
            longer = f" of more than {respected} inputs" if respected else ""
            notes.append(f"The upper bound ignores forbidden words{longer}.")
        width = (self.value - rate) / block
        if width > _WIDE + 3 * stderr / block:
            notes.append(f"The bracket is {width:.3f} bit wide. {self._why_wide()}")
        return notes

    def _why_wide(self) -> str:
        if self.problem.frequencies is not None:
            return "The upper bound is for any source, and this one was held fixed."
        if self.memory.is_quantum and self.memory.size > 2:
            cause = "beyond one qubit, it is loose unless the memory forgets within a few uses"
        else:
            cause = "it is loose if the memory or the best source outlasts that"
        return (
            f"A source of higher order may do better. The upper bound stopped at a window of "
            f"{len(self.windows)}; {cause}."
        )
