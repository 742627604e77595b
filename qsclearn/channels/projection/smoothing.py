"""The projection on channels with positive partial transposes, by a smoothing Newton method.

Write X[0] = P and X[1] for its partial transpose, Z[c] for the multiplier of X[c] >= 0, and A P = b for the
paper's eq. (57), with unitality if asked for. P is the projection of J if

    w (P - J) = Z[0] + (partial transpose of Z[1]) + A' lambda,    A P = b,    X[c] = psd(X[c] - Z[c]),

where w > 0 only scales the multipliers. psd clips each eigenvalue v at 0, so it has a kink. The method
replaces it by (v + sqrt(v^2 + 4 e^2)) / 2, for which X Z = e^2 I as on an interior-point method's central
path, and drives e to 0 along with the residual. All Hermitian matrices are held as Re + Im.
"""

import torch
from torch import Tensor

from qsclearn.channels.choi import from_real
from qsclearn.channels.projection.newton import Point
from qsclearn.channels.projection.spectral import compose, from_eigenbasis, to_eigenbasis, weighting_matrix

# The first e, as a fraction of the mean eigenvalue of a valid channel.
FIRST_SMOOTHING = 0.3
# Each step aims at an e of this multiple of the residual for each eigenvalue. With less, e outruns the
# residual, and the steps of nearly degenerate problems become very short.
SMOOTHING_RATIO = 2.0
# But e falls by no more than this factor, so that the next iterate is still near the central path.
REDUCTION = 0.02
# Keeps the divided differences defined where an eigenvalue is 0, and is far below the tolerance.
LEAST_SMOOTHING = 1e-15
# Added to the divided differences before dividing by them. It bounds the Newton matrix's condition number,
# and near the square root of the round-off it changes the gradient least.
RIDGE = 1e-9
# Degenerate problems, such as those of pure targets of size 3, stall at an error of 1e-8 to 1e-4. The result
# is made feasible in any case, so this bounds only how far it is from the nearest channel.
ACCEPTABLE = 3e-4


