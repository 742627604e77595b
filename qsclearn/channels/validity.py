"""The conditions that a law, a state or a set of Choi matrices must meet, each refused with its excess."""

import math
from typing import Any

import numpy as np
import torch

from qsclearn.channels.choi import output_trace
from qsclearn.channels.families import QUANTUM
from qsclearn.errors import InputError, InvalidChannel
from qsclearn.records.detaching import tensors_in, warn_if_detached

TOLERANCE = 1e-8
_TO_TRAIN = (
    "To train a channel through your own parameters, write a qsclearn.ParametricChannel. To train an input "
    "law, give it to channel.log_prob as weights."
)


def _detached(value: Any) -> Any:
    """With each tensor as an array, in nested lists too."""
    if isinstance(value, list | tuple):
        return [_detached(item) for item in value]
    return value.detach().cpu().resolve_conj().numpy() if hasattr(value, "detach") else value


def as_array(name: str, value: Any, dtype: type, ndim: int | None = None) -> np.ndarray:
    """A finite array of the given type, from an array, a tensor or nested lists."""
    if list(tensors_in(value)):
        warn_if_detached(name.partition("[")[0], value, _TO_TRAIN)
        value = _detached(value)
    try:
        array = np.array(value, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        form = "a number" if ndim == 0 else "a rectangular array of numbers"
        hint = " In YAML, write a complex number as 0.6+0.8j, with no spaces." if dtype is complex else ""
        raise InputError(f"{name} must be {form}.{hint}") from None
    if array.size == 0:
        raise InputError(f"{name} is empty.")
    if ndim is not None and array.ndim != ndim:
        raise InputError(f"{name} must have {ndim} dimensions; got shape {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity.")
    if dtype is float and array.imag.any():
        raise InputError(f"{name} must be real.")
    return array.real.copy() if dtype is float else array


def require(
    name: str, condition: str, measure: str, excess: np.ndarray, tolerance: float = TOLERANCE
) -> None:
    """Refuse where `excess`, one figure for each matrix or row, is above the tolerance."""
    excess = np.asarray(excess)
    if excess.max() > tolerance:
        index = [int(i) for i in np.unravel_index(excess.argmax(), excess.shape)]
        raise InvalidChannel(f"{name}{index or ''} is not {condition}: {measure} {excess.max():.3g}.")


def check_law(name: str, law: np.ndarray, axes: tuple[int, ...], tolerance: float = TOLERANCE) -> None:
    """Probabilities that sum to 1 over `axes`."""
    require(name, "a probability", "it is below zero by", -law, tolerance)
    require(f"The sum of {name}", "1", "it is off by", np.abs(law.sum(axes) - 1), tolerance)


def check_positive(name: str, matrices: np.ndarray, tolerance: float = TOLERANCE) -> None:
    if matrices.shape[-1] != matrices.shape[-2]:
        raise InputError(f"{name} must hold square matrices; got shape {matrices.shape}.")
    skew = np.abs(matrices - matrices.conj().swapaxes(-1, -2)).max((-1, -2))
    require(name, "Hermitian", "it differs from its adjoint by", skew, tolerance)
    lowest = np.linalg.eigvalsh(matrices)[..., 0]
    require(name, "positive semidefinite", "an eigenvalue is below zero by", -lowest, tolerance)


def check_states(name: str, states: np.ndarray, tolerance: float = TOLERANCE) -> None:
    check_positive(name, states, tolerance)
    traces = np.trace(states, axis1=-2, axis2=-1)
    require(name, "of trace 1", "the trace is off by", np.abs(traces - 1), tolerance)


def check_identity(name: str, condition: str, totals: np.ndarray, tolerance: float = TOLERANCE) -> None:
    gap = np.abs(totals - np.eye(totals.shape[-1])).max((-1, -2))
    require(name, condition, "the sum differs from the identity by", gap, tolerance)


def checked_choi(choi: Any) -> np.ndarray:
    """Choi matrices [x, y, d*d, d*d] that are positive and meet the trace constraint."""
    matrices = as_array("choi", choi, complex, 4)
    size = math.isqrt(matrices.shape[-1])
    if matrices.shape[2:] != (size * size, size * size):
        raise InputError(f"choi must have shape [x, y, d*d, d*d]; got {matrices.shape}.")
    QUANTUM.check_size(len(matrices), matrices.shape[1], size)
    check_positive("choi", matrices)
    check_identity("choi", "trace-preserving", output_trace(torch.from_numpy(matrices)).numpy())
    return matrices


def checked_density(initial_state: Any, size: int) -> np.ndarray:
    """A density matrix [d, d]; for None, the maximally mixed one."""
    state = as_array(
        "initial_state", np.eye(size) / size if initial_state is None else initial_state, complex
    )
    if state.shape != (size, size):
        raise InputError(f"initial_state must be a {size} x {size} density matrix; got shape {state.shape}.")
    check_states("initial_state", state)
    return state
