"""Kraus operators as users write them, and the two ways between channels with memory and quantum-state ones."""

from typing import Any

import numpy as np

from qsclearn.channels.validity import as_array, check_identity, check_positive, check_states
from qsclearn.errors import InputError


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


def measured_choi(operators: Any, ensemble: Any, povm: Any) -> np.ndarray:
    """The Choi matrices [x, y] of a channel with memory that is fed `ensemble[x]` and measured by `povm`."""
    kraus = as_array("kraus", operators, complex)
    kraus = kraus[None] if kraus.ndim == 2 else kraus
    states, effects = as_array("ensemble", ensemble, complex), as_array("povm", povm, complex, 3)
    if states.ndim == 2:
        states = np.einsum("xi,xj->xij", states, states.conj())
    if states.ndim != 3 or kraus.ndim != 3:
        raise InputError("Give lists: of Kraus operators, and of state vectors or density matrices.")
    check_states("ensemble", states)
    check_positive("povm", effects)
    check_identity("povm", "complete", effects.sum(0))
    sent, received = states.shape[-1], effects.shape[-1]
    size = kraus.shape[2] // sent
    if kraus.shape[1:] != (received * size, sent * size):
        raise InputError(
            f"With states of dimension {sent} and a POVM of dimension {received}, Kraus operators must be "
            f"({received} d) x ({sent} d) for a memory of dimension d; got {kraus.shape[1:]}."
        )
    check_identity("kraus", "trace-preserving", np.einsum("kai,kaj->ij", kraus.conj(), kraus))
    blocks = kraus.reshape(-1, received, size, sent, size)
    choi = np.einsum("kpami,xmn,kqbnj,yqp->xyiajb", blocks, states, blocks.conj(), effects, optimize=True)
    return choi.reshape(len(states), len(effects), size * size, size * size)


def dilate(kraus: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The operators |y><x| kron K[x, y, k], with the basis states as ensemble and as POVM."""
    sent, received = np.eye(kraus.shape[0]), np.eye(kraus.shape[1])
    operators = [
        np.kron(np.outer(received[y], sent[x]), kraus[x, y, k])
        for x, y, k in np.argwhere(np.abs(kraus).max((-1, -2)) > 0)
    ]
    ensemble, povm = (np.einsum("si,sj->sij", basis, basis) for basis in (sent, received))
    return np.array(operators), ensemble, povm
