"""Continuous inputs: `python -m experiments.continuous [named] [fresh] [coverage]`.

Each record is drawn with plain NumPy, and fitted with no flags. The exact rate is the true channel's on the
same test part, or under interference the integral over its spectrum.
"""

import time
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import qsclearn
from experiments.tables import Row, run_sections

USES, SEEDS, SHORT = 60_000, 200, 6000
_LADDER = np.linspace(-4, 4, 64)  # a converter of six bits, in deviations
_SHAPED = stats.norm.pdf(_LADDER) / stats.norm.pdf(_LADDER).sum()


class Link(NamedTuple):
    """Inputs of power 1 from a law on each axis, an echo of the last one or a tanh, and Gaussian noise."""

    law: str  # "gaussian", "uniform" or "lattice"
    axes: int
    snr_db: float
    echo: float = 0.0
    saturates: bool = False

    @property
    def noise(self) -> float:
        return 10 ** (-self.snr_db / 20)

    def parts(self, uses: int, rng: np.random.Generator) -> np.ndarray:
        shape = uses, self.axes
        if self.law == "uniform":
            return rng.uniform(-np.sqrt(3), np.sqrt(3), shape)
        return rng.normal(size=shape) if self.law == "gaussian" else rng.choice(_LADDER, shape, p=_SHAPED)

    def draw(self, seed: int, uses: int = USES) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and outputs, each as [use, axis]."""
        rng = np.random.default_rng([seed, 4])
        x = self.parts(uses, rng)
        sent = np.tanh(x) if self.saturates else x
        return x, sent + self.echo * np.roll(x, 1, 0) + self.noise * rng.normal(size=x.shape)

    def exact(self, x: np.ndarray, y: np.ndarray) -> float:
        if self.echo:
            gains = np.abs(1 + self.echo * np.exp(2j * np.pi * np.arange(1000) / 1000)) ** 2
            return self.axes * np.log2(1 + gains / self.noise**2).mean() / 2
        if self.saturates:  # of Gaussian inputs
            x, grid = np.tanh(x), np.tanh(_LADDER)
            output = special.logsumexp(stats.norm.logpdf(y[..., None], grid, self.noise), -1, b=_SHAPED)
        elif self.law == "gaussian":
            output = stats.norm.logpdf(y, scale=np.hypot(1, self.noise))
        elif self.law == "uniform":
            edges = special.ndtr((np.array([1, -1]) * np.sqrt(3) - np.abs(y)[..., None]) / self.noise)
            output = np.log((edges[..., 0] - edges[..., 1]) / np.sqrt(12))
        else:
            output = special.logsumexp(stats.norm.logpdf(y[..., None], _LADDER, self.noise), -1, b=_SHAPED)
        return (stats.norm.logpdf(y, x, self.noise) - output).sum(1).mean() / np.log(2)


def record_of(x: np.ndarray, y: np.ndarray) -> qsclearn.Record:
    return qsclearn.Record(*(each[:, 0] if x.shape[1] == 1 else each @ [1, 1j] for each in (x, y)))


NAMED = {
    "cv-qkd": Link("gaussian", 2, 3.0),
    "faint": Link("gaussian", 2, -20),
    "real, echo": Link("gaussian", 1, 10, echo=0.5),
    "uniform": Link("uniform", 2, 20),
    "saturated": Link("gaussian", 1, 20, saturates=True),
    "lattice": Link("lattice", 2, 30),
}


def measure(link: Link, seed: int, uses: int) -> Row:
    x, y = link.draw(seed, uses)
    start = time.process_time()
    bound = qsclearn.fit(record_of(x, y), progress=False).lower_bound
    seconds, exact = time.process_time() - start, link.exact(x[-uses // 5 :], y[-uses // 5 :])
    return {"exact": exact, "bound": bound.value, "gap": exact - bound.value, "cpu_seconds": seconds}


def named(link: str, uses: int) -> Row:
    return measure(NAMED[link], 0, uses)


def fresh(seed: int) -> Row:
    rng = np.random.default_rng(seed)
    link = Link(("gaussian", "uniform")[seed % 2], int(rng.integers(1, 3)), round(rng.uniform(-10, 20), 1))
    return {"link": str(tuple(link))} | measure(link, seed, USES)


def coverage(link: str, independent: bool) -> Row:
    """With `independent`, the outputs are those of another record."""
    own, bounds = NAMED[link], []
    truth = 0 if independent else own.exact(*own.draw(SEEDS, 500_000))
    for seed in range(SEEDS):
        x, y = own.draw(seed, SHORT)[0], own.draw(seed + SEEDS * independent, SHORT)[1]
        bounds.append(qsclearn.fit(record_of(x, y), model="equaliser", progress=False).lower_bound)
    bounds = [bound for bound in bounds if bound]
    return {
        "bounds": len(bounds),
        "truth": truth,
        "mean": np.mean([bound.value for bound in bounds]),
        "too_high": np.mean([bound.interval()[0] > truth for bound in bounds]),
    }


_COVERED = "cv-qkd", "real, echo", "uniform", "saturated"
SECTIONS = {
    "named": (
        named,
        [{"link": link, "uses": USES} for link in NAMED] + [{"link": "cv-qkd", "uses": 10 * USES}],
    ),
    "fresh": (fresh, [{"seed": seed} for seed in range(9200, 9204)]),
    "coverage": (
        coverage,
        [{"link": link, "independent": flag} for link in _COVERED for flag in (False, True)],
    ),
}

if __name__ == "__main__":
    run_sections("continuous", SECTIONS, __doc__)
