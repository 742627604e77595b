"""The change of the memory's basis, or of its states' names, that brings one channel nearest to another.

Nearest means the least sum of squares over all entries of the Choi matrices, or of the laws.
"""

import itertools

import numpy as np
from scipy.linalg import expm
from scipy.optimize import linear_sum_assignment

Array = np.ndarray
_STARTS = 24  # random ones, beside those from the channels' own invariants
_STEPS = 60
_EXACT = 1e-20  # a sum of squares that is only rounding


def _hermitian_basis(size: int) -> Array:
    units = np.eye(size**2).reshape(-1, size, size)
    return ((1 + 1j) * units + (1 - 1j) * units.swapaxes(1, 2)) / 2


def _turned(choi: Array, unitary: Array) -> Array:
    """The maps rho -> U N(U^H rho U) U^H."""
    both = np.kron(unitary.conj(), unitary)
    return both @ choi @ both.conj().T


def _refined(target: Array, choi: Array) -> tuple[float, Array]:
    """Damped Gauss-Newton steps over the unitaries. Gives the sum of squares, and the turned matrices."""
    size = round(choi.shape[-1] ** 0.5)
    basis, one = _hermitian_basis(size), np.eye(size)
    generators = 1j * np.array([np.kron(one, each) - np.kron(each.T, one) for each in basis])[:, None, None]
    cost, damping = np.sum(np.abs(target - choi) ** 2), 0.1
    for _ in range(_STEPS):
        slopes = (generators @ choi - choi @ generators).reshape(len(basis), -1).view(float)
        residual = (target - choi).ravel().view(float)
        step = np.linalg.solve(slopes @ slopes.T + damping * np.eye(len(basis)), slopes @ residual)
        trial = _turned(choi, expm(1j * np.tensordot(step, basis, 1)))
        gain = cost - np.sum(np.abs(target - trial) ** 2)
        if gain > 0:
            choi, cost = trial, cost - gain
        damping = max(damping / 5, 1e-12) if gain > 0 else damping * 10
        if cost < _EXACT or abs(gain) < 1e-9 * cost:
            break
    return float(np.sum(np.abs(target - choi) ** 2)), choi


def _own_basis(choi: Array, weights: Array) -> Array:
    """A basis that turns along with the channel, from two matrices that do. The second sets the phases."""
    size = round(choi.shape[-1] ** 0.5)
    blocks = np.tensordot(weights, choi, 2).reshape(4, size, size, size, size)
    first, second = np.einsum("kiaib->kab", blocks[:2]) + np.einsum("kiaja->kji", blocks[2:])
    vectors = np.linalg.eigh(first)[1]
    return vectors * np.exp(1j * np.angle(vectors.conj().T @ second @ vectors[:, 0]))


def aligned_choi(target: Array, choi: Array, rng: np.random.Generator) -> Array:
    """`choi` [x, y, d*d, d*d] in the basis that is nearest to `target`, conjugated if that is nearer."""
    size = round(choi.shape[-1] ** 0.5)
    weights, starts = rng.normal(size=(4, *choi.shape[:2])), []
    for each in choi, choi.conj():
        starts += [
            (each, np.eye(size)),
            (each, _own_basis(target, weights) @ _own_basis(each, weights).conj().T),
        ]
    for _, each in itertools.product(range(_STARTS * size // 2), (choi, choi.conj())):
        starts.append((each, np.linalg.qr(rng.normal(size=(size, 2 * size)).view(complex))[0]))
    best = np.inf, choi
    for each, unitary in starts:
        best = min(best, _refined(target, _turned(each, unitary)), key=lambda found: found[0])
        if best[0] < _EXACT:
            break
    return best[1]


def _signatures(law: Array, weights: Array) -> Array:
    """[state, feature]: numbers that follow a state when it is renamed."""
    features = []
    for mixtures in np.tensordot(weights, law, 2):
        product = np.eye(law.shape[-1])
        for mixture in mixtures:
            product = mixture @ product
            features += [product.sum(0), product.sum(1), product.diagonal()]
    return np.transpose(features)


def aligned_law(target: Array, law: Array, rng: np.random.Generator) -> Array:
    """`law` [x, y, next state, state], with its states renamed to be nearest to `target`."""
    size = law.shape[-1]

    def renamed(order: Array) -> Array:
        return law[..., order[:, None], order]

    def cost(order: Array) -> float:
        return float(np.sum((target - renamed(order)) ** 2))

    weights = rng.normal(size=(4, 8, *law.shape[:2])) / np.sqrt(len(law))
    own, other = (_signatures(each, weights) for each in (target, law))
    matched = linear_sum_assignment(-own @ other.T)[1]
    best = matched
    for order in [matched, np.arange(size), *(rng.permutation(size) for _ in range(_STARTS))]:
        least, before = cost(order), np.inf
        while _EXACT < least < before:  # swap two states, for as long as that helps
            before = least
            for pair in map(list, itertools.combinations(range(size), 2)):
                swapped = order.copy()
                swapped[pair] = order[pair[::-1]]
                if cost(swapped) < least:
                    order, least = swapped, cost(swapped)
        best = min(best, order, key=cost)
        if least < _EXACT:
            break
    return renamed(best)
