"""Channels from QuTiP and Qiskit objects, and back. Both libraries order a Choi matrix as we do."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from qsclearn.channels.base import Channel, require_channel
from qsclearn.channels.kraus import measure, of_choi
from qsclearn.channels.parametric import ordinary
from qsclearn.channels.physical import MemoryChannel
from qsclearn.channels.quantum import QuantumStateChannel
from qsclearn.errors import InputError

__all__ = ["from_qiskit", "from_qutip", "to_qiskit", "to_qutip"]

_Convert = Callable[[Any], np.ndarray]


def _library(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        extra = module.partition(".")[0]
        raise InputError(f"This needs {extra}. Install it with: pip install 'qsclearn[{extra}]'") from None


def _converted(name: str, convert: _Convert, value: Any) -> np.ndarray:
    try:
        return convert(value)
    except Exception as error:  # each library has errors of its own for an object that it can't convert
        raise InputError(f"{name} cannot be converted: {error}") from None


def _listed(name: str, values: Any) -> list[Any]:
    if not isinstance(values, list | tuple | np.ndarray) or not len(values):
        raise InputError(f"{name} must be a list that is not empty; got {type(values).__name__}.")
    return list(values)


def _instrument(maps: Any, choi_of: _Convert) -> list[list[np.ndarray]]:
    """The Choi matrices [x][y]. None, or an empty list, is an output that never occurs."""
    if not isinstance(maps, list | tuple):
        raise InputError(
            "Give the maps as nested lists [x][y], or one channel with its ensemble and povm, or its size."
        )
    rows = [_listed(f"maps[{x}]", row) for x, row in enumerate(maps)]
    found = {
        (x, y): _converted(f"maps[{x}][{y}]", choi_of, cell)
        for x, row in enumerate(rows)
        for y, cell in enumerate(row)
        if cell is not None and not (isinstance(cell, list | tuple) and not cell)
    }
    shapes = {blocks.shape for blocks in found.values()}
    if len({len(row) for row in rows}) != 1 or len({size for shape in shapes for size in shape}) != 1:
        raise InputError("Every x needs a map for every y, and all must take the same memory to itself.")
    zero = np.zeros(shapes.pop())
    return [
        [found.get((x, y), zero).reshape(len(zero) ** 2, -1) for y in range(len(row))]
        for x, row in enumerate(rows)
    ]


def _input_first(choi: np.ndarray) -> np.ndarray:
    """QuTiP's `kraus_to_choi` and `kraus_to_super` name the output's dimension first, over the same entries.

    A channel's Choi matrix has the input's dimension as its trace, which tells the two apart.
    """
    first, second = choi.shape[:2]
    is_swapped = np.isclose(np.einsum("iaia", choi), second)
    return choi.reshape(second, first, second, first) if is_swapped else choi


def _build(
    maps: Any,
    initial_state: Any,
    ensemble: Any,
    povm: Any,
    choi_of: _Convert,
    matrix_of: _Convert,
    size: int | None,
    **labels: Any,
) -> QuantumStateChannel | MemoryChannel:
    """`choi_of` gives a map as [input, output, input, output], and `matrix_of` a state or an effect."""
    state = None if initial_state is None else _converted("initial_state", matrix_of, initial_state)
    if ensemble is None and povm is None and size is None:
        return QuantumStateChannel.from_choi(_instrument(maps, choi_of), state, **labels)
    states, effects = (
        None
        if values is None and size is not None
        else [_converted(f"{name}[{k}]", matrix_of, value) for k, value in enumerate(_listed(name, values))]
        for name, values in (("ensemble", ensemble), ("povm", povm))
    )
    choi = _input_first(_converted("The channel", choi_of, maps))
    if size is not None:
        return MemoryChannel(of_choi(choi), size, state, ensemble=states, povm=effects, **labels)
    return QuantumStateChannel.from_choi(measure(choi, states, effects), state, **labels)


def _density(array: np.ndarray) -> np.ndarray:
    """A ket as its projector, and a matrix as it is."""
    return np.outer(array, array.conj()) if array.ndim == 1 or array.shape[1] == 1 else array


def _exported(channel: Channel) -> tuple[np.ndarray, np.ndarray]:
    require_channel("channel", channel)
    if (matrices := channel.matrices()) is None:
        raise InputError("A trellis has no maps to export. Fit model='quantum' or 'classical'.")
    arrays = (channel if matrices.is_choi else ordinary(channel).to_quantum()).arrays()  # type: ignore[operator]
    return arrays["choi"], arrays["initial_state"]


def from_qutip(
    maps: Any,
    initial_state: Any = None,
    *,
    ensemble: Any = None,
    povm: Any = None,
    size: int | None = None,
    **labels: Any,
) -> QuantumStateChannel | MemoryChannel:
    """The channel with the maps N[y | x], or with those that a POVM and an ensemble give: eq. (39).

    Args:
        maps: `maps[x][y]` is a superoperator of any form, an operator, a list of Kraus operators, or None for
            an output that never occurs. With `ensemble` and `povm`, it is one such object: a channel with
            memory on `tensor(system, memory)`.
        initial_state: the memory's ket or density matrix [d, d]; by default, the maximally mixed one.
        ensemble: the state that is sent for each input, as a ket or a density matrix.
        povm: the effect for each output.
        size: the memory's dimension. With it, `maps` is one channel with memory, and the result is a
            `MemoryChannel`, whose ensemble and POVM may be left to `capacity`.
        **labels: `inputs` and `outputs`, with a label for each symbol.

    Returns:
        The channel, with a memory of dimension d.
    """
    qutip = _library("qutip")

    def choi_of(cell: Any) -> np.ndarray:
        if isinstance(cell, list | tuple):
            return np.sum([choi_of(part) for part in cell], axis=0)
        cell = cell if isinstance(cell, qutip.Qobj) else qutip.Qobj(cell)
        if cell.issuper:
            choi = qutip.to_choi(cell)
            sizes = [int(np.prod(dims)) for dims in choi.dims[0]]
            return choi.full().reshape(*sizes, *sizes)
        kraus = cell.full()  # QuTiP makes no superoperator of an operator between unequal spaces
        return np.einsum("ai,bj->iajb", kraus, kraus.conj())

    def matrix_of(value: Any) -> np.ndarray:
        return _density(qutip.Qobj(value).full())

    return _build(maps, initial_state, ensemble, povm, choi_of, matrix_of, size, **labels)


def to_qutip(channel: Channel) -> tuple[list[list[Any]], Any]:
    """A channel's maps N[y | x], for QuTiP.

    Args:
        channel: a quantum or classical channel; the latter gets a diagonal memory. Behind a readout, y is
            the hidden outcome.

    Returns:
        The superoperators [x][y] and the initial density matrix [d, d], as `Qobj`s.
    """
    qutip = _library("qutip")
    choi, state = _exported(channel)
    dims = [[[channel.size], [channel.size]]] * 2
    maps = [[qutip.to_super(qutip.Qobj(cell, dims=dims, superrep="choi")) for cell in row] for row in choi]
    return maps, qutip.Qobj(state)


def from_qiskit(
    maps: Any,
    initial_state: Any = None,
    *,
    ensemble: Any = None,
    povm: Any = None,
    size: int | None = None,
    **labels: Any,
) -> QuantumStateChannel | MemoryChannel:
    """As `from_qutip`, for Qiskit's objects.

    Args:
        maps: `maps[x][y]` is a channel of any form, an operator, a circuit, a list of Kraus operators, or
            None. With `ensemble` and `povm`, it is one such object: a channel with memory on
            `system.tensor(memory)`, so the memory has the lowest-numbered qubits.
        initial_state: the memory's state vector or density matrix [d, d]; by default, maximally mixed.
        ensemble, povm: a state for each input, and an effect for each output.
        size: the memory's dimension, for a `MemoryChannel`.
        **labels: `inputs` and `outputs`, with a label for each symbol.

    Returns:
        The channel, with a memory of dimension d.
    """
    info = _library("qiskit.quantum_info")

    def choi_of(cell: Any) -> np.ndarray:
        if isinstance(cell, list | tuple):
            return np.sum([choi_of(part) for part in cell], axis=0)
        choi = info.Choi(info.Operator(cell) if isinstance(cell, np.ndarray) else cell)
        return choi.data.reshape(*choi.dim, *choi.dim)

    def matrix_of(value: Any) -> np.ndarray:
        return _density(np.asarray(value, dtype=complex))

    return _build(maps, initial_state, ensemble, povm, choi_of, matrix_of, size, **labels)


def to_qiskit(channel: Channel) -> tuple[list[list[Any]], Any]:
    """A channel's maps N[y | x], for Qiskit.

    Args:
        channel: a quantum or classical channel; the latter gets a diagonal memory. Behind a readout, y is
            the hidden outcome.

    Returns:
        The `Choi` objects [x][y], and the initial `DensityMatrix` [d, d].
    """
    info = _library("qiskit.quantum_info")
    choi, state = _exported(channel)
    return [[info.Choi(cell) for cell in row] for row in choi], info.DensityMatrix(state)
