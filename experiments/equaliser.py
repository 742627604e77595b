"""Long responses, two streams and moving gains: `python -m experiments.equaliser [SECTION ...]`.

Each record is drawn with plain NumPy. The reference, by quadrature, is the rate of a receiver that knows the
gains and the bursts, and meets no interference. So it is the true rate only for a flat, steady link, and else
lies above that.

| section | measures |
| --- | --- |
| named, fresh | the gap of a fit with no flags; the fresh links played no part in development |
| coverage | how often the interval lies above the reference, over 200 seeds |
| null | the same against 0 over 40 seeds, with outputs that are independent of the inputs |
| prbs | what a model that was fitted to a PRBS loses on random inputs |
"""

import time
from typing import NamedTuple

import numpy as np
from scipy import signal, special

import qsclearn
from experiments.tables import Row, run_sections
from qsclearn.fitting.result import FitResult
from qsclearn.rates.estimates import Estimate

USES = 60_000
_TAPS = {15: 14, 31: 28}


def prbs(degree: int, count: int, rng: np.random.Generator) -> np.ndarray:
    state = np.append(1, rng.integers(2, size=degree - 1))
    return signal.max_len_seq(degree, state, count, [degree - _TAPS[degree]])[0]


class Link(NamedTuple):
    """The inputs pass a response of unit energy, a bend, a gain and a turn of two streams, and get noise."""

    levels: int  # on each axis
    is_complex: bool
    snr_db: float
    taps: tuple[tuple[int, complex], ...] = ((0, 1),)
    dispersion: int = 0  # the symbols that it spreads a pulse over
    bend: float = 0.0
    smear: float = 0.0  # a further tap, after the bend
    doppler: float = 0.0
    rice: float = 0.0  # the steady path's power over the scattered ones'
    streams: int = 1
    turn: float = 0.0  # radians a use
    carrier: float = 0.0  # its offset in radians a use
    bursts: float = 1.0  # the factor on the noise in a tenth of the uses, which come in runs of about 100

    def axis(self) -> np.ndarray:
        levels = np.arange(1.0 - self.levels, self.levels, 2)
        return levels / np.sqrt((1 + self.is_complex) * np.mean(levels**2))

    def inputs(self, uses: int, rng: np.random.Generator, degree: int = 0) -> np.ndarray:
        """[use, stream]: random, or Gray-coded from a PRBS of this degree."""
        shape = self.streams, uses, 1 + self.is_complex, self.levels.bit_length() - 1
        bits = rng.integers(2, size=shape)
        if degree:
            bits = np.reshape([prbs(degree, bits[0].size, rng) for _ in bits], shape)
        parts = self.axis()[np.bitwise_xor.accumulate(bits, 3) @ 2 ** np.arange(shape[3])[::-1]]
        return (parts @ [1, 1j] if self.is_complex else parts[..., 0]).T

    def gains(self, uses: int, rng: np.random.Generator) -> np.ndarray:
        """[use], by Clarke's model."""
        if not self.doppler:
            return np.ones(uses)
        shifts, phases = self.doppler * np.cos(rng.uniform(0, np.pi, 64)), rng.uniform(size=64)
        paths = sum(
            np.exp(2j * np.pi * (f * np.arange(uses) + p)) for f, p in zip(shifts, phases, strict=True)
        )
        return (np.sqrt(self.rice) + paths / 8) / np.sqrt(1 + self.rice)

    def noise_factors(self, uses: int, rng: np.random.Generator) -> np.ndarray:
        if self.bursts == 1:
            return np.ones(uses)
        stays = rng.geometric([1 / 900, 1 / 100], (uses // 100, 2)).ravel()
        return np.resize([1, self.bursts], len(stays)).repeat(stays)[-uses:]

    def draw(self, seed: int, uses: int = USES, degree: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inputs and outputs [use, stream], and the gains [use] over the noise's factors."""
        rng, margin = np.random.default_rng([seed, 7]), 8192
        gains, x = self.gains(uses, rng), self.inputs(uses + 2 * margin, rng, degree)
        f = np.fft.fftfreq(len(x))
        response = sum(tap * np.exp(-2j * np.pi * f * lag) for lag, tap in self.taps)
        response = (
            response * np.exp(1j * np.pi * self.dispersion * f**2) / np.linalg.norm([t for _, t in self.taps])
        )
        v = np.fft.ifft(np.fft.fft(x, axis=0) * response[:, None], axis=0)[margin:-margin]
        v = (v + self.bend * np.abs(v) ** 2) * gains[:, None]
        v = v + self.smear * np.roll(v, 1, 0)
        if self.streams == 2:
            angles = (0.6 + self.turn * np.arange(uses))[:, None]
            v = (np.cos(angles) * v + np.sin(angles) * v[:, ::-1] * [1, -1]) * np.exp([0.3j, -1.1j])
        v = v * np.exp(1j * self.carrier * np.arange(uses))[:, None]
        noise = rng.normal(size=(*v.shape, 2)) @ [1, 1j] * 10 ** (-self.snr_db / 20)
        factors = self.noise_factors(uses, rng)
        noise *= factors[:, None]
        y = v + noise / np.sqrt(2) if self.is_complex else (v + noise).real
        return x[margin:-margin], y, gains / factors

    def reference(self, gains: np.ndarray) -> float:
        """Bits per use with no interference, for a receiver that knows these gains."""
        nodes, weights = special.roots_hermitenorm(60)
        sizes = np.linspace(0, np.abs(gains).max(), 200)
        steps = (
            np.subtract.outer(self.axis(), self.axis())
            * np.sqrt(1 + self.is_complex)
            * 10 ** (self.snr_db / 20)
        )
        distances = np.multiply.outer(sizes, steps)[..., None]
        doubt = special.logsumexp(-distances * (distances / 2 + nodes), 2) @ weights / weights.sum()
        bits = np.log2(self.levels) - doubt.mean(1) / np.log(2)
        return self.streams * (1 + self.is_complex) * float(np.interp(np.abs(gains), sizes, bits).mean())


def record_of(x: np.ndarray, y: np.ndarray) -> qsclearn.Record:
    return qsclearn.Record([x], [y]) if x.shape[1] > 1 else qsclearn.Record(x[:, 0], y[:, 0])


NAMED = {
    "dispersion": Link(4, True, 15, dispersion=150),
    "echo": Link(4, False, 24, ((0, 1), (300, 0.3))),
    "polarisations": Link(4, True, 15, streams=2),
    "turning": Link(4, True, 15, streams=2, turn=2e-5),
    "coherent": Link(4, True, 15, dispersion=100, streams=2, turn=2e-5, carrier=-0.1),
    "rician": Link(4, True, 18, doppler=1e-3, rice=5),
    "rayleigh": Link(4, True, 18, doppler=1e-3),
    "two 64-qam": Link(8, True, 20, streams=2, dispersion=150),
    "echo and interference": Link(4, False, 16, ((0, 1), (1, 0.6), (2, 0.3), (300, 0.2))),
    "polarisations in bursts": Link(4, True, 16, streams=2, bursts=4),
    "echo in bursts": Link(4, False, 20, ((0, 1), (220, 0.25)), bursts=5),
}
BENT = {
    "bent dispersion": Link(2, True, 5, dispersion=30, bend=0.4),
    "bent and smeared": Link(2, True, 5, dispersion=100, bend=0.3, smear=0.6),
    "bent echo": Link(2, False, 6, ((0, 1), (1, 0.6), (200, 0.5)), bend=0.1),
}
FORMS = "dispersion", "turning", "rayleigh", "echo and interference", "echo in bursts"
COVERED = "dispersion", "polarisations", "turning", "rician", "rayleigh", "polarisations in bursts"
FRESH_SEEDS, SEEDS, SHORT = range(9100, 9108), 200, 20_000


def measure(link: Link, seed: int, uses: int = USES) -> Row:
    x, y, gains = link.draw(seed, uses)
    start = time.process_time()
    result = qsclearn.fit(record_of(x, y), progress=False)
    reference, bound = link.reference(gains[-uses // 5 :]), result.lower_bound
    figures = {
        "reference": reference,
        "bound": bound.value,
        "stderr": bound.stderr,
        "gap": reference - bound.value,
    }
    return figures | {"model": result.model, "cpu_seconds": time.process_time() - start}


def named(link: str, uses: int, seed: int) -> Row:
    return measure(NAMED[link], seed, uses)


def fresh(seed: int) -> Row:
    """In turn: dispersion, an echo, two streams that turn behind dispersion, and fading."""
    rng = np.random.default_rng([seed, 0])
    levels = int(rng.choice([2, 4, 8]))
    flat = Link(levels, True, round(6 * (levels.bit_length() - 1) + rng.uniform(0, 5), 1))
    echo = (0, 1), (int(rng.integers(200, 4000)), round(rng.uniform(0.1, 0.3), 2))
    link = [
        flat._replace(dispersion=int(rng.integers(100, 500))),
        flat._replace(is_complex=False, taps=echo),
        flat._replace(streams=2, dispersion=int(rng.integers(200)), turn=round(rng.uniform(1e-5, 5e-5), 6)),
        flat._replace(doppler=round(rng.uniform(3e-4, 1e-3), 5), rice=int(rng.integers(4))),
    ][seed % 4]
    drawn = {name: value for name, value in link._asdict().items() if value != link._field_defaults.get(name)}
    return {"link": str(drawn)} | measure(link, seed)


def _too_high(bounds: list[Estimate], truth: float) -> Row:
    values = np.array([bound.value for bound in bounds])
    return {
        "truth": truth,
        "mean": values.mean(),
        "spread": values.std(ddof=1),
        "stderr": np.mean([bound.stderr for bound in bounds]),
        "too_high": np.mean([bound.interval()[0] > truth for bound in bounds]),
    }


def _equalised(x: np.ndarray, y: np.ndarray) -> FitResult:
    return qsclearn.fit(record_of(x, y), model="equaliser", progress=False)


def coverage(link: str) -> Row:
    """The truth is the reference over all the records' gains."""
    drawn, bounds, references = (NAMED[link].draw(seed, SHORT) for seed in range(SEEDS)), [], []
    for x, y, gains in drawn:
        bounds.append(_equalised(x, y).lower_bound)
        references.append(NAMED[link].reference(gains))
    return _too_high(bounds, float(np.mean(references)))


def null(link: str, degree: int) -> Row:
    """The link's outputs beside other inputs: for its own model, and for one that was fitted to that pair."""
    own, scored, fitted = _equalised(*NAMED[link].draw(SEEDS, SHORT, degree)[:2]).channel, [], []
    for seed in range(SEEDS // 5):
        x, y = (
            NAMED[link].inputs(SHORT, np.random.default_rng(seed), degree),
            NAMED[link].draw(seed, SHORT)[1],
        )
        scored.append(qsclearn.score(own, record_of(x, y)).lower_bound)
        fitted.append(_equalised(x, y).lower_bound)
    return _too_high([bound for bound in fitted if bound], 0) | {
        "scored_most": max(b.value for b in scored if b)
    }


def ghosts(link: str, degree: int) -> Row:
    """Means over five records, each scored beside one of random inputs with the same gains."""
    own, on_random = [], []
    for seed in range(5):
        result = _equalised(*(NAMED | BENT)[link].draw(seed, USES, degree)[:2])
        x, y, _ = (NAMED | BENT)[link].draw(seed, USES)
        own.append(result.lower_bound.value)
        on_random.append(qsclearn.score(result.channel, record_of(x, y)[-USES // 5 :]).lower_bound.value)
    return {
        "bound": np.mean(own),
        "on_random": np.mean(on_random),
        "stderr": np.std(np.subtract(own, on_random), ddof=1) / 5**0.5,
    }


SECTIONS = {
    "named": (
        named,
        [
            {"link": link, "uses": uses, "seed": seed}
            for link in NAMED
            for uses, seed in ((USES, 0), (USES, 1), (USES, 2), (10 * USES, 0))
        ],
    ),
    "fresh": (fresh, [{"seed": seed} for seed in FRESH_SEEDS]),
    "coverage": (coverage, [{"link": link} for link in COVERED]),
    "null": (
        null,
        [
            {"link": link, "degree": degree}
            for link in FORMS
            for degree in (0, 15, 31)
            if degree != 15 or NAMED[link].streams == 1
        ],
    ),
    "prbs": (
        ghosts,
        [{"link": link, "degree": degree} for link in (*BENT, "rayleigh") for degree in (15, 31)],
    ),
}

if __name__ == "__main__":
    run_sections("equaliser", SECTIONS, __doc__)
