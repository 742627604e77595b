"""How near `fit` comes to the exact rate of simulated links: `python -m experiments.links [SECTION ...]`.

Each record has 100,000 uses, is drawn with plain NumPy, and is fitted with no flags. The exact rate is the
true channel's, on the same test part. The sections are "named", "random", "phase" and "interference-phase".
"""

import time
from typing import NamedTuple

import numpy as np

import qsclearn
from experiments.tables import Row, run_sections
from qsclearn.channels.trellis import TrellisChannel
from qsclearn.channels.trellis.known import constellation_points, gaussian_link
from qsclearn.rates.terms import terms

USES, TEST = 100_000, 20_000
NAMED = {"dicode": (1, -1), "epr4": (1, 1, -1, -1), "ch6": (0.19, 0.35, 0.46, 0.5, 0.46, 0.35, 0.19)}
HELD_OUT_SEEDS = range(9000, 9010)  # these links played no part in development
RESPONSES = {"flat": (1,), "two taps": (1, 0.4 + 0.2j), "three taps": (0.4j, 1, 0.5 + 0.2j)}


class Link(NamedTuple):
    """y = exp(i theta) (v - bend v**3) + noise, where v is the inputs through the taps, of unit power."""

    constellation: str
    taps: tuple[complex, ...]
    snr_db: float
    bend: float = 0.0
    carrier: tuple[float, float] | None = None  # the deviation and the mean of theta's steps

    def parts(self) -> tuple[np.ndarray, np.ndarray, float]:
        taps = np.array(self.taps) / np.linalg.norm(self.taps)
        return constellation_points(self.constellation), taps, 10 ** (-self.snr_db / 20)

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        points, taps, noise = self.parts()
        x = rng.choice(points, USES + len(taps) - 1)
        v = np.convolve(x, taps, "valid")
        v = v - self.bend * v**3
        if self.carrier:
            step, frequency = self.carrier
            v = v * np.exp(1j * (rng.uniform(0, 2 * np.pi) + rng.normal(frequency, step, USES).cumsum()))
        w = rng.normal(size=USES)
        if np.iscomplexobj(v):
            w = (w + 1j * rng.normal(size=USES)) / np.sqrt(2)
        return x[-USES:], v + noise * w

    def channel(self) -> TrellisChannel:
        points, taps, noise = self.parts()
        straight = gaussian_link(points, taps, noise, self.carrier)
        values = straight.values()  # its means are in deviations of the noise
        bent = values._replace(means=values.means - self.bend * noise**2 * values.means**3)
        channel = TrellisChannel.from_values(bent, straight.standardiser)
        channel.metadata = straight.metadata
        return channel


def exact_rate(link: Link, x: np.ndarray, y: np.ndarray) -> float:
    channel = link.channel()
    test = channel.metadata.coding.encode(qsclearn.Record(x[-TEST:], y[-TEST:]))
    uniform = qsclearn.Source(np.full(channel.inputs, 1 / channel.inputs))
    return float(terms(channel.distribution(), test, "lower-bound", uniform).mean())


def measure(link: Link, seed: int) -> Row:
    x, y = link.draw(np.random.default_rng([seed, 1]))
    wall, processor = time.perf_counter(), time.process_time()
    result = qsclearn.fit(qsclearn.Record(x, y), progress=False)
    times = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - processor}
    exact, bound = exact_rate(link, x, y), result.lower_bound.value
    return {
        "exact": exact,
        "bound": bound,
        "gap": exact - bound,
        "linear_equaliser": result.linear_equaliser_bound.value,
        "model": result.model,
        "size": result.size,
        "delay": result.delay,
    } | times


def named(channel: str, snr_db: int) -> Row:
    return measure(Link("pam2", NAMED[channel], snr_db), snr_db)


def random(seed: int) -> Row:
    """Binary or PAM4 in turn, with Gaussian taps and up to 64 states. Every other pair has a cubic bend."""
    rng, is_binary = np.random.default_rng([seed, 0]), seed % 2 == 0
    taps = rng.normal(size=rng.integers(2, 8 if is_binary else 5))
    snr_db = rng.uniform(0, 10) if is_binary else rng.uniform(8, 18)
    link = Link(
        "pam2" if is_binary else "pam4", tuple(taps), snr_db, rng.uniform(0.02, 0.06) * (seed % 4 > 1)
    )
    drawn = {"constellation": link.constellation, "taps": len(taps), "snr_db": snr_db, "bend": link.bend}
    return drawn | measure(link, seed)


def phase(constellation: str, response: str, snr_db: int, step: float, frequency: float) -> Row:
    """`still` is the exact rate of the same link with a known phase."""
    link = Link(constellation, RESPONSES[response], snr_db)
    still = exact_rate(link, *link.draw(np.random.default_rng([0, 1])))
    return {"still": still} | measure(link._replace(carrier=(step, frequency)), 0)


def _phase_cases(*rows: tuple[str, str, int, float, float]) -> list[Row]:
    keys = "constellation", "response", "snr_db", "step", "frequency"
    return [dict(zip(keys, row, strict=True)) for row in rows]


SECTIONS = {
    "named": (named, [{"channel": name, "snr_db": snr_db} for name in NAMED for snr_db in (0, 5, 10)]),
    "random": (random, [{"seed": seed} for seed in HELD_OUT_SEEDS]),
    "phase": (
        phase,
        _phase_cases(
            ("qam4", "flat", 5, 0.125, 0.0),
            ("qam16", "flat", 10, 0.05, 0.1),
            ("qam16", "flat", 15, 0.03, 0.02),
            ("qam16", "flat", 20, 0.01, -0.3),
        ),
    ),
    "interference-phase": (
        phase,
        _phase_cases(
            ("qam4", "three taps", 7, 0.05, -0.3),
            ("qam16", "two taps", 15, 0.03, 0.02),
            ("qam16", "three taps", 15, 0.03, 0.02),
        ),
    ),
}

if __name__ == "__main__":
    run_sections("links", SECTIONS, __doc__)
