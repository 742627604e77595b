"""Links whose noise or gain switches: `python -m experiments.bursts [SECTION ...]`.

Each record is drawn with plain NumPy, and fitted with no flags. The exact rate is the true channel's on the
same test part, by a forward recursion that uses nothing of the package. The sections are "named", "random",
"independent" and "coverage".
"""

import argparse
import itertools
import time
from typing import NamedTuple

import numpy as np
from scipy import signal

import qsclearn
from experiments.tables import Row, complete

USES = 60_000
PAM4 = np.array([-3, -1, 1, 3]) / np.sqrt(5)
CONSTELLATIONS = {
    "pam2": np.array([-1.0, 1.0]),
    "on-off": np.array([0, np.sqrt(2)]),
    "pam4": PAM4,
    "qam4": np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2),
    "qam16": (PAM4[:, None] + 1j * PAM4).ravel() / np.sqrt(2),
}


class State(NamedTuple):
    """A state other than the usual one: its share of the uses, mean stay, noise above the usual, and gain."""

    share: float
    dwell: float
    noise_db: float = 0.0
    gain: complex = 1.0


class Link(NamedTuple):
    """y = gain[state] (the inputs through the taps, of unit power) + noise[state] w."""

    constellation: str
    taps: tuple[complex, ...]
    snr_db: float
    states: tuple[State, ...]

    def chain(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The shares, the moves [from, to], the gains and the rms noises. Each state returns to the usual one."""
        shares = np.array(
            [1 - sum(each.share for each in self.states), *(each.share for each in self.states)]
        )
        moves = np.zeros((len(shares), len(shares)))
        moves[1:, 0] = [1 / each.dwell for each in self.states]
        moves[0, 1:] = shares[1:] * moves[1:, 0] / shares[0]
        moves += np.diag(1 - moves.sum(1))
        noises = 10 ** ((np.array([0, *(each.noise_db for each in self.states)]) - self.snr_db) / 20)
        return shares, moves, np.array([1, *(each.gain for each in self.states)]), noises

    def draw(self, rng: np.random.Generator, uses: int = USES) -> tuple[np.ndarray, np.ndarray]:
        shares, moves, gains, noises = self.chain()
        thresholds, path = moves.cumsum(1)[:, :-1].tolist(), [rng.choice(len(shares), p=shares)]
        for chance in rng.random(uses - 1).tolist():
            path.append(sum(chance > each for each in thresholds[path[-1]]))
        x = rng.choice(CONSTELLATIONS[self.constellation], uses + len(self.taps) - 1)
        v = gains[path] * np.convolve(x, self.taps / np.linalg.norm(self.taps), "valid")
        w = rng.normal(size=(uses, 2)) @ ([np.sqrt(0.5), 1j * np.sqrt(0.5)] if np.iscomplexobj(v) else [1, 0])
        return x[-uses:], v + noises[path] * w

    def rate(self, x: np.ndarray, y: np.ndarray) -> float:
        """log2 W(y | x) / W(y), per use. The first few uses only fill the register."""
        points, (shares, moves, gains, noises) = CONSTELLATIONS[self.constellation], self.chain()
        taps, memory, half = (
            self.taps / np.linalg.norm(self.taps),
            len(self.taps) - 1,
            1 / (1 + np.isrealobj(y)),
        )
        means = np.array(list(itertools.product(points, repeat=len(taps)))) @ taps[::-1]

        def densities(errors: np.ndarray) -> np.ndarray:
            return np.exp(-half * np.abs(errors / noises) ** 2) / noises ** (2 * half)

        given, summed, bits = shares, np.tile(shares, (len(points) ** memory, 1)) / len(points) ** memory, 0.0
        for sample, sent in zip(y[memory:], np.convolve(x, taps, "valid"), strict=True):
            given = given * densities(sample - gains * sent) @ moves
            paths = summed.repeat(len(points), 0) * densities(sample - np.outer(means, gains))
            summed = paths.reshape(len(points), -1, len(shares)).mean(0) @ moves
            bits += np.log2(given.sum() / summed.sum())
            given, summed = given / given.sum(), summed / summed.sum()
        return bits / (len(y) - memory)


THREE_TAPS, LONG = (0.4, 0.9, 0.3), (1, 0.6, -0.35, 0.25, 0.15, -0.1, 0.08, 0.05)
NAMED = {
    "PAM4, three taps, bursts": Link("pam4", THREE_TAPS, 18, (State(0.15, 50, 15),)),
    "16-QAM, bursts": Link("qam16", (1,), 17, (State(0.15, 50, 14),)),
    "PAM4, rare short bursts": Link("pam4", THREE_TAPS, 16, (State(0.01, 4, 25),)),
    "PAM4, impulses": Link("pam4", (1, 0.5), 14, (State(0.05, 1.05, 15),)),
    "4-QAM, long bursts": Link("qam4", (0.4j, 1, 0.5 + 0.2j), 8, (State(0.3, 1000, 9),)),
    "16-QAM, two taps, two kinds of burst": Link(
        "qam16", (1, 0.4 + 0.2j), 18, (State(0.2, 200, 7), State(0.04, 8, 22))
    ),
    "16-QAM, three taps, bursts": Link("qam16", (0.4j, 1, 0.5 + 0.2j), 17, (State(0.1, 30, 12),)),
    "binary, eight taps, bursts": Link("pam2", LONG, 8, (State(0.2, 30, 12),)),
    "PAM4, six taps, bursts": Link("pam4", LONG[:6], 16, (State(0.15, 40, 13),)),
    "PAM4, a gain that drops": Link("pam4", THREE_TAPS, 18, (State(0.3, 100, gain=0.5),)),
    "on-off, a blocked beam": Link("on-off", (1, 0.3), 14, (State(0.2, 60, gain=0.15),)),
    "16-QAM, a gain that turns": Link("qam16", (1, 0.3j), 18, (State(0.35, 150, 3, 0.7 * np.exp(0.5j)),)),
    "16-QAM, a gain that only turns": Link("qam16", (1,), 17, (State(0.4, 30, 0, np.exp(0.35j)),)),
}


def measure(link: Link, seed: int, uses: int) -> Row:
    x, y = link.draw(np.random.default_rng([seed, 1]), uses)
    start = time.process_time()
    result = qsclearn.fit(qsclearn.Record(x, y), progress=False)
    seconds, test = time.process_time() - start, slice(-result.n_test, None)
    exact, bound = link.rate(x[test], y[test]), result.lower_bound.value
    return {
        "exact": exact,
        "bound": bound,
        "gap": exact - bound,
        "model": result.model,
        "size": result.size,
        "states": len(result.hidden_states.states) if result.hidden_states else 1,
        "warnings": len(result.warnings),
        "cpu_seconds": seconds,
    }
