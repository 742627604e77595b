"""The most that -H(Y_w | Y_1..Y_(w-1), x, s) plus an observable can be in any state s, in nats.

That function is the sum over output words of p log(p / P), where p is the word's probability and P that of
its first w - 1 outputs. Both are linear in s, so it is convex.

- For classical states, its values in those states serve.
- For a quantum memory, the same sum of the *operators* p log p - P log P serves. To see why, condition the
  entropy also on a system that purifies s. That changes nothing for a pure s, and by data processing it makes
  the function concave. The operator is its tangent at the maximally mixed state. It comes close once the
  memory has forgotten s, which takes long if there are few Kraus operators.
- For a qubit, the values at the corners of a polytope round the Bloch ball serve too. Those are no states, so
  p log(p / P) is continued as its largest tangent p log q + p - q P, over the q that a state can give.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull
from scipy.special import rel_entr, xlogy

from qsclearn.signalling.upper.memory import Memory, coordinates, hermitian

_CORNERS = 320
_PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_CLOSE = 2e-5  # nats that the polytope must gain, since it takes more steps
# These keep the polytope's inverses and logarithms finite. `window.MARGIN` covers what they change.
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


def _times_logarithm(observables: np.ndarray) -> np.ndarray:
    """A log A, for positive observables [..., D]."""
    values, vectors = np.linalg.eigh(hermitian(observables))
    values = values.clip(0)[..., None, :]
    return coordinates((vectors * xlogy(values, values)) @ vectors.conj().swapaxes(-1, -2))


def _ranges(effects: np.ndarray) -> np.ndarray:
    """The least and the largest p / P of a qubit's states, as [earlier outputs, y, 2], for one window."""
    matrices = hermitian(effects)
    values, vectors = np.linalg.eigh(matrices.sum(1, keepdims=True))
    values = values.clip(_BLUR / len(effects))
    whitening = vectors / np.sqrt(values)[..., None, :]
    spectra = np.linalg.eigvalsh(whitening.conj().swapaxes(-1, -2) @ matrices @ whitening)
    doubt = 4 * _RELATIVE_BLUR * values[..., 1:] / values[..., :1]  # round-off must not narrow the range
    return (spectra + doubt * [-1, 1]).clip(_LEAST_CHANCE / effects.shape[1], 1)


def _at_corners(effects: np.ndarray) -> np.ndarray:
    """The continued function of one window, as [corner]."""
    spectra = _ranges(effects)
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
        return rows.sum(1), np.asarray(np.linalg.qr(rows, mode="r"))

    def observables(self, linear: np.ndarray) -> np.ndarray:
        return self.heights(linear).max(1, keepdims=True) * self.memory.identity - linear

    def centres(self) -> np.ndarray:
        """The height [word] in the ball's centre of the plane of least squares, raised above all corners."""
        planes = self.values @ np.linalg.pinv(_corner_states()).T
        return self.observables(-planes) @ self.memory.identity / 2


def entropy_terms(memory: Memory, effects: np.ndarray) -> Operators | Polytope:
    """The way that promises to be tighter, for the effects of `Memory.effects`."""
    if not memory.is_quantum:
        return Operators(memory, _summed(effects))
    terms = _times_logarithm(effects).sum((1, 2)) - _times_logarithm(effects.sum(2)).sum(1)
    mixed = memory.identity / memory.size
    if memory.size > 2 or np.mean(terms @ mixed - _summed(effects @ mixed)) < _CLOSE:
        return Operators(memory, terms)
    traces = (effects.sum(2, keepdims=True) @ memory.identity)[..., None]
    blur = _BLUR / (effects.shape[1] * effects.shape[2]) + _RELATIVE_BLUR * traces
    polytope = Polytope(memory, np.array([_at_corners(each) for each in effects + blur * memory.identity]))
    return polytope if np.mean(terms @ mixed - polytope.centres()) > _CLOSE else Operators(memory, terms)
