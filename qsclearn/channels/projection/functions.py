"""Users' constraint functions: call one, and refuse what the layer cannot enforce."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from qsclearn.channels.projection.request import Function
from qsclearn.errors import InputError

# cvxpylayers cannot return variables of these kinds, so a solution that has one could not be verified.
_UNSUPPORTED = ("complex", "imag", "hermitian", "diag", "sparsity")


def name(function: Function) -> str:
    """What a message calls `function`."""
    return repr(getattr(function, "__name__", type(function).__name__))


def constraints(function: Function, choi: list[list[Any]]) -> list[Any]:
    """The cvxpy constraints that `function` puts on the expressions `choi[x][y]`, or an InputError."""
    subject = f"The function {name(function)} in subject_to"
    try:
        returned = function(choi)
    except Exception as error:
        raise InputError(
            f"{subject} raised {type(error).__name__}: {error}. It is given choi[x][y], a Hermitian cvxpy "
            f"expression of shape {choi[0][0].shape}, for x below {len(choi)} and y below {len(choi[0])}."
        ) from error
    found = list(returned) if isinstance(returned, list | tuple) else [returned]
    for position, constraint in enumerate(found):
        if not isinstance(constraint, cp.Constraint):
            raise InputError(
                f"{subject} must return a cvxpy constraint or a list of them; "
                f"got {type(constraint).__name__}."
            )
        if fault := _fault(constraint):
            raise InputError(f"{subject} returned a constraint, at index {position}, that {fault}")
    return found


def _fault(constraint: Any) -> str | None:
    if constraint.parameters():
        return "holds a cvxpy Parameter. Use its value instead."
    for constant in constraint.constants():
        if not np.isfinite(constant.value.data if sparse.issparse(constant.value) else constant.value).all():
            return "holds NaN or an infinite number."
    for variable in constraint.variables():
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            return "holds an integer or boolean variable, so it is not convex."
        for kind in _UNSUPPORTED:
            if variable.attributes[kind]:
                return f"holds a variable declared with '{kind}'. Build it from plain real variables."
    if not constraint.is_dcp() or isinstance(constraint, cp.FiniteSet):
        return "is not convex by cvxpy's rules (DCP)."
    return None
