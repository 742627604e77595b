"""Where a fitted memory begins and where it settles: its state, and the chances of the outputs there."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qsclearn.channels.trajectories import Memory
from qsclearn.fitting.result import FitResult
from qsclearn.rates.estimates import Estimate, estimate
from qsclearn.records.symbols import Symbols
from qsclearn.report.statistics import affordable

_USES = 100_000  # the most that are read
_MOST_PAIRS = 24  # of an input and an output, in a table
_FEWEST = 20  # uses with an input, below which its frequencies get no error
_SETTLED = 0.02  # the trace distance from the steady state, within which a shot has reached it
STEADY, INITIAL, LAST = "Steady", "Initial", "At a shot's end"


class Chance(NamedTuple):
    """P(y | x) at some of the uses: the model's, and the test part's frequency."""

    model: Estimate
    measured: Estimate


def _mean(values: np.ndarray, chosen: np.ndarray, symbols: Symbols) -> Estimate:
    """Over the chosen uses, with an error that respects the memory."""
    weights = symbols.use_weights() * chosen
    mean = weights @ values / weights.sum()
    found = estimate(chosen * (values - mean) * (symbols.uses / weights.sum()), symbols)
    return replace(found, value=mean)


def _counting_error(chance: float, uses: float) -> float:
    """Agresti and Coull's, for independent uses. It is not 0 where an output never came."""
    centre = (chance * uses + 2) / (uses + 4)
    return math.sqrt(centre * (1 - centre) / (uses + 4))


class Settling:
    """The likelihood fit on the test part's own inputs, with no output taken as known."""

    def __init__(self, result: FitResult) -> None:
        self.channel, self.share = result.likelihood_channel, result.n_test / result.n_train
        self.test = test = result.described_part.head(affordable(self.channel, _USES))
        layout = self.channel.metadata.layout  # it knows of shots that are too few in the test part alone
        self.is_shots = test.is_shots if layout is None else bool(layout.shots)
        sent = np.bincount(test.x, test.use_weights(), test.inputs)
        self.memory = Memory(self.channel, sent / sent.sum())
        # A long record's test part begins long after the record did.
        self.start = self.memory.start if self.is_shots else self.memory.steady()

    def states(self) -> dict[str, np.ndarray]:
        """The states that the record shows, by name. Shots may end before the memory has settled."""
        memory, test = self.memory, self.test
        after = memory.unobserved(test.x, test.lengths, self.start)
        if not self.is_shots:
            return {STEADY: after.mean(0)}
        if test.lengths.max() == 1:
            return {INITIAL: memory.start}
        # The state after a shot's last use shows in no output, so this is the one before it.
        is_long = test.lengths > 1
        ends = test.offsets[1:][is_long] - 2
        last = np.average(after[ends], 0, test.use_weights()[ends])
        change = memory.shaped(last - memory.steady())
        distance = np.abs(np.linalg.eigvalsh(change) if memory.is_quantum else change).sum() / 2
        return {INITIAL: memory.start, STEADY if distance < _SETTLED else LAST: last}

    def _places(self) -> dict[str, np.ndarray]:
        """Which uses each column of the chances counts."""
        test, delay = self.test, self.channel.delay
        if not self.is_shots:
            return {STEADY: np.ones(len(test), bool)}
        positions, lengths = test.positions(), np.repeat(test.lengths, test.lengths)
        first, last = positions == max(delay, 0), positions == lengths - 1 + min(delay, 0)
        return {"First use": first} | ({} if np.array_equal(first, last) else {"Last use": last})

    def _chance(self, predicted: np.ndarray, came: np.ndarray, chosen: np.ndarray) -> Chance | None:
        """A fit is at least as precise as the frequencies in its training part, which are scaled from these.

        The mean prediction also varies with the test part's earlier inputs.
        """
        uses = float(self.test.use_weights() @ chosen)
        if uses < _FEWEST:
            return None
        parts = predicted, came, came - predicted
        model, measured, surprise = (_mean(values, chosen, self.test) for values in parts)
        fitting = max(
            surprise.stderr * math.sqrt(self.share), _counting_error(model.value, uses / self.share)
        )
        return Chance(
            replace(surprise, value=model.value, stderr=math.hypot(fitting, model.stderr)),
            replace(measured, stderr=max(measured.stderr, _counting_error(measured.value, uses))),
        )

    def chances(self) -> dict[str, dict[tuple[int, int], Chance | None]]:
        """By place in the sequence, and by (x, y). Empty if the outputs are analogue, or too many to list."""
        test = self.test
        outputs = [1] if test.outputs == 2 else range(test.outputs)  # one of two implies the other
        if test.samples is not None or test.outputs == 1 or test.inputs * len(outputs) > _MOST_PAIRS:
            return {}
        predicted, present = self.memory.chances(test.x, test.lengths, self.start), test.y < test.outputs
        return {
            name: {
                (x, y): self._chance(predicted[:, y], 1.0 * (test.y == y), place & present & (test.x == x))
                for x in range(test.inputs)
                for y in outputs
            }
            for name, place in self._places().items()
        }
