"""For each window, the most that -H(Y_w | Y_1..Y_(w-1), x, s) plus an observable can be in any state s, in nats.

The first term is the sum over output words of p log(p / P), where p is the word's probability and P that of its
first w - 1 outputs. Both are linear in s, so it is convex.

- For classical states, its values in those states serve.
- For a quantum memory, Jensen's inequality on the spectrum of P**-1/2 p P**-1/2 gives the operator
  P**1/2 f(P**-1/2 p P**-1/2) P**1/2, with f(q) = q log q. It comes close only if the memory forgets
  whatever the outputs are, which one with few Kraus operators does not.
- For a qubit, the values at the corners of a polytope round the Bloch ball serve too.
  Those are no states, so p log(p / P) is continued as the largest of its tangents p log q + p - q P,
  over the q that a state can give.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull
from scipy.special import rel_entr

from qsclearn.signalling.upper.memory import Memory, coordinates, hermitian

_CORNERS = 320
_PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_CLOSE = 2e-5  # nats that the polytope must gain, since it takes more steps
# These keep inverses and logarithms finite. `window.MARGIN` covers what they change.
_BLUR = 1e-10  # the probability that is spread over all words
_RELATIVE_BLUR = 1e-14  # of the trace of P, which keeps each p positive beyond its round-off
_LEAST_CHANCE = 1e-10  # of q


@functools.cache
def corners() -> np.ndarray:
    """Bloch vectors [corner, 3] on a Fibonacci spiral, so long that their hull holds the unit ball."""
    index = np.arange(_CORNERS)
    height = 1 - (2 * index + 1) / _CORNERS
    around = np.sqrt(1 - height**2) * np.exp(1j * np.pi * (3 - 5**0.5) * index)
    points = np.column_stack([around.real, around.imag, height])
    nearest_face = -ConvexHull(points).equations[:, -1].max()
    return points / nearest_face * (1 + 1e-12)


def _summed(chances: np.ndarray) -> np.ndarray:
    """The function, from the probabilities [x, earlier outputs, y, ...] in some states."""
    chances = chances.clip(0)
    return rel_entr(chances, chances.sum(2, keepdims=True)).sum((1, 2))


def _by_jensen(effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The operators [x, D], and the spectra [x, earlier outputs, y, d] whose ends are the range of q."""
    matrices = hermitian(effects)
    values, vectors = np.linalg.eigh(matrices.sum(2, keepdims=True))
    roots = np.sqrt(values.clip(_BLUR / effects.shape[1]))[..., None, :]
    whitening = vectors / roots
    spectra, axes = np.linalg.eigh(whitening.conj().swapaxes(-1, -2) @ matrices @ whitening)
    spectra = spectra.clip(_LEAST_CHANCE / effects.shape[2], 1)
    axes = (vectors * roots) @ axes
    operators = np.einsum("xeyik,xeyjk->xij", axes * (spectra * np.log(spectra))[..., None, :], axes.conj())
    return coordinates(operators), spectra


def _at_corners(effects: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """The continued function of one window, as [corner]."""
    whole = effects @ _corner_states().T
    earlier = np.broadcast_to(whole.sum(1, keepdims=True), whole.shape)
    low, high = spectra[..., :1], spectra[..., 1:]
    best = (whole / np.maximum(earlier, 1e-300)).clip(low, high)
    # Where P <= 0, the largest tangent is at one end of the range.
    word, y, corner = np.nonzero(earlier <= 0)
    low, high = spectra[word, y].T
    rise = whole[word, y, corner] * np.log(high / low) - earlier[word, y, corner] * (high - low)
    best[word, y, corner] = np.where(rise > 0, high, low)
    return (whole * (np.log(best) + 1) - best * earlier).sum((0, 1))


@functools.cache
def _corner_states() -> np.ndarray:
    return coordinates(np.eye(2) + np.tensordot(corners(), _PAULIS, 1)) / 2


@dataclass(frozen=True)
class Operators:
    """Observables [word, D] that are nowhere below the function."""

    memory: Memory
    terms: np.ndarray

    def heights(self, linear: np.ndarray) -> np.ndarray:
        """Numbers [word, k] whose largest is at least the function plus `linear` [word, D], in any state."""
        return self.memory.eigenvalues(self.terms + linear)

    def derivatives(self, linear: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Of -sum log(level - heights) by `linear`: the gradient [word, D], and R of the Hessian R'R."""
        roots = self.memory.whitening(level * self.memory.identity - self.terms - linear)
        return self.memory.identity @ roots, roots

    def observables(self, linear: np.ndarray) -> np.ndarray:
        """Observables that are nowhere below the function, and that with `linear` exceed no height."""
        return self.terms


@dataclass(frozen=True)
class Polytope:
    """The continued function's values [word, corner], with the methods of `Operators`."""

    memory: Memory
    values: np.ndarray

    def heights(self, linear: np.ndarray) -> np.ndarray:
        return self.values + linear @ _corner_states().T

    def derivatives(self, linear: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        rows = _corner_states() / (level - self.heights(linear))[..., None]
        return rows.sum(1), np.linalg.qr(rows, mode="r")

    def observables(self, linear: np.ndarray) -> np.ndarray:
        return self.heights(linear).max(1, keepdims=True) * self.memory.identity - linear

    def centres(self) -> np.ndarray:
        """The height [word] in the ball's centre of the plane of least squares, raised above all corners."""
        planes = self.values @ np.linalg.pinv(_corner_states()).T
        return self.observables(-planes) @ self.memory.identity / 2


def entropy_terms(memory: Memory, effects: np.ndarray) -> Operators | Polytope:
    """The way that promises the lower bound, for the effects [x, earlier outputs, y, D] of `Memory.effects`."""
    if not memory.is_quantum:
        return Operators(memory, _summed(effects))
    traces = (effects.sum(2, keepdims=True) @ memory.identity)[..., None]
    blur = _BLUR / (effects.shape[1] * effects.shape[2]) + _RELATIVE_BLUR * traces
    effects = effects + blur * memory.identity
    terms, spectra = _by_jensen(effects)
    mixed = memory.identity / memory.size
    if memory.size > 2 or np.mean(terms @ mixed - _summed(effects @ mixed)) < _CLOSE:
        return Operators(memory, terms)
    values = [_at_corners(*window) for window in zip(effects, spectra, strict=True)]
    polytope = Polytope(memory, np.array(values))
    return polytope if np.mean(terms @ mixed - polytope.centres()) > _CLOSE else Operators(memory, terms)