class Smoothed:
    """The equations above, in the unknowns (P, Z, lambda, e). See `newton.Equations`.

    Args:
        outputs: the number of output symbols.
        size: d, the dimension of the memory.
        unital: whether sum_y tr_in P[y] = I holds too.
    """

    def __init__(self, outputs: int, size: int, unital: bool) -> None:
        self.outputs, self.size, self.side = outputs, size, size * size
        self.entries = 4 * outputs * size**8
        self.acceptable = ACCEPTABLE
        self.mean_eigenvalue = 1 / (outputs * size)
        self.centre = torch.eye(self.side, dtype=torch.float64) * self.mean_eigenvalue
        self.equalities = _equalities(size, unital) / outputs**0.5

    def start(self, target: Tensor) -> Tensor:
        """The nearest P with A P = b, moved towards the depolarising channel if it is distant, and Z = 0."""
        weight, centre = self._weight(target), self.centre.to(target.device)
        change = weight * (target - centre)
        multipliers = -self._apply(change)
        nearest = centre + change + self._adjoint(multipliers)
        smoothing = target.new_full((len(target), 1), FIRST_SMOOTHING * self.mean_eigenvalue)
        return _pack(nearest, torch.zeros_like(self._cones(nearest)), multipliers, smoothing)

    def evaluate(self, target: Tensor, unknowns: Tensor) -> Point:
        """The residual of the smoothed equations, with e itself as its last entry."""
        nearest, duals, multipliers, smoothing = self._unpack(unknowns)
        cones = self._cones(nearest)
        values, vectors = torch.linalg.eigh(from_real(cones - duals))
        residual = _pack(
            self._weight(target) * (nearest - target) - self._merge(duals) - self._adjoint(multipliers),
            cones - compose(_smoothed(values, smoothing)[0], vectors),
            self._apply(nearest - self.centre.to(target.device)),
            smoothing,
        )
        error = residual.norm(dim=1)
        return Point(target, unknowns, residual, error, error, values, vectors)

    def step(self, point: Point) -> tuple[Tensor, Tensor]:
        """The Newton step towards a smaller e, and the derivative of the residual's norm along it."""
        stationarity, complementarity, feasibility, smoothing = self._unpack(point.residual)
        typical = point.residual[:, :-1].norm(dim=1, keepdim=True) / (2 * self.outputs * self.side) ** 0.5
        decrease = smoothing - (SMOOTHING_RATIO * typical).clamp(REDUCTION * smoothing, smoothing).clamp(
            min=LEAST_SMOOTHING
        )
        roots = _smoothed(point.values, smoothing)[1]
        shift = (2 * smoothing * decrease)[..., None, None] / roots
        right = -to_eigenbasis(complementarity, point.vectors) - shift.diag_embed()
        step = self._solve(point, -stationarity, right, -feasibility)
        descent = point.residual[:, :-1].square().sum(1) + (smoothing * decrease)[:, 0]
        return _pack(*step, -decrease), -descent / point.error

    def nearest(self, point: Point) -> Tensor:
        """P, with its error in A P = b removed, mixed with just enough of the depolarising channel."""
        centre = self.centre.to(point.target.device)
        change = self._unpack(point.unknowns)[0] - centre
        change = change - self._adjoint(self._apply(change))
        least = torch.linalg.eigvalsh(from_real(self._cones(change))).amin((1, 2, 3))
        return centre + change / (-least / self.mean_eigenvalue).clamp(min=1)[:, None, None, None]

    def derivative(self, point: Point, change: Tensor) -> Tensor:
        """The dP that keeps the equations when J changes."""
        _, duals, multipliers, _ = self._unpack(torch.zeros_like(point.unknowns))
        return self._solve(point, self._weight(point.target) * change, duals, multipliers)[0]

    def _solve(
        self, point: Point, stationarity: Tensor, complementarity: Tensor, feasibility: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """dP, dZ and dlambda from the linearised equations with these right-hand sides.

        In its eigenbasis the third reads (1 - W) * dX + W * dZ = complementarity, for the divided differences
        W. Eliminating dZ leaves one positive matrix for each output, and these are coupled only by dlambda.
        """
        positive, roots = _smoothed(point.values, self._unpack(point.unknowns)[3])
        differences = _pair_sums(positive) / _pair_sums(roots)
        weights = (1 - differences).clamp(min=0) / (differences + RIDGE)
        offset = complementarity / (differences + RIDGE)
        lower, failed = torch.linalg.cholesky_ex(self._matrix(point, weights))
        right = (stationarity + self._merge(from_eigenbasis(offset, point.vectors))).flatten(2)[..., None]
        equalities = self.equalities.to(right.device).mT.expand(*right.shape[:2], -1, -1)
        halves = torch.linalg.solve_triangular(lower, torch.cat([equalities, right], -1), upper=False)
        products = (halves.mT @ halves).sum(1)
        multipliers = torch.linalg.solve_ex(products[:, :-1, :-1], feasibility - products[:, :-1, -1]).result
        half = halves[..., -1:] + halves[..., :-1] @ multipliers[:, None, :, None]
        change = torch.linalg.solve_triangular(lower.mT, half, upper=True).reshape(stationarity.shape)
        change = change.masked_fill((failed != 0)[..., None, None], torch.nan)
        duals = offset - weights * to_eigenbasis(self._cones(change), point.vectors)
        return change, from_eigenbasis(duals, point.vectors), multipliers

    def _matrix(self, point: Point, weights: Tensor) -> Tensor:
        """The Newton matrix for dP, [batch, y, d**4, d**4]."""
        maps = weighting_matrix(weights, point.vectors).reshape(-1, 2, *[self.size] * 8)
        matrix = maps[:, 0] + maps[:, 1].transpose(1, 3).transpose(5, 7)
        matrix = matrix.reshape(-1, self.outputs, self.side**2, self.side**2)
        matrix.diagonal(0, 2, 3).add_(self._weight(point.target)[..., 0])
        return matrix

    def _weight(self, target: Tensor) -> Tensor:
        """The w [batch, 1, 1, 1] that keeps the multipliers about as large as P, however far J is."""
        centre = self.centre.to(target.device)
        distance = (target - centre).square().sum((2, 3), keepdim=True).mean(1, keepdim=True).sqrt()
        return (self.side * self.mean_eigenvalue / distance).clamp(max=1)

    def _transpose(self, matrices: Tensor) -> Tensor:
        return matrices.reshape(-1, *[self.size] * 4).transpose(1, 3).reshape(matrices.shape)

    def _cones(self, matrices: Tensor) -> Tensor:
        """X from P: [batch, y, d*d, d*d] to [batch, y, 2, d*d, d*d]."""
        return torch.stack([matrices, self._transpose(matrices)], 2)

    def _merge(self, cones: Tensor) -> Tensor:
        """The adjoint of `_cones`."""
        return cones[:, :, 0] + self._transpose(cones[:, :, 1])

    def _apply(self, matrices: Tensor) -> Tensor:
        """A P, [batch, k]."""
        return matrices.sum(1).flatten(1) @ self.equalities.to(matrices.device).mT

    def _adjoint(self, multipliers: Tensor) -> Tensor:
        """A' lambda, [batch, 1, d*d, d*d]."""
        return (multipliers @ self.equalities.to(multipliers.device)).reshape(-1, 1, self.side, self.side)

    def _unpack(self, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        count, square = self.outputs * self.side**2, (self.side, self.side)
        nearest, duals, multipliers, smoothing = vectors.split([count, 2 * count, len(self.equalities), 1], 1)
        return (
            nearest.unflatten(1, (-1, *square)),
            duals.unflatten(1, (-1, 2, *square)),
            multipliers,
            smoothing,
        )


def _pack(*parts: Tensor) -> Tensor:
    return torch.cat([part.flatten(1) for part in parts], 1)


def _pair_sums(values: Tensor) -> Tensor:
    return values[..., :, None] + values[..., None, :]


def _smoothed(values: Tensor, smoothing: Tensor) -> tuple[Tensor, Tensor]:
    """(v + r) / 2 and r = sqrt(v^2 + 4 e^2), for eigenvalues v [batch, y, 2, d*d] and e [batch, 1]."""
    roots = values.hypot(2 * smoothing[..., None, None])
    return (values + roots) / 2, roots


def _equalities(size: int, unital: bool) -> Tensor:
    """Orthonormal rows [k, d**4] that span the matrices Lambda kron I and, if `unital`, I kron M."""
    identity = torch.eye(size, dtype=torch.float64)
    units = torch.eye(size * size, dtype=torch.float64).reshape(-1, size, size)
    rows = torch.kron(units, identity[None])
    if unital:  # both families hold the identity, so one row would be redundant
        rows = torch.cat([rows, torch.kron(identity[None], units[1:])])
    return torch.linalg.qr(rows.flatten(1).mT).Q.mT
