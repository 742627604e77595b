"""The Newton solvers as a cvxpylayers `SolverInterface`, and the layers that use it."""

import functools
import warnings
from math import isqrt
from typing import Any

import torch
from cvxpylayers.interfaces.base import SolverInterface
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from qsclearn.channels.projection import newton, programs
from qsclearn.channels.projection.dual import Dual
from qsclearn.channels.projection.request import Request
from qsclearn.channels.projection.smoothing import Smoothed

# A fit tries a few sizes and numbers of outputs, each with one layer.
CACHED_LAYERS = 16


class NewtonSolver(SolverInterface):
    """Solves and differentiates `programs.quadratic`, for a batch of inputs, on the tensors' device.

    cvxpy's canonical form is: minimise |t|^2 subject to t = nearest - target and the cone constraints. So the
    target arrives in the constant column of the constraint data, and nothing else there varies.

    Args:
        equations: the optimality conditions of the program that the layer is built from.
    """

    canon_solver = "SCS"
    supports_quad_obj = True

    def __init__(self, equations: newton.Equations) -> None:
        self.equations = equations

    def setup(self, ctx: Any) -> None:
        """Find the target among the constraint data, and the solution among the canonical variables."""
        self.rows, self.side = ctx.parameters[0].shape
        dependence = ctx.reduced_A.reduced_mat.tocsc()[:, :-1]  # [data, target's entries]
        if (dependence.count_nonzero(axis=0) != 1).any() or dependence.nnz != self.rows * self.side:
            raise RuntimeError("This version of cvxpy gives the projection an unknown canonical form.")
        self.positions = torch.from_numpy(dependence.indices).long()
        self.signs = torch.from_numpy(dependence.data)
        self.solution = ctx.var_recover[0].primal

    def solve_torch_batch(
        self, P: Tensor | None, q: Tensor, A: Tensor, dims: Any, solver_args: dict, needs_grad: bool
    ) -> tuple[Tensor, Tensor, Any]:
        """From the data A [batch, entries]: the primal solution, no dual one, and the backward pass's state.

        Only the layer's variable is filled in. It is NaN where the solve failed.
        """
        target = self._matrices(A[:, self.positions.to(A.device)] / self.signs.to(A.device))
        point = newton.solve(self.equations, target)
        primal = q.new_zeros(len(q), q.shape[1] - 1)
        primal[:, self.solution] = self._vectors(newton.solution(self.equations, point))
        return primal, q.new_zeros(len(q), 0), (point, A.shape[1]) if needs_grad else None

    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved_state: Any
    ) -> tuple[None, None, Tensor]:
        """The gradients for P, q and A. Only the entries of A that hold the target have one."""
        point, entries = saved_state
        gradient = newton.backward(self.equations, point, self._matrices(dprimal[:, self.solution]))
        data = dprimal.new_zeros(entries, len(dprimal))  # batch last, as cvxpylayers multiplies it
        data[self.positions.to(data.device)] = (self._vectors(gradient) / self.signs.to(data.device)).T
        return None, None, data.T

    def _matrices(self, vectors: Tensor) -> Tensor:
        """cvxpy's column-major vectors [batch, entries] as [batch, y, d*d, d*d]."""
        return vectors.unflatten(1, (self.side, -1, self.side)).permute(0, 2, 3, 1).contiguous()

    def _vectors(self, matrices: Tensor) -> Tensor:
        return matrices.permute(0, 3, 1, 2).flatten(1)


@functools.lru_cache(CACHED_LAYERS)  # also keeps the layer out of the modules: it can't be deep-copied
def layer(request: Request, outputs: int, size: int) -> CvxpyLayer:
    """The layer from targets to solutions, both [batch, outputs * size**2, size**2], one input in each."""
    with warnings.catch_warnings(), torch.inference_mode(False):  # the cached layer must serve training later
        warnings.simplefilter("ignore")
        problem, target, nearest = programs.quadratic(request, outputs, size)
        equations = (Smoothed if request.ppt else Dual)(outputs, size, request.unital)
        # Of cvxpy's back ends only COO is fast with a large parameter.
        return CvxpyLayer(problem, [target], [nearest], solver=NewtonSolver(equations), canon_backend="COO")


def solve(target: Tensor, request: Request) -> Tensor:
    """The projections of Re J + Im J [members, x, y, d*d, d*d], with NaN for an input whose solve failed."""
    outputs, side = target.shape[2:4]
    (nearest,) = layer(request, outputs, isqrt(side))(target.reshape(-1, outputs * side, side))
    return nearest.reshape(target.shape)
