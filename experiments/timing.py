"""Captures with a free clock, and inputs that pass for uniform: `python -m experiments.timing [SECTION ...]`.

Each capture is drawn with NumPy and SciPy, and fitted with no flags but `samples` and `sync`. The exact rate
is the true channel's, behind a matched filter with the true timing, on the same test symbols and noise.
"""

import time
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.signal import max_len_seq

import qsclearn
from experiments.tables import Row, run_sections
from qsclearn.channels.trellis import TrellisChannel
from qsclearn.channels.trellis.known import constellation_points, gaussian_link
from qsclearn.fitting.preparation import prepare
from qsclearn.fitting.settings import Settings
from qsclearn.rates.estimates import estimate
from qsclearn.rates.terms import terms

FINE = 16  # samples a symbol of the waveform that stands for continuous time


class Capture(NamedTuple):
    """A looping pattern through taps and a root-raised-cosine pulse, in white noise, on a clock of its own.

    `wander` is the amplitude in symbols of a sine with a period of 20,000 symbols. `carrier` is in cycles a
    symbol. With `sync`, the capture begins a fifth of a period early. `square` is for square pulses instead,
    through a Gaussian filter of that bandwidth.
    """

    constellation: str = "pam4"
    snr_db: float = 16
    samples: float = 2
    ppm: float = 20
    roll_off: float = 0.3
    taps: tuple[float, ...] = (1,)
    wander: float = 0
    carrier: float = 0
    sync: bool = False
    square: float = 0
    uses: int = 60_000

    def draw(self, seed: int, start: float | None = None) -> tuple[np.ndarray, ...]:
        """The inputs, the samples, their instants in symbols, and the ideal receiver's outputs."""
        rng, points = np.random.default_rng([seed, 1]), constellation_points(self.constellation)
        x, f = rng.choice(points, self.uses), fft.fftfreq(self.uses * FINE, 1 / FINE)
        pulse = np.cos(np.pi / 2 * np.clip((np.abs(f) - 0.5) / self.roll_off + 0.5, 0, 1))
        if self.square:
            pulse = np.sinc(f) * 2 ** (-((f / self.square) ** 2) / 2)
        sent = fft.fft(x) * fft.fft(self.taps / np.linalg.norm(self.taps), self.uses)
        noise = rng.normal(size=(len(f), 2)).view(complex)[:, 0] * 10 ** (-self.snr_db / 20) * FINE**0.5
        noise = fft.fft(noise / 2**0.5 if np.iscomplexobj(x) else noise.real) * (np.abs(f) < self.samples / 2)
        spectrum = FINE * np.tile(sent, FINE) * pulse + noise
        count = round(self.uses * self.samples * (1.3 if self.sync else 1))
        t = np.arange(count) / (self.samples * (1 + 1e-6 * self.ppm))
        t += self.wander * np.sin(2 * np.pi * t / 20_000) - self.sync * self.uses / 5
        t += rng.uniform(-0.5, 0.1) if start is None else start
        y = ndimage.map_coordinates(fft.ifft(spectrum), [t * FINE], mode="grid-wrap")
        y, ideal = y * np.exp(2j * np.pi * self.carrier * t), fft.ifft(spectrum * pulse)[::FINE]
        return (x, y, t, ideal) if np.iscomplexobj(x) else (x, y.real, t, ideal.real)

    def read(self, x: np.ndarray, y: np.ndarray) -> qsclearn.Record:
        return qsclearn.read_record({"x": x}, {"y": y}, samples=self.samples, sync=self.sync)

    def channel(self) -> TrellisChannel:
        taps = self.taps / np.linalg.norm(self.taps)
        return gaussian_link(constellation_points(self.constellation), taps, 10 ** (-self.snr_db / 20), None)

    def exact_rate(self, x: np.ndarray, ideal: np.ndarray) -> float:
        channel, test = self.channel(), slice(-self.uses // 5, None)
        symbols = channel.metadata.coding.encode(qsclearn.Record(x[test], ideal[test]))
        uniform = qsclearn.Source(np.full(channel.inputs, 1 / channel.inputs))
        return float(terms(channel.distribution(), symbols, "lower-bound", uniform).mean())

    def true_ppm(self, t: np.ndarray) -> float:
        return 1e6 * (1 / np.polyfit(np.arange(len(t)), t, 1)[0] / self.samples - 1)


NAMED = {
    "20 ppm": Capture(),
    "20 ppm, ten times as long": Capture(uses=600_000),
    "3.2 samples, sync": Capture(snr_db=22, samples=3.2, ppm=-50, sync=True),
    "1 ppm": Capture(ppm=1),
    "-500 ppm, wander": Capture(ppm=-500, wander=0.5, samples=4),
    "1.25 samples": Capture(samples=1.25, roll_off=0.2),
    "roll-off 0.02": Capture(roll_off=0.02),
    "16-QAM, carrier offset": Capture("qam16", 15, ppm=200, roll_off=0.1, carrier=0.02),
    "square pulses, aliased": Capture(ppm=50, square=0.7),
}


def measure(capture: Capture, seed: int) -> Row:
    """With square pulses, the reference is the fit of the same link with no offset."""
    x, y, t, ideal = capture.draw(seed)
    began = time.perf_counter()
    result = qsclearn.fit(capture.read(x, y), progress=False)
    seconds, bound = time.perf_counter() - began, result.lower_bound.value
    if capture.square:
        still = capture.read(*capture._replace(ppm=0).draw(seed)[:2])
        exact = qsclearn.fit(still, progress=False).lower_bound.value
    else:
        exact = capture.exact_rate(x, ideal)
    figures = {"exact": exact, "bound": bound, "gap": exact - bound, "seconds": seconds}
    return figures | {"true_ppm": capture.true_ppm(t), "found_ppm": result.clock.ppm}


def named(link: str) -> Row:
    return measure(NAMED[link], 0)


def random(seed: int) -> Row:
    """These links played no part in development."""
    rng = np.random.default_rng([seed, 0])
    constellation, snr_db = [("pam2", 6), ("pam4", 14), ("qam4", 6), ("qam16", 14)][seed % 4]
    capture = Capture(
        constellation,
        snr_db + rng.uniform(-3, 3),
        samples=[2, round(rng.uniform(1.5, 6), 3), 4][seed % 3],
        ppm=rng.choice([-1, 1]) * 10 ** rng.uniform(0.3, 2.7),
        roll_off=rng.uniform(0.05, 0.5),
        taps=(1, rng.uniform(-0.5, 0.5)),
        wander=rng.uniform(0, 0.5) * rng.integers(2),
        sync=bool(rng.integers(2)),
    )
    return capture._asdict() | {"taps": capture.taps[1]} | measure(capture, seed)


def coverage(seed: int) -> Row:
    """Every other capture needs `sync` and has a fraction of samples."""
    capture = Capture("pam2", 4, [2, 2.5][seed % 2], ppm=150, sync=bool(seed % 2), uses=10_000)
    x, y, *_ = capture.draw(seed)
    result = qsclearn.fit(capture.read(x, y), model="trellis", progress=False)
    noise, weights = np.polynomial.hermite_e.hermegauss(101)
    snr = 10 ** (capture.snr_db / 10)
    true = 1 - weights @ np.log2(1 + np.exp(-2 * snr - 2 * snr**0.5 * noise)) / weights.sum()
    low = result.lower_bound.interval()[0]
    return {"gap": true - result.lower_bound.value, "above": low > true, "ppm_error": result.clock.ppm - 150}


def independent(inputs: str, seed: int) -> Row:
    """The capture has a clock, but is of other symbols. `score` may also move it by whole symbols."""
    capture, rng = Capture("pam2", 10, ppm=150, uses=10_000), np.random.default_rng([seed, 2])
    x = rng.integers(2, size=2 * capture.uses)
    if inputs != "random":
        degree = int(inputs.removeprefix("prbs"))
        x = max_len_seq(degree, state=[1, *x[: degree - 1]], length=len(x))[0]
    first, second = (
        capture.read(sent, capture.draw(2 * seed + half)[1]) for half, sent in enumerate(np.split(x, 2))
    )
    result = qsclearn.fit(first, model="trellis", progress=False)
    bounds = {"fit": result.lower_bound, "score": qsclearn.score(result.channel, second).lower_bound}
    return {f"{name}_significant": bool(bound and bound.interval()[0] > 0) for name, bound in bounds.items()}


def nearly_uniform(inputs: int, divergence: float) -> Row:
    """Over 200 seeds of a noiseless channel, whose interval is the narrowest. Its rate is the entropy."""
    law = 1 + np.resize([1, -1], inputs) * (2 * np.log(2) * divergence) ** 0.5
    law, rows = law / law.sum(), []
    for seed in range(200):
        x = np.random.default_rng([seed, 3]).choice(inputs, 20_000, p=law)
        prepared = prepare(qsclearn.Record(x * (1 + 1j), x + 0.5), Settings())
        test = prepared.split.parts(prepared.whole).test
        found = estimate(-prepared.law.source.log_terms(test), test)
        gap = -law @ np.log2(law) - found.value + prepared.law.excess(test)
        error = max(found.stderr, np.log2(test.uses) / test.uses)
        rows.append((prepared.law.uneven is not None, gap, gap < -1.96 * error))
    return dict(zip(("taken_as_uniform", "gap", "above"), np.mean(rows, 0), strict=True))


def dense(constellation: str, snr_db: int) -> Row:
    capture = Capture(constellation, snr_db)
    x, _, _, y = capture.draw(0)
    began = time.perf_counter()
    bound = qsclearn.fit(qsclearn.Record(x, y), progress=False).lower_bound.value
    return {"seconds": time.perf_counter() - began, "bound": bound, "exact": capture.exact_rate(x, y)}


SECTIONS = {
    "named": (named, [{"link": link} for link in NAMED]),
    "random": (random, [{"seed": seed} for seed in range(9100, 9108)]),
    "coverage": (coverage, [{"seed": seed} for seed in range(200)]),
    "independent": (
        independent,
        [{"inputs": name, "seed": seed} for name in ("random", "prbs15", "prbs31") for seed in range(20)],
    ),
    "uniform": (
        nearly_uniform,
        [{"inputs": count, "divergence": bits} for count in (16, 256) for bits in (0, 0.001, 0.004)]
        + [{"inputs": 1024, "divergence": bits} for bits in (0, 0.004, 0.03, 0.3)],
    ),
    "dense": (dense, [{"constellation": "qam256", "snr_db": 27}, {"constellation": "qam1024", "snr_db": 30}]),
}

if __name__ == "__main__":
    run_sections("timing", SECTIONS, __doc__)
