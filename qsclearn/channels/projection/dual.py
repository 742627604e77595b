"""The projection on valid channels, by Newton's method on the multipliers of the trace constraint.

The nearest channel is P[y] = psd(J[y] + Lambda kron I), where psd clips the negative eigenvalues, at the
Hermitian Lambda for which the paper's eq. (57) holds. A unital channel has a further term I kron M. The
multipliers minimise the convex dual function sum_y |P[y]|^2 / 2 - tr Lambda - tr M, whose gradient is the
residual of the constraints. All Hermitian matrices are held as Re + Im.
"""

import torch
from torch import Tensor

from qsclearn.channels.choi import from_real
from qsclearn.channels.projection.newton import GROUP_ENTRIES, Point
from qsclearn.channels.projection.spectral import compose, from_eigenbasis, to_eigenbasis

# The Hessian is singular where the channel has low rank, so this multiple of the error is added to it. That
# bounds the step, and vanishes fast enough to keep the convergence quadratic.
DAMPING = 0.3
# The least that is added, as a fraction of the Hessian's largest entry: a few digits above its round-off.
RIDGE = 1e-13
# An eigenvalue within this fraction of the largest is zero, so round-off does not pick the side of a kink.
ZERO = 1e-13
# The error is that of the constraints themselves, which must hold to 1e-9.
ACCEPTABLE = 1e-9


class Dual:
    """The equations sum_y tr_out P[y] = I and, if `unital`, sum_y tr_in P[y] = I. See `newton.Equations`.

    Args:
        outputs: the number of output symbols.
        size: d, the dimension of the memory.
        unital: whether the second equation holds too.
    """

    def __init__(self, outputs: int, size: int, unital: bool) -> None:
        self.outputs, self.size, self.unital = outputs, size, unital
        self.multipliers = (1 + unital) * size**2
        self.acceptable = ACCEPTABLE
        self.entries = outputs * self.multipliers * size**4

    def start(self, target: Tensor) -> Tensor:
        """The multipliers that would be right if no eigenvalue were clipped."""
        excess = self._traces(target) - self._identity(target)
        if self.unital:  # both constraints fix the whole trace, and each corrects half of it
            identity = self._identity(target)
            excess = excess - identity * (excess @ identity)[:, None] / (4 * self.size)
        return -excess / (self.outputs * self.size)

    def evaluate(self, target: Tensor, unknowns: Tensor) -> Point:
        """The dual function and its gradient at the multipliers [batch, k]."""
        values, vectors = torch.linalg.eigh(from_real(target + self._lift(unknowns)))
        clipped, identity = values.clamp(min=0), self._identity(target)
        residual = self._traces(compose(clipped, vectors)) - identity
        merit = clipped.square().sum((1, 2)) / 2 - unknowns @ identity
        return Point(target, unknowns, residual, merit, residual.norm(dim=1), values, vectors)

    def step(self, point: Point) -> tuple[Tensor, Tensor]:
        """The damped Newton step, and the dual function's derivative along it."""
        # The Hessian shrinks in proportion to the distance from a valid channel, and so must the damping.
        distance = point.values.abs().amax((1, 2)).clamp(min=1)
        damping = DAMPING * point.error.clamp(max=1) / distance
        step = -self._solve(point, _divided_differences(point.values), point.residual, damping)
        return step, (step * point.residual).sum(1)

    def nearest(self, point: Point) -> Tensor:
        """P[y] = psd(J[y] + Lambda kron I + I kron M)."""
        return compose(point.values.clamp(min=0), point.vectors)

    def derivative(self, point: Point, change: Tensor) -> Tensor:
        """psd'(dJ + dLambda kron I + I kron dM), with the multipliers that keep the constraints."""
        weights = _divided_differences(point.values)

        def clip(matrices: Tensor) -> Tensor:
            return from_eigenbasis(weights * to_eigenbasis(matrices, point.vectors), point.vectors)

        multipliers = self._solve(point, weights, self._traces(clip(change)), torch.zeros_like(point.error))
        return clip(change - self._lift(multipliers))

    def _identity(self, like: Tensor) -> Tensor:
        return torch.eye(self.size, dtype=like.dtype, device=like.device).flatten().repeat(1 + self.unital)

    def _traces(self, matrices: Tensor) -> Tensor:
        """The left-hand sides of the equations: [batch, y, d*d, d*d] to [batch, k]."""
        total = matrices.sum(1).reshape(-1, *[self.size] * 4)
        traces = [total.diagonal(0, 2, 4), total.diagonal(0, 1, 3)][: 1 + self.unital]
        return torch.cat([terms.sum(-1).flatten(1) for terms in traces], 1)

    def _lift(self, multipliers: Tensor) -> Tensor:
        """Lambda kron I + I kron M, the adjoint of `_traces`: [batch, k] to [batch, 1, d*d, d*d]."""
        parts = multipliers.unflatten(1, (-1, self.size, self.size))
        identity = torch.eye(self.size, dtype=parts.dtype, device=parts.device)
        lifted = parts[:, 0, :, None, :, None] * identity[:, None, :]
        if self.unital:
            lifted = lifted + identity[:, None, :, None] * parts[:, 1, None, :, None, :]
        return lifted.reshape(-1, 1, self.size**2, self.size**2)

    def _solve(self, point: Point, weights: Tensor, right: Tensor, damping: Tensor) -> Tensor:
        """(H + damping I)^-1 right, for the dual function's Hessian H."""
        length = max(1, GROUP_ENTRIES * self.outputs // self.entries)
        parts = zip(point.vectors.split(length, 1), weights.split(length, 1), strict=True)
        hessian = torch.stack([self._hessian(*part) for part in parts]).sum(0)
        diagonal = hessian.diagonal(0, 1, 2)
        diagonal += (damping + RIDGE * diagonal.amax(1))[:, None]
        return torch.linalg.solve_ex(hessian, right).result

    def _hessian(self, vectors: Tensor, weights: Tensor) -> Tensor:
        """H[k, l] = sum_y <B_k, weights * B_l>, where B_k is multiplier k's lift in the eigenbasis of y."""
        rows = vectors.unflatten(2, (self.size, self.size))  # [batch, y, i, a, p]
        lifts = []
        for grouped in [rows.transpose(2, 3), rows][: 1 + self.unital]:  # the traced index comes first
            flat = grouped.flatten(3)
            products = (flat.mH @ flat).unflatten(3, (self.size, -1)).unflatten(2, (self.size, -1))
            products = products.permute(0, 2, 4, 1, 3, 5)  # [batch, i, j, y, p, q]
            lift = products.real.contiguous().add_(products.imag.transpose(1, 2))
            lifts.append(lift.reshape(len(vectors), self.size**2, -1))
        basis = torch.cat(lifts, 1) if self.unital else lifts[0]
        return (basis * weights.flatten(1)[:, None]) @ basis.mT


def _divided_differences(values: Tensor) -> Tensor:
    """(max(v_p, 0) - max(v_q, 0)) / (v_p - v_q), in a form that holds at equal eigenvalues: [..., p, q]."""
    magnitudes = values.abs()
    positive = values.where(values > ZERO * magnitudes.amax((1, 2), keepdim=True), 0)
    sums = magnitudes[..., :, None] + magnitudes[..., None, :]
    return (positive[..., :, None] + positive[..., None, :]) / sums.clamp(min=torch.finfo(sums.dtype).tiny)
