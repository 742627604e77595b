"""Starts for a quantum-state channel, built as Kraus operators [x, y, k, d, d].

A random channel of full rank forgets within a use or two, and has no gradient towards a long memory. So most
starts are one rotation, weakly measured, with a little noise in the other operators.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels import choi as algebra
from qsclearn.channels import constraints
from qsclearn.channels.starts import Parent, spectrum
from qsclearn.channels.starts.classical import ClassicalStarts
from qsclearn.records.symbols import Symbols

_MOST_PATIENCE = (
    8  # rounds. The optima multiply with the pairs of levels, and this is where the time runs out
)
_MOST_LINES = 20  # of the spectrum; weaker ones are mostly noise
_LEVEL_SETS = 64  # to draw from
_LEVEL_BIAS = (
    3  # the power that favours the best sets of levels: a right one still needs luck with its phases
)
_LINE_JITTER = 0.01  # radians a use, about the width of a narrow line

# Angles of a rotation, in radians.
_FAST = 10  # many turns, so the rotation is as good as random
_SLOW = (0.1, 0.3)  # periods of tens of uses
_COUPLINGS = (0.05, 0.15, 0.15, 0.3)  # to a spectator: slow enough for the parent's fit to survive
_NUDGES = (0.03, 0.1, 0.2)  # of a parent, from within its optimum to the next one

# Amplitudes of the measurement and of the noise. The memory loses about their squares in each use.
_WEAK = (0.1, 0.2)  # coherent for 25 to 100 uses, which a spectral line implies
_MODERATE = 0.3  # coherent for about 10
_STRONG = 0.4  # for rotations that depend on the input, which show within a few uses
_ROTATION_NOISES = (0.2, 0.5)
_SLOW_NOISE = 0.2
_CLASSICAL_NOISE = 0.1  # gives a classical start coherences that can grow
_SPECTATOR_NOISE = 0.02  # must stay below the slowest coupling
_NEW_LEVEL_NOISE = 0.07
_PURIFIED_NOISE = 0.03  # so that the dropped operators still get a gradient
_PERTURBED_NOISE = 0.2

# How often each change of a parent is drawn.
_SPECTATOR_IF_MULTIPLE, _SPECTATOR_OTHERWISE = 0.85, 0.4  # a spectator fits exactly only into a multiple
_ROTATING_SPECTATOR = 0.25
_NEW_LEVEL, _PURIFIED = 0.55, 0.25  # for a parent of the same size; the rest are perturbed


def _gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def _hermitian(rng: np.random.Generator, size: int, *shape: int) -> np.ndarray:
    matrices = _gaussian(rng, *shape, size, size)
    return (matrices + matrices.conj().swapaxes(-1, -2)) / np.sqrt(2 * size)


def _rotation(rng: np.random.Generator, size: int, angle: float, *shape: int) -> np.ndarray:
    energies, vectors = np.linalg.eigh(_hermitian(rng, size, *shape))
    return (vectors * np.exp(1j * angle * energies)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)


def _factor(kraus: np.ndarray) -> Tensor:
    factor = constraints.normalize(algebra.factor_of_kraus(torch.from_numpy(kraus)))
    return torch.view_as_real(factor.contiguous())


class QuantumStarts:
    """Factors of channels with a memory of dimension `size` and `rank` Kraus operators."""

    def __init__(self, symbols: Symbols, size: int, rank: int) -> None:
        self.symbols, self.size, self.rank = symbols, size, rank
        self.classical = ClassicalStarts(symbols, size)
        self.law = self.classical.law
        self.patience = min((size - 1) ** 2, _MOST_PATIENCE)
        # A quantum memory often has a part that one of half the size can find.
        self.parent_size = -(-size // 2) if size > 2 else None

    @cached_property
    def _levels(self) -> np.ndarray:
        lines = spectrum.lines(self.symbols, min(self.size**2, _MOST_LINES))
        return spectrum.level_sets(lines, self.size, _LEVEL_SETS, np.random.default_rng(0))

    def _noise(self, rng: np.random.Generator, strength: float) -> np.ndarray:
        noise = _gaussian(rng, *self.law.shape, self.rank, self.size, self.size)
        return strength * noise * np.sqrt(self.law / (self.size * self.rank))[..., None, None, None]

    def _measured(
        self, rng: np.random.Generator, unitary: np.ndarray, strength: float, noise: float
    ) -> np.ndarray:
        kraus = self._noise(rng, noise)
        measurement = np.eye(self.size) + strength * _hermitian(rng, self.size, *self.law.shape)
        kraus[:, :, 0] += unitary @ measurement * np.sqrt(self.law)[..., None, None]
        return kraus

    def _with_rank(self, rng: np.random.Generator, kraus: np.ndarray) -> np.ndarray:
        """About the same channel, with `rank` operators."""
        if kraus.shape[2] > self.rank:
            mixing = _gaussian(rng, self.rank, kraus.shape[2]) / np.sqrt(self.rank)
            return np.einsum("rk,xykab->xyrab", mixing, kraus)
        return np.pad(kraus, [(0, 0), (0, 0), (0, self.rank - kraus.shape[2]), (0, 0), (0, 0)])

    def _spectral(self, rng: np.random.Generator, index: int) -> np.ndarray:
        """A rotation whose energy levels explain the lines in the record's spectrum."""
        levels = self._levels[int(len(self._levels) * rng.random() ** _LEVEL_BIAS) if index else 0]
        strength = rng.choice(_WEAK)
        return self._measured(rng, np.diag(np.exp(1j * levels)), strength, strength)

    def _fast(self, rng: np.random.Generator, turn: int) -> np.ndarray:
        return self._measured(rng, _rotation(rng, self.size, _FAST), _MODERATE, rng.choice(_ROTATION_NOISES))

    def _slow(self, rng: np.random.Generator, turn: int) -> np.ndarray:
        return self._measured(rng, _rotation(rng, self.size, rng.choice(_SLOW)), _MODERATE, _SLOW_NOISE)

    def _input_dependent(self, rng: np.random.Generator, turn: int) -> np.ndarray:
        return self._measured(rng, _rotation(rng, self.size, _FAST, len(self.law), 1), _STRONG, _STRONG)

    def _classical(self, rng: np.random.Generator, turn: int) -> np.ndarray:
        roots = self.classical.fresh(rng, turn).numpy()
        units = np.eye(self.size**2).reshape(-1, self.size, self.size)
        return self._with_rank(rng, roots[:, :, None] * units) + self._noise(rng, _CLASSICAL_NOISE)

    def fresh(self, rng: np.random.Generator, index: int) -> Tensor:
        """Every other start is spectral, since those find the optima that the others can't."""
        others = self._fast, self._slow, self._input_dependent, self._classical
        turn, which = divmod(index // 2, len(others))
        return _factor(others[which](rng, turn) if index % 2 else self._spectral(rng, index))

    def _line(self, rng: np.random.Generator) -> float:
        """The difference of two likely levels."""
        first, second = rng.choice(self._levels[rng.integers(len(self._levels))], 2, replace=False)
        return float(first - second + _LINE_JITTER * rng.normal())

    def _with_spectator(self, rng: np.random.Generator, kraus: np.ndarray) -> np.ndarray:
        """The fit beside a spectator system, and a slow rotation that couples the two.

        This is what finds the slow motion that a strong measurement hides.
        """
        copies = -(-self.size // kraus.shape[-1])
        phases = np.exp(1j * np.arange(copies) * self._line(rng) * (rng.random() < _ROTATING_SPECTATOR))
        grown = np.kron(np.diag(phases), kraus)[..., : self.size, : self.size]
        return _rotation(rng, self.size, rng.choice(_COUPLINGS)) @ grown + self._noise(rng, _SPECTATOR_NOISE)

    def _with_new_levels(self, rng: np.random.Generator, kraus: np.ndarray) -> np.ndarray:
        """Keep some of the fit's energy levels, and put the others one spectral line away from those."""
        old, likeliest = kraus.shape[-1], kraus[0, self.law[0].argmax(), 0]
        count = min(old, self.size - 1)
        basis = np.linalg.qr(np.linalg.eig(likeliest)[1][:, rng.permutation(old)])[0][:, :count]
        grown = np.pad(basis.conj().T @ kraus @ basis, [(0, 0)] * 3 + [(0, self.size - count)] * 2)
        for level in range(count, self.size):
            kept = rng.integers(count)
            grown[..., level, level] = grown[..., kept, kept] * np.exp(1j * self._line(rng))
        measurement = np.eye(self.size) + _NEW_LEVEL_NOISE * _hermitian(rng, self.size, *self.law.shape, 1)
        return grown @ measurement + self._noise(rng, _NEW_LEVEL_NOISE)

    def near(self, rng: np.random.Generator, parent: Parent) -> Tensor:
        """A smaller fit grows. One of this size changes a level, loses its weak operators or is perturbed."""
        choi = torch.from_numpy(parent.operators[: len(self.law)])
        kraus = self._with_rank(rng, algebra.kraus_of_factor(algebra.root(choi)[..., : self.rank]).numpy())
        draw, smaller = rng.random(), parent.size < self.size
        if smaller and draw < (_SPECTATOR_OTHERWISE if self.size % parent.size else _SPECTATOR_IF_MULTIPLE):
            return _factor(self._with_spectator(rng, kraus))
        if self.size > 1 and (smaller or draw < _NEW_LEVEL):
            return _factor(self._with_new_levels(rng, kraus))
        if purified := draw < _NEW_LEVEL + _PURIFIED:  # it then has coherence to follow again
            kraus[:, :, 1:] = 0
        noise = self._noise(rng, _PURIFIED_NOISE if purified else _PERTURBED_NOISE)
        return _factor(_rotation(rng, self.size, rng.choice(_NUDGES)) @ kraus + noise)
