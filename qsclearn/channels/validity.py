"""The conditions that a law, a state or a set of Choi matrices must meet, each refused with its excess."""

from typing import Any

import numpy as np

from qsclearn.errors import InputError

TOLERANCE = 1e-8


def as_array(name: str, value: Any, dtype: type, ndim: int | None = None) -> np.ndarray:
    """A finite array of the given type, from an array, a tensor or nested lists."""
    if hasattr(value, "detach"):
        value = value.detach().cpu().resolve_conj().numpy()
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


def require(name: str, condition: str, measure: str, excess: np.ndarray) -> None:
    """Refuse where `excess`, one figure for each matrix or row, is above the tolerance."""
    excess = np.asarray(excess)
    if excess.max() > TOLERANCE:
        index = [int(i) for i in np.unravel_index(excess.argmax(), excess.shape)]
        raise InputError(f"{name}{index or ''} is not {condition}: {measure} {excess.max():.3g}.")


def check_law(name: str, law: np.ndarray, axes: tuple[int, ...]) -> None:
    """Probabilities that sum to 1 over `axes`."""
    require(name, "a probability", "it is below zero by", -law)
    require(f"The sum of {name}", "1", "it is off by", np.abs(law.sum(axes) - 1))


def check_positive(name: str, matrices: np.ndarray) -> None:
    if matrices.shape[-1] != matrices.shape[-2]:
        raise InputError(f"{name} must hold square matrices; got shape {matrices.shape}.")
    skew = np.abs(matrices - matrices.conj().swapaxes(-1, -2)).max((-1, -2))
    require(name, "Hermitian", "it differs from its adjoint by", skew)
    lowest = np.linalg.eigvalsh(matrices)[..., 0]
    require(name, "positive semidefinite", "an eigenvalue is below zero by", -lowest)


def check_states(name: str, states: np.ndarray) -> None:
    check_positive(name, states)
    require(name, "of trace 1", "the trace is off by", np.abs(np.trace(states, axis1=-2, axis2=-1) - 1))


def check_identity(name: str, condition: str, totals: np.ndarray) -> None:
    gap = np.abs(totals - np.eye(totals.shape[-1])).max((-1, -2))
    require(name, condition, "the sum differs from the identity by", gap)
