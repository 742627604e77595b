"""Long responses, two streams and moving gains: `python -m experiments.equaliser [SECTION ...]`.

Each record is drawn with plain NumPy. The reference is the rate of a receiver that knows the gains and sees
no interference, by quadrature, on the same test part. The sections are "named", "fresh", "coverage", "null" and
"prbs".
"""

from typing import NamedTuple

import numpy as np
from scipy import signal, special

import qsclearn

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

    def draw(self, seed: int, uses: int = USES, degree: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inputs and outputs [use, stream], and the gains [use]."""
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
        noise = rng.normal(size=(*v.shape, 2)) @ [1, 1j] * 10 ** (-self.snr_db / 20)
        return x[margin:-margin], v + noise / np.sqrt(2) if self.is_complex else (v + noise).real, gains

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
    "rician": Link(4, True, 18, doppler=1e-3, rice=5),
    "rayleigh": Link(4, True, 18, doppler=1e-3),
    "two-64-qam": Link(8, True, 20, streams=2, dispersion=150),
}
