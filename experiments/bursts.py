"""Links whose noise or gain switches: `python -m experiments.bursts [SECTION ...]`.

Each record is drawn with plain NumPy, and fitted with no flags. The exact rate is the true channel's on the
same test part, by a forward recursion that uses nothing of the package. The sections are "named", "random",
"independent" and "coverage".
"""

import itertools
import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

import qsclearn
from experiments.tables import Row, run_sections

USES, SHORT = 60_000, 10_000
HELD_OUT_SEEDS = range(9010, 9020)  # these links played no part in development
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
        """The shares, moves [from, to], gains and rms noises. Each state returns to the usual one."""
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


def named(link: str, uses: int) -> Row:
    return measure(NAMED[link], 0, uses)


def random_link(seed: int) -> Link:
    """Gaussian taps, and one or two further states. Each has more noise, another gain, or both."""
    rng, constellation = np.random.default_rng([seed, 0]), list(CONSTELLATIONS)[seed % len(CONSTELLATIONS)]
    points = CONSTELLATIONS[constellation]
    is_complex, most_taps = np.iscomplexobj(points), {2: 6, 4: 4, 16: 2}[len(points)]
    taps = rng.normal(size=(rng.integers(1, most_taps + 1), 2)) @ [1, 1j * is_complex]
    states = []
    for kind in rng.choice(["noise", "gain", "both"], rng.integers(1, 3), p=[0.5, 0.25, 0.25]):
        share, dwell = np.exp(rng.uniform(np.log([0.01, 3]), np.log([0.3, 500])))
        gain = rng.uniform(0.2, 0.8) * (np.exp(1j * rng.uniform(-1, 1)) if is_complex else 1)
        states.append(
            State(share, dwell, rng.uniform(5, 30) * (kind != "gain"), 1 if kind == "noise" else gain)
        )
    snr_db = rng.uniform(0, 8) + {"pam2": 3, "on-off": 8, "pam4": 12, "qam4": 6, "qam16": 14}[constellation]
    return Link(constellation, tuple(taps if is_complex else taps.real), snr_db, tuple(states))


def random(seed: int) -> Row:
    link = random_link(seed)
    drawn = {"constellation": link.constellation, "taps": len(link.taps), "true_states": len(link.states) + 1}
    return drawn | measure(link, seed, USES)


def prbs15(rng: np.random.Generator, count: int) -> np.ndarray:
    bits = [1, *rng.integers(2, size=14).tolist()]
    while len(bits) < count:
        bits.append(bits[-15] ^ bits[-14])
    return np.array(bits)


def _intervals(records: Iterable[tuple[np.ndarray, np.ndarray]], truth: float) -> Row:
    """How often the interval lies above the true rate. Only trellises are tried, so each has its chance."""
    results = (qsclearn.fit(qsclearn.Record(x, y), model="trellis", progress=False) for x, y in records)
    rows = [
        (
            each.lower_bound.value,
            each.lower_bound.interval()[0],
            bool(each.hidden_states),
            bool(each.warnings),
        )
        for each in results
    ]
    bounds, lower_ends, has_states, is_warned = map(np.array, zip(*rows, strict=True))
    above = lower_ends > truth
    counts = {
        "with_states": has_states.sum().item(),
        "above": above.sum().item(),
        "above_unwarned": (above & ~is_warned).sum().item(),
    }
    return {"truth": truth, "mean_bound": bounds.mean(), "highest_bound": bounds.max(), **counts}


def independent(link: str, inputs: str, seeds: int) -> Row:
    """The link's outputs, beside inputs that it never saw."""

    def record(seed: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([seed, 2])
        x = prbs15(rng, SHORT) if inputs == "prbs15" else rng.integers(2, size=SHORT)
        return 2.0 * x - 1, NAMED[link].draw(rng, SHORT)[1]

    return _intervals(map(record, range(seeds)), 0.0)


def coverage(link: str, seeds: int) -> Row:
    truth = NAMED[link].rate(*NAMED[link].draw(np.random.default_rng(0), 2_000_000))
    return _intervals(
        (NAMED[link].draw(np.random.default_rng([seed, 5]), SHORT) for seed in range(seeds)), truth
    )


FIRST, SECOND, *_ = NAMED
SECTIONS = {
    "named": (
        named,
        [{"link": name, "uses": USES} for name in NAMED]
        + [{"link": name, "uses": 10 * USES} for name in (FIRST, SECOND)],
    ),
    "random": (random, [{"seed": seed} for seed in HELD_OUT_SEEDS]),
    "independent": (
        independent,
        [
            {"link": name, "inputs": inputs, "seeds": 50}
            for name in (FIRST, SECOND)
            for inputs in ("random", "prbs15")
        ],
    ),
    "coverage": (
        coverage,
        [{"link": name, "seeds": 200} for name in (FIRST, "PAM4, a gain that drops", "4-QAM, long bursts")],
    ),
}

if __name__ == "__main__":
    run_sections("bursts", SECTIONS, __doc__)
