"""Starting points for the search, made from the training part alone. Each is an unrestricted factor."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels import choi as algebra
from qsclearn.channels import constraints
from qsclearn.channels.base import Channel
from qsclearn.channels.starts import spectrum
from qsclearn.records.symbols import Symbols


def _gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def _hermitian(rng: np.random.Generator, size: int, *shape: int) -> np.ndarray:
    matrices = _gaussian(rng, *shape, size, size)
    return (matrices + matrices.conj().swapaxes(-1, -2)) / np.sqrt(2 * size)


def _rotation(rng: np.random.Generator, size: int, angle: float, *shape: int) -> np.ndarray:
    energies, vectors = np.linalg.eigh(_hermitian(rng, size, *shape))
    return (vectors * np.exp(1j * angle * energies)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)


class ClassicalStarts:
    """Laws [x, y, next state, state] with the kinds of memory that channels have, as square roots."""

    def __init__(self, symbols: Symbols, size: int) -> None:
        self.symbols, self.size, self.law = symbols, size, spectrum.memoryless_law(symbols)

    def _emissions(self, rng: np.random.Generator, spread: float) -> np.ndarray:
        weights = self.law[..., None] * np.exp(spread * rng.normal(size=(*self.law.shape, self.size)))
        return (weights / weights.sum(1, keepdims=True))[:, :, None, :]

    def _register(self, rng: np.random.Generator, letters: np.ndarray) -> np.ndarray:
        """The state holds the last few `letters[x, y]`, as in intersymbol interference."""
        following = (np.arange(self.size) * (letters.max() + 1) + letters[..., None]) % self.size
        return (following[:, :, None, :] == np.arange(self.size)[:, None]) * self._emissions(rng, 0.1)

    def _letters(self, rng: np.random.Generator) -> np.ndarray:
        """What a register might keep of a use: a coarse output, that and the input, or if it was likely."""
        x, y = np.indices(self.law.shape)
        levels = min(self.size, int(rng.choice([2, 4])))
        sent, received = (v * min(levels, v.max() + 1) // (v.max() + 1) for v in (x, y))
        likely = (self.law == self.law.max(1, keepdims=True)).astype(int)
        return [received, sent * (received.max() + 1) + received, likely][rng.integers(3)]

    def fresh(self, rng: np.random.Generator, index: int) -> np.ndarray:
        size, family = self.size, index % 6
        if family in (0, 3):
            inputs = np.indices(self.law.shape)[0] * min(size, len(self.law)) // len(self.law)
            law = self._register(rng, inputs if family == 0 and len(self.law) > 1 else self._letters(rng))
            leak = 0.03
        elif family in (1, 4):  # states that last, as in bursts
            law, leak = np.eye(size) * self._emissions(rng, 1.0), 10 ** rng.uniform(-2.5, -0.7)
        elif family == 2:  # a clock
            law, leak = np.roll(np.eye(size), 1, 0) * self._emissions(rng, 0.7), rng.uniform(0.05, 0.5)
            law = law + rng.choice([0, 1]) * np.eye(size) * self._emissions(rng, 0.7)
        else:
            law, leak = (
                rng.exponential(size=(*self.law.shape, size, size)) ** 3 * self._emissions(rng, 1.0),
                0.03,
            )
        return self._blurred(rng, law / law.sum((1, 2), keepdims=True), leak)

    def _blurred(self, rng: np.random.Generator, law: np.ndarray, leak: float) -> np.ndarray:
        return np.sqrt(
            (1 - leak) * law + leak * rng.uniform(0.2, 1.8, law.shape) * self.law[..., None, None] / self.size
        )

    def near(self, rng: np.random.Generator, factor: np.ndarray) -> np.ndarray:
        """A changed copy of a fit. A smaller one grows by splitting its states."""
        law, old = factor**2 / (factor**2).sum((1, 2), keepdims=True), factor.shape[-1]
        parents = np.resize(rng.permutation(old), self.size)
        if old == self.size:
            parents[0] = parents[-1]  # give up one state to split another
        law = law[:, :, parents][..., parents] / np.bincount(parents)[parents, None]
        law = (
            law
            * np.exp(rng.choice([0.3, 1.0]) * rng.normal(size=law.shape))
            * (1 + rng.choice([0, 10]) * np.eye(self.size))
        )
        return self._blurred(rng, law / (law.sum((1, 2), keepdims=True) + 1e-12), 0.01)

    def parameters(self, factor: np.ndarray) -> Tensor:
        return torch.from_numpy(factor)


class QuantumStarts:
    """Kraus operators [x, y, k, d, d]. Most are one rotation, weakly measured, with noise in the others.

    A random channel of full rank forgets within a use or two, and has no gradient towards a long memory.
    """

    def __init__(self, symbols: Symbols, size: int, rank: int) -> None:
        self.symbols, self.size, self.rank = symbols, size, rank
        self.classical = ClassicalStarts(symbols, size)
        self.law = self.classical.law

    @cached_property
    def _levels(self) -> np.ndarray:
        lines = spectrum.lines(self.symbols, min(self.size**2, 20))
        return spectrum.level_sets(lines, self.size, 64, np.random.default_rng(0))

    def _noise(self, rng: np.random.Generator, strength: float) -> np.ndarray:
        noise = _gaussian(rng, *self.law.shape, self.rank, self.size, self.size) / np.sqrt(
            self.size * self.rank
        )
        return strength * noise * np.sqrt(self.law)[..., None, None, None]

    def _measured(
        self, rng: np.random.Generator, unitary: np.ndarray, strength: float, noise: float
    ) -> np.ndarray:
        kraus, probe = (
            self._noise(rng, noise),
            np.eye(self.size) + strength * _hermitian(rng, self.size, *self.law.shape),
        )
        kraus[:, :, 0] += unitary @ probe * np.sqrt(self.law)[..., None, None]
        return kraus

    def _ranked(self, rng: np.random.Generator, kraus: np.ndarray) -> np.ndarray:
        """About the same channel, with `rank` operators."""
        if kraus.shape[2] > self.rank:
            return np.einsum(
                "rk,xykab->xyrab", _gaussian(rng, self.rank, kraus.shape[2]) / np.sqrt(self.rank), kraus
            )
        return np.pad(kraus, [(0, 0), (0, 0), (0, self.rank - kraus.shape[2]), (0, 0), (0, 0)])

    def fresh(self, rng: np.random.Generator, index: int) -> np.ndarray:
        size, family = self.size, index % 8
        if family in (0, 2, 4, 6):
            # The best sets of levels come up most often: a right one still needs luck with its phases.
            levels = self._levels[int(len(self._levels) * rng.random() ** 3) if index else 0]
            strength = rng.choice([0.1, 0.2])
            return self._measured(rng, np.diag(np.exp(1j * levels)), strength, strength)
        if family == 1:
            return self._measured(rng, _rotation(rng, size, 10), 0.3, rng.choice([0.2, 0.5]))
        if family == 3:
            return self._measured(rng, _rotation(rng, size, rng.choice([0.1, 0.3])), 0.3, 0.2)
        if family == 5:  # a rotation that depends on the input
            return self._measured(rng, _rotation(rng, size, 10, len(self.law), 1), 0.4, 0.4)
        roots = self.classical.fresh(rng, index // 8)
        units = np.eye(size * size).reshape(-1, size, size)
        return self._ranked(rng, roots[:, :, None] * units) + self._noise(rng, 0.1)

    def _line(self, rng: np.random.Generator) -> float:
        """The difference of two likely levels."""
        first, second = rng.choice(self._levels[rng.integers(len(self._levels))], 2, replace=False)
        return float(first - second + 0.01 * rng.normal())

    def _split(self, rng: np.random.Generator, kraus: np.ndarray) -> np.ndarray:
        """The fit beside a spectator system, and a slow rotation that couples the two.

        This is what finds the slow motion that a strong measurement hides. The noise must stay below it.
        """
        copies = -(-self.size // kraus.shape[-1])
        phases = np.exp(1j * np.arange(copies) * self._line(rng) * (rng.random() < 0.25))
        grown = np.kron(np.diag(phases), kraus)[..., : self.size, : self.size]
        return _rotation(rng, self.size, rng.choice([0.05, 0.15, 0.15, 0.3])) @ grown + self._noise(rng, 0.02)

    def _with_new_levels(self, rng: np.random.Generator, kraus: np.ndarray) -> np.ndarray:
        """Keep some of the fit's energy levels, and put the others one spectral line away from those."""
        old, likeliest = kraus.shape[-1], kraus[0, self.law[0].argmax(), 0]
        count = min(old, self.size - 1)
        basis = np.linalg.qr(np.linalg.eig(likeliest)[1][:, rng.permutation(old)])[0][:, :count]
        grown = np.pad(basis.conj().T @ kraus @ basis, [(0, 0)] * 3 + [(0, self.size - count)] * 2)
        for level in range(count, self.size):
            parent = rng.integers(count)
            grown[..., level, level] = grown[..., parent, parent] * np.exp(1j * self._line(rng))
        probe = np.eye(self.size) + 0.07 * _hermitian(rng, self.size, *self.law.shape, 1)
        return grown @ probe + self._noise(rng, 0.07)

    def near(self, rng: np.random.Generator, factor: np.ndarray) -> np.ndarray:
        """A changed copy of a fit. A smaller one grows; one of this size swaps a level, or is shaken."""
        root = constraints.normalize(torch.from_numpy(factor[..., 0] + 1j * factor[..., 1]))
        strongest_first = algebra.root(root @ root.mH)[..., : root.shape[-1]]
        kraus = self._ranked(rng, algebra.kraus_of_factor(strongest_first).numpy())
        old, draw = kraus.shape[-1], rng.random()
        if old < self.size and draw < (0.85 if self.size % old == 0 else 0.4):
            return self._split(rng, kraus)
        if old < self.size or draw < 0.55:
            return self._with_new_levels(rng, kraus)
        if draw < 0.8:  # without its weaker operators, it has coherence to follow again
            kraus[:, :, 1:] = 0
        noise = self._noise(rng, 0.03 if draw < 0.8 else 0.2)
        return _rotation(rng, old, rng.choice([0.03, 0.1, 0.2])) @ kraus + noise

    def parameters(self, kraus: np.ndarray) -> Tensor:
        return torch.view_as_real(
            constraints.normalize(algebra.factor_of_kraus(torch.from_numpy(kraus))).contiguous()
        )


def starts_for(channel: Channel, symbols: Symbols) -> ClassicalStarts | QuantumStarts:
    if channel.kind == "classical":
        return ClassicalStarts(symbols, channel.size)
    return QuantumStarts(symbols, channel.size, channel.factor.shape[-2])
