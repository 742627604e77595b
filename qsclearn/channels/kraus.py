"""Kraus operators as users write them, and the way from a quantum channel with memory and back."""

import itertools
from functools import reduce
from typing import Any

import numpy as np

from qsclearn import limits
from qsclearn.channels.validity import as_array, check_identity, check_positive, check_states
from qsclearn.errors import InputError

_NEGLIGIBLE = 1e-14  # of a Choi matrix's largest eigenvalue


def stack(operators: Any) -> np.ndarray:
    """Ragged lists `operators[x][y]` as one array [x, y, k, d, d], padded with zeros."""
    try:
        widths = {len(row) for row in operators}
        cells = {
            (x, y): as_array(f"kraus[{x}][{y}]", cell, complex)
            for x, row in enumerate(operators)
            for y, cell in enumerate(row)
            if len(cell)
        }
    except TypeError:
        raise InputError("Kraus operators must be nested as operators[x][y][k].") from None
    shapes = {cell.shape[-2:] for cell in cells.values()}
    if len(widths) != 1 or any(cell.ndim not in (2, 3) for cell in cells.values()):
        raise InputError("Kraus operators must be nested as operators[x][y][k], with every y for every x.")
    if len(shapes) != 1 or len(set(shape := next(iter(shapes)))) != 1:
        raise InputError(f"Kraus operators must be square and of one size; got shapes {sorted(shapes)}.")
    cells = {place: cell.reshape(-1, *shape) for place, cell in cells.items()}
    stacked = np.zeros((len(operators), widths.pop(), max(map(len, cells.values())), *shape), complex)
    for place, cell in cells.items():
        stacked[place][: len(cell)] = cell
    check_identity("kraus", "trace-preserving", np.einsum("xykai,xykaj->xij", stacked.conj(), stacked))
    return stacked


def listed(operators: Any) -> np.ndarray:
    """One map's Kraus operators as [k, row, column]."""
    kraus = as_array("kraus", operators, complex)
    if kraus.ndim not in (2, 3):
        raise InputError(f"Give the Kraus operators as a list of matrices; got shape {kraus.shape}.")
    return kraus.reshape(-1, *kraus.shape[-2:])


def choi_of(kraus: np.ndarray) -> np.ndarray:
    """The Choi matrix of operators [k, row, column], as [input, output, input, output]."""
    limits.check_memory("This channel's Choi matrix", 48 * kraus[0].size ** 2, "Use from_kraus.")
    return np.einsum("kai,kbj->iajb", kraus, kraus.conj(), optimize=True)


def of_choi(choi: np.ndarray) -> np.ndarray:
    """The inverse of `choi_of`."""
    matrix = choi.reshape(choi.shape[0] * choi.shape[1], -1)
    check_positive("The channel's Choi matrix", matrix)
    values, vectors = np.linalg.eigh(matrix)
    kept = values >= _NEGLIGIBLE * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept].clip(0))).reshape(*choi.shape[:2], -1).T


def fewest(kraus: np.ndarray) -> np.ndarray:
    """The same map, with as few operators as its rank."""
    _, values, vectors = np.linalg.svd(kraus.reshape(len(kraus), -1), full_matrices=False)
    kept = values**2 > _NEGLIGIBLE * values[0] ** 2
    return (values[kept, None] * vectors[kept]).reshape(-1, *kraus.shape[1:])


def products(matrices: np.ndarray, uses: int) -> np.ndarray:
    """The Kronecker product of every sequence of so many matrices. The first is the leading digit."""
    return np.array([reduce(np.kron, word) for word in itertools.product(matrices, repeat=uses)])


def checked_ensemble(ensemble: Any) -> np.ndarray:
    """Density matrices [x, A, A], from those or from state vectors."""
    states = as_array("ensemble", ensemble, complex)
    if states.ndim == 2:
        states = np.einsum("xi,xj->xij", states, states.conj())
    if states.ndim != 3:
        raise InputError("ensemble must be a list of state vectors or of density matrices.")
    check_states("ensemble", states)
    return states


def checked_povm(povm: Any) -> np.ndarray:
    effects = as_array("povm", povm, complex, 3)
    check_positive("povm", effects)
    check_identity("povm", "complete", effects.sum(0))
    return effects


def measure(choi: np.ndarray, ensemble: Any, povm: Any) -> np.ndarray:
    """The Choi matrices [x, y] of a channel with memory that is fed `ensemble[x]` and measured by `povm`.

    This is the paper's eq. (39). `choi` is that channel's own, as [input, output, input, output]; in each,
    the memory is the second tensor factor.
    """
    states, effects = checked_ensemble(ensemble), checked_povm(povm)
    sent, received = states.shape[-1], effects.shape[-1]
    size = len(choi) // sent
    if choi.shape[:2] != (sent * size, received * size):
        raise InputError(
            f"With states of dimension {sent} and a POVM of dimension {received}, the channel must take "
            f"dimension {sent} d to {received} d, for a memory of dimension d; it takes {choi.shape[0]} to "
            f"{choi.shape[1]}."
        )
    check_identity("The channel", "trace-preserving", np.einsum("iaja->ij", choi))
    blocks = choi.reshape((sent, size, received, size) * 2)
    measured = np.einsum("mipanjqb,xmn,yqp->xyiajb", blocks, states, effects, optimize=True)
    return measured.reshape(len(states), len(effects), size * size, size * size)


def measured_choi(operators: Any, ensemble: Any, povm: Any) -> np.ndarray:
    """`measure`, for a channel with memory that is given by its Kraus operators."""
    return measure(choi_of(listed(operators)), ensemble, povm)


def dilate(kraus: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The operators |y><x| kron K[x, y, k], with the basis states as ensemble and POVM: eq. (39) reversed."""
    sent, received = np.eye(kraus.shape[0]), np.eye(kraus.shape[1])
    operators = [
        np.kron(np.outer(received[y], sent[x]), kraus[x, y, k])
        for x, y, k in np.argwhere(np.abs(kraus).max((-1, -2)) > 0)
    ]
    ensemble, povm = (np.einsum("si,sj->sij", basis, basis) for basis in (sent, received))
    return np.array(operators), ensemble, povm
