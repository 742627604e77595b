"""Brute force for the tests: random channels as plain arrays, and probabilities by direct enumeration."""

import itertools
from dataclasses import dataclass

import numpy as np

import qsclearn


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def isometry(rng, rows, columns):
    return np.linalg.qr(gaussian(rng, rows, columns))[0]


def density(rng, size):
    root = gaussian(rng, size, size)
    return root @ root.conj().T / np.vdot(root, root).real


def povm(rng, outcomes, size):
    roots = isometry(rng, outcomes * size, size).reshape(outcomes, size, size)
    return roots.conj().swapaxes(1, 2) @ roots


def words(symbols, length):
    return list(itertools.product(range(symbols), repeat=length))


@dataclass
class Quantum:
    """Kraus operators [x, y, k, d, d] that act on a density matrix."""

    kraus: np.ndarray
    state: np.ndarray

    def channel(self, **labels):
        return qsclearn.QuantumStateChannel.from_kraus(self.kraus, self.state, **labels)

    def probability(self, x, y):
        """W(y | x), where None in y is any output."""
        state = self.state
        for sent, received in zip(x, y, strict=True):
            operators = self.kraus[sent, slice(None) if received is None else [received]]
            state = sum(k @ state @ k.conj().T for group in operators for k in group)
        return state.trace().real


@dataclass
class Classical:
    """A law [x, y, next state, state], summed over every path of the state."""

    law: np.ndarray
    state: np.ndarray

    def channel(self, **labels):
        return qsclearn.FiniteStateChannel.from_law(self.law, self.state, **labels)

    def probability(self, x, y):
        paths = np.array(words(len(self.state), len(x) + 1)).T
        weights = self.state[paths[0]]
        for t, (sent, received) in enumerate(zip(x, y, strict=True)):
            step = self.law[sent].sum(0) if received is None else self.law[sent, received]
            weights = weights * step[paths[t + 1], paths[t]]
        return weights.sum()


def random_model(kind, seed, inputs=2, outputs=2, size=2, rank=2):
    """A channel with no symmetry: a quantum one is complex and not unital."""
    rng = np.random.default_rng(seed)
    if kind == "classical":
        law = rng.dirichlet(np.full(outputs * size, 0.7), (inputs, size))
        law = law.reshape(inputs, size, outputs, size).transpose(0, 2, 3, 1)
        return Classical(law, rng.dirichlet(np.ones(size)))
    kraus = np.array([isometry(rng, outputs * rank * size, size) for _ in range(inputs)])
    return Quantum(kraus.reshape(inputs, outputs, rank, size, size), density(rng, size))


@dataclass
class Markov:
    """A table [context, x] and the law of the first context. One row is an i.i.d. source."""

    table: np.ndarray
    start: np.ndarray

    def source(self):
        return qsclearn.Source(self.table, self.start)

    def probability(self, x):
        contexts, inputs = self.table.shape
        pasts = words(inputs, round(np.log(contexts) / np.log(inputs)))
        total = 0.0
        for past, weight in zip(pasts, self.start, strict=True):
            for sent in x:
                weight *= self.table[pasts.index(past), sent]
                past = (*past, sent)[1:]
            total += weight
        return total


def random_source(seed, order, inputs=2):
    rng = np.random.default_rng([seed, 7])
    return Markov(rng.dirichlet(np.full(inputs, 2), inputs**order), rng.dirichlet(np.ones(inputs**order)))


def block_law(model, inputs, outputs, length):
    """W(y | x) for all blocks, as [x, y] in the order of `words`."""
    return np.array(
        [[model.probability(x, y) for y in words(outputs, length)] for x in words(inputs, length)]
    )


def posteriors(model, source, y):
    """P(x_t | y) as [t, x]."""
    inputs = source.table.shape[1]
    found = np.zeros((len(y), inputs))
    for x in words(inputs, len(y)):
        found[np.arange(len(y)), x] += source.probability(x) * model.probability(x, y)
    return found / found.sum(1, keepdims=True)


def probability(channel, x, y):
    """What the package itself says W(y | x) is."""
    return 2 ** (len(x) * channel.log_likelihood(qsclearn.Record(x, y)).item())


def assert_same_law(channel, expected, length=3):
    """The channel gives every block the probability `expected(x, y)`."""
    blocks = list(itertools.product(words(channel.inputs, length), words(channel.outputs, length)))
    found = [probability(channel, x, y) for x, y in blocks]
    np.testing.assert_allclose(found, [expected(x, y) for x, y in blocks], atol=1e-12, rtol=0)


def choi_matrices(kraus):
    """The sum of |i><j| kron N(|i><j|), for operators [x, y, k, d, d]."""
    size = kraus.shape[-1]
    units = np.eye(size * size).reshape(-1, size, size)
    return np.array(
        [
            [sum(np.kron(e, k @ e @ k.conj().T) for e in units for k in group) for group in row]
            for row in kraus
        ]
    )


def trace_excess(choi):
    size = round(choi.shape[-1] ** 0.5)
    return np.einsum("xyiaja->xij", choi.reshape(*choi.shape[:2], *[size] * 4)) - np.eye(size)


def invalidity(choi):
    """The largest violation of Hermiticity, positivity or the trace constraint."""
    skew = np.abs(choi - choi.conj().swapaxes(-1, -2)).max()
    return max(skew, -np.linalg.eigvalsh(choi).min(), np.abs(trace_excess(choi)).max())


def nearest_channel(choi):
    """Dykstra's alternating projections, in complex arithmetic."""
    size, correction = round(choi.shape[-1] ** 0.5), 0
    for _ in range(20_000):
        values, vectors = np.linalg.eigh(choi + correction)
        positive = (vectors * values.clip(0)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
        correction = choi + correction - positive
        choi = positive - np.kron(trace_excess(positive), np.eye(size))[:, None] / (choi.shape[1] * size)
        if np.abs(choi - positive).max() < 1e-13:
            return choi
    raise AssertionError("Dykstra's method did not converge")


def entropy(probabilities):
    p = np.asarray(probabilities, float)
    return -(p[p > 0] * np.log2(p[p > 0])).sum()


def memoryless_rate(inputs, law):
    """I(X; Y) for the input law [x] and the channel law [x, y]."""
    joint = np.array(inputs)[:, None] * law
    return entropy(inputs) + entropy(joint.sum(0)) - entropy(joint)


def assert_within_errors(found, expected):
    """The estimate is within four standard errors, and these are small enough to mean something."""
    assert found.stderr < 0.01
    assert abs(found.value - expected) < 4 * found.stderr + 1e-9
