"""A PRBS through nonlinear and linear links: `python -m experiments.ghosts [SECTION ...]`.

Each link is fitted on a PRBS, and its saved model is scored on a new record of random inputs. A nonlinear
link's true rate comes from the forward algorithm. A linear link is also fitted on random inputs.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.signal import lfilter, max_len_seq

import qsclearn
from experiments.tables import Row, run_sections
from qsclearn import Record
from qsclearn.fitting.result import FitResult

USES = 50_000
RUNS, STEPS, SETTLING = 200, 2000, 20  # of the forward algorithm
# b[t] = b[t - degree] xor b[t - tap]. The usual taps come first, and then their mirror images.
GENERATORS = [(15, 14), (20, 3), (23, 18), (31, 28), (15, 1), (20, 17), (23, 5), (31, 3)]
PAM4 = np.array([-3, -1, 3, 1]) / np.sqrt(5)  # in the order of their bits, by Gray's code
POINTS = {
    "binary": np.array([-1.0, 1.0]),
    "pam4": PAM4,
    "qam16": (PAM4[:, None] + 1j * PAM4).ravel() / np.sqrt(2),
}
RESPONSES = {
    "short": [0.4, 1, 0.5],
    "long": 0.75 ** np.arange(16) * np.cos(0.5 * np.arange(16)),
    "echo": [1, 0.3, *np.zeros(25), 0.35],
}
Link = Callable[[np.ndarray], np.ndarray]  # from inputs [..., use] to the outputs' means


def inputs(points: np.ndarray, degree: int, tap: int, rng: np.random.Generator) -> np.ndarray:
    width = len(points).bit_length() - 1
    start = np.append(1, rng.integers(2, size=degree - 1))
    bits = max_len_seq(degree, start, USES * width, [degree - tap])[0]
    return points[bits.reshape(-1, width) @ 2 ** np.arange(width)[::-1]]


def record(link: Link, x: np.ndarray, noise: float, rng: np.random.Generator) -> Record:
    y = link(x) + noise * rng.normal(size=len(x))
    if np.iscomplexobj(x):
        y = y + 1j * noise * rng.normal(size=len(x))
    return Record(x, y)


def true_rate(link: Link, points: np.ndarray, memory: int, noise: float, rng: np.random.Generator) -> float:
    means = link(np.array(list(product(points, repeat=memory + 1))))[:, -1]
    errors = rng.normal(size=(RUNS, STEPS))
    y = link(rng.choice(points, (RUNS, STEPS))) + noise * errors
    belief, nats = np.ones((RUNS, len(points) ** memory)), []
    for samples, error in zip(y.T[memory:], errors.T[memory:], strict=True):
        densities = np.exp(-((samples[:, None] - means) ** 2) / (2 * noise**2))
        branches = densities * belief.repeat(len(points), 1) / len(points)
        belief = branches.reshape(RUNS, len(points), -1).sum(1)
        nats.append(-np.log(belief.sum(1)) - error**2 / 2)
        belief /= belief.sum(1, keepdims=True)
    return float(np.mean(nats[SETTLING:]) / np.log(2))


def drawn_link(kind: str, memory: int, rng: np.random.Generator) -> Link:
    taps = rng.uniform(0.3, 1, memory + 1)
    taps /= np.linalg.norm(taps)
    strength, (first, second) = rng.uniform(0.3, 1), rng.choice(memory + 1, 2, replace=False)

    def link(x: np.ndarray) -> np.ndarray:
        linear = lfilter(taps, 1, x)
        if kind == "square":
            return linear - 0.7 * strength * linear**2
        if kind == "clipping":
            return linear.clip(-strength, 1.5 * strength)
        return linear + 1.3 * strength * np.roll(x, first, -1) * np.roll(x, second, -1)

    return link


def figures(result: FitResult, fresh: Record) -> Row:
    return {
        "bound": result.lower_bound.value,
        "stderr": result.lower_bound.stderr,
        "equaliser": result.linear_equaliser_bound.value,
        "on_random": qsclearn.score(result.channel, fresh).lower_bound.value,
        "delay": result.delay,
        "warned": any("PRBS" in warning for warning in result.warnings),
    }


def nonlinear(number: int) -> Row:
    rng = np.random.default_rng([number, 2])
    kind, alphabet = ("square", "clipping", "product")[number % 3], ("binary", "pam4")[number // 10]
    degree, tap = GENERATORS[4 * (number % 2) + (0, 0, 1, 2, 3)[number % 5]]
    points, memory = POINTS[alphabet], int(rng.integers(1, 4))
    link, random = drawn_link(kind, memory, rng), rng.choice(points, USES)
    noise = link(random).std() * rng.uniform(1, 1.6) / len(points)
    result = qsclearn.fit(record(link, inputs(points, degree, tap, rng), noise, rng), progress=False)
    about = {"kind": kind, "alphabet": alphabet, "degree": degree, "tap": tap, "memory": memory}
    found = figures(result, record(link, random, noise, rng))
    return about | {"rate": true_rate(link, points, memory, noise, rng)} | found


def linear(response: str, alphabet: str, degree: int, tap: int) -> Row:
    rng, points = np.random.default_rng([degree, tap]), POINTS[alphabet]
    taps, noise = RESPONSES[response] / np.linalg.norm(RESPONSES[response]), 1.2 / len(points) ** 0.8

    def sent(x: np.ndarray) -> Record:
        return record(lambda each: lfilter(taps, 1, each), x, noise, rng)

    pseudo, random = sent(inputs(points, degree, tap, rng)), sent(rng.choice(points, USES))
    result, other = (qsclearn.fit(each, model="trellis", progress=False) for each in (pseudo, random))
    return figures(result, random) | {"fitted_on_random": other.lower_bound.value}


LINEAR = [
    {"response": response, "alphabet": alphabet, "degree": degree, "tap": tap}
    for response, (alphabet, degree, tap) in product(
        RESPONSES,
        [("binary", 15, 14), ("binary", 15, 1), ("pam4", 15, 14), ("pam4", 23, 18), ("qam16", 31, 28)],
    )
]
SECTIONS: dict[str, tuple[Callable[..., Row], list[Row]]] = {
    "nonlinear": (nonlinear, [{"number": number} for number in range(20)]),
    "linear": (linear, LINEAR),
}

if __name__ == "__main__":
    run_sections("ghosts", SECTIONS, __doc__)
