"""The layer with diffcp and SCS as its solver, for users' own constraints."""

import contextlib
import functools
import io
import warnings
from collections.abc import Iterator
from math import isqrt
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from diffcp import SolverError
from torch import Tensor

from qsclearn.channels.projection import functions, programs
from qsclearn.channels.projection.ctrl_c import interruptible
from qsclearn.channels.projection.request import Request
from qsclearn.errors import InputError

# SCS, because Clarabel returns wrong gradients through diffcp. Thread pools cost more than they save here.
OPTIONS = {"solve_method": "SCS", "eps": 1e-10, "max_iters": 20_000, "n_jobs_forward": 1}
# A solution that misses a constraint by more has not converged: SCS aims at a hundredth of this.
SLACK = 1e-8
# A fit tries a few sizes, each with one layer.
CACHED_LAYERS = 8


class Layer:
    """A `CvxpyLayer` for all inputs together, whose solutions are verified.

    Args:
        request: the further constraints.
        inputs, outputs, size: the numbers of symbols, and the dimension of the memory.
    """

    def __init__(self, request: Request, inputs: int, outputs: int, size: int) -> None:
        with _quiet(), torch.inference_mode(False):  # the cached layer must serve training later
            self.problem, target, nearest = programs.conic(request, inputs, outputs, size)
            self.variables = [nearest, *(v for v in self.problem.variables() if v is not nearest)]
            try:
                self.layer = CvxpyLayer(self.problem, [target], self.variables, solver=cp.DIFFCP)
            except Exception as error:
                raise InputError(
                    f"cvxpylayers cannot compile the constraints of subject_to ({_names(request)}): "
                    f"{type(error).__name__}: {error}"
                ) from error

    def __call__(self, target: Tensor) -> Tensor:
        """The solution for one channel, Re J + Im J [x, y, d*d, d*d] on the CPU, or a SolverError."""
        # Without gradients, diffcp would hand this option on to SCS, which refuses it.
        backward = {"n_jobs_backward": 1} if target.requires_grad and torch.is_grad_enabled() else {}
        with _quiet():
            values = interruptible(lambda: self.layer(target.flatten(0, -2), solver_args=OPTIONS | backward))
            if not self._feasible([value.detach().numpy() for value in values]):
                raise SolverError(f"SCS did not meet the constraints to {SLACK:g}")
        return values[0].reshape(target.shape)

    def _feasible(self, values: list[np.ndarray]) -> bool:
        for variable, value in zip(self.variables, values, strict=True):
            allowed = variable.project(value)  # on the set that attributes such as `nonneg` declare
            if not np.abs(allowed - value).max() <= SLACK:
                return False
            variable.value = allowed
        return all(_violation(constraint) <= SLACK for constraint in self.problem.constraints)


# The cache also keeps the layer out of the modules: it can't be deep-copied.
_layer = functools.lru_cache(CACHED_LAYERS)(Layer)


def solve(target: Tensor, request: Request) -> Tensor:
    """The projections of Re J + Im J [members, x, y, d*d, d*d], with NaN for a member whose solve failed."""
    layer = _layer(request, target.shape[1], target.shape[2], isqrt(target.shape[-1]))
    solved = []
    for member in target.cpu():  # one by one, because diffcp gives up a whole batch at the first failure
        try:
            solved.append(layer(member))
        except SolverError:
            solved.append(member + torch.nan)
    return torch.stack(solved).to(target.device)


def check(request: Request, inputs: int, outputs: int, size: int) -> None:
    """Build the layer afresh and solve once. InputError unless that finds a channel."""
    _layer.cache_clear()
    layer = _layer(request, inputs, outputs, size)
    try:
        layer(torch.zeros(inputs, outputs, size * size, size * size, dtype=torch.float64))
    except SolverError as error:
        channel = f"channel of size {size} with {inputs} input and {outputs} output symbols"
        if "infeasible" in str(error).lower():
            raise InputError(f"No {channel} meets subject_to ({_names(request)}).") from None
        raise InputError(
            f"The solver found no {channel} that meets subject_to ({_names(request)}): {error}. "
            "Loosen constraints that leave almost no room, and scale their terms to about 1."
        ) from None


def _names(request: Request) -> str:
    named = ["'unital'"] * request.unital + ["'ppt'"] * request.ppt
    return ", ".join(named + [functions.name(function) for function in request.functions])


def _violation(constraint: Any) -> float:
    if isinstance(constraint, cp.PSD):  # cvxpy's own residual ignores the imaginary part
        matrix = np.asarray(constraint.expr.value)
        return float(-np.linalg.eigvalsh(matrix + matrix.conj().swapaxes(-1, -2)).min() / 2)
    return float(np.max(constraint.violation()))


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """SCS prints its failures even when told not to, and diffcp warns of them."""
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        yield
