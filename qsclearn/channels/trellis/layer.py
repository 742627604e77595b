"""The `Layer` of a causal trellis model. `TrellisChannel` has the equations."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from qsclearn import limits
from qsclearn.channels.densities import Standardiser, log_tail
from qsclearn.channels.trellis.filtering import convolve
from qsclearn.channels.trellis.phase import turned
from qsclearn.channels.trellis.values import Values
from qsclearn.engine.layer import register
from qsclearn.engine.layer.messages import safe_log
from qsclearn.engine.trellis import Hidden, gained

_CELL_BYTES = 80  # that a gradient takes for each use, branch and hidden value
# Of a scaled density. A branch that the weights rule out may fit far better than those they allow. It adds
# nothing to the value, and is cut further, since the gradient in its input multiplies m + 1 such densities.
_LARGEST_LOG = 700.0


def _finite(levels: Tensor) -> Tensor:
    """A state or a use that has no weight may have any scale."""
    return levels.nan_to_num(neginf=0.0)


class _Densities(NamedTuple):
    """f = exp(steady + swings @ [cos theta, sin theta]) + exp(log_floor).

    The axes are [batch, n, b K], for each branch in each of the K hidden `states`.
    """

    steady: Tensor
    swings: Tensor | None  # [..., 2]; None if the phase stands still
    log_floor: Tensor
    phases: int
    states: int

    def best(self) -> Tensor:
        """The largest exponent of each branch, with no gradient."""
        best = self.steady.detach()
        if self.swings is not None:
            cos, sin = self.swings.detach().unbind(3)
            spacing = 2 * math.pi / self.phases
            nearest = (torch.atan2(sin, cos) / spacing).round() * spacing
            best = best + cos * nearest.cos() + sin * nearest.sin()
        if self.states > 1:
            best = best.unflatten(2, (best.shape[2] // self.states, self.states)).amax(3)
        return best.maximum(self.log_floor.detach())

    def scaled(self, shifts: Tensor) -> Tensor:
        """f_b exp(shifts) as [batch, n, branch, hidden value]."""
        branches = shifts.shape[2]
        if self.states > 1:
            shifts = shifts.repeat_interleave(self.states, 2)
        logs = self.steady[..., None] + shifts[..., None]
        if self.swings is not None:  # as one product, since each pass over all phases takes long
            angles = torch.arange(self.phases, device=logs.device).double() * (2 * math.pi / self.phases)
            circle = torch.stack([angles.cos(), angles.sin(), torch.ones_like(angles)])
            logs = torch.cat([self.swings, logs], 3) @ circle
        scaled = logs.exp_() + (self.log_floor + shifts).exp()[..., None]
        return scaled.unflatten(2, (branches, self.states)).mT.flatten(3)


class _Uses(NamedTuple):
    """What the branches read of each use. The first two axes are [batch, n]."""

    z: Tensor  # [..., r], the columns that have means
    log_floor: Tensor  # of the floor's term of the density
    lost: Tensor
    survivals: Tensor

    def at(self, uses: slice) -> "_Uses":
        return _Uses(*(part[:, uses] for part in self))


class TrellisLayer(NamedTuple):
    """The filter and the densities are plain torch, and `engine.layer.register` sums over the paths."""

    values: Values
    standardiser: Standardiser
    initial: Tensor  # [state]
    chain: Hidden | None

    def log_prob(self, x: Tensor, y: Tensor) -> Tensor:
        self._check_memory(y, len(self.values.means) if x.ndim == 3 else 1)
        uses, total = self._filtered(y)
        if x.ndim == 2:
            return total + self._given_inputs(x, uses)
        weights, log_divisor = self._weighted(x, uses)
        return total + log_divisor + register.log_probs(weights, self._start(len(y)), self._moves())

    def posteriors(self, y: Tensor, prior: Tensor) -> Tensor:
        self._check_memory(y, len(self.values.means))
        weights, _ = self._weighted(prior, self._filtered(y)[0])
        shares = register.shares(weights, self._start(len(y)), self._moves())
        return shares.unflatten(2, (-1, self.values.inputs)).sum(2)

    def _check_memory(self, y: Tensor, branches: int) -> None:
        uses, cells = y.shape[0] * y.shape[1], branches * self.values.phases * self.values.state_count
        job = f"A batch of {uses:,} uses, each with {cells:,} branches, phases and states,"
        limits.check_memory(job, _CELL_BYTES * uses * cells, "Give fewer or shorter sequences at a time.")

    def _start(self, batch: int) -> Tensor:
        start = (self.initial / self.initial.sum())[:, None]
        return (start if self.chain is None else start * self.chain.start).expand(batch, -1, -1)

    def _moves(self) -> Tensor:
        return self.initial.new_ones(1, 1) if self.chain is None else self.chain.moves

    def _floor(self) -> Tensor:
        """All branches share the floor's term, so it must fit into the least chance of arriving."""
        values = self.values
        return values.floor if values.arrivals is None else values.floor * values.arrivals.min()

    def _filtered(self, y: Tensor) -> tuple[_Uses, Tensor]:
        """The uses, and the sum [batch] of the logarithms of the factors that all branches share."""
        values, (batch, length, _) = self.values, y.shape
        taps, rank, lost = values.filter, values.means.shape[1], y.isnan().any(2)
        samples = self.standardiser(torch.where(lost[..., None], 0.0, y))
        z = samples @ taps[0] + values.bias
        if len(taps) > 1:
            usable = ~lost & (samples.abs().amax(2) <= values.limit)
            # Zeros before each sequence keep every window within its own.
            spaced = pad(samples * usable[..., None], (0, 0, len(taps) - 1, 0))
            earlier = convolve(pad(spaced.flatten(0, 1), (0, 0, 0, len(taps) - 2)), taps[1:])
            z = z + earlier.unflatten(0, (batch, -1))[:, :length]
        if values.phases > 1:
            angles = -values.frequency * torch.arange(length, device=y.device).repeat(batch)
            z = turned(z.flatten(0, 1), angles).view_as(z)

        shared = self.standardiser.log_jacobian() + torch.linalg.slogdet(taps[0])[1]
        if rank < z.shape[2]:
            z, rest = z[..., :rank], z[..., rank:]
            gaussian = (-values.floor).log1p() - 0.5 * (rest.square() + math.log(2 * math.pi)).sum(2)
            tail = safe_log(values.floor) + log_tail(rest, values.spread[rank:])
            shared = shared + torch.stack([gaussian, tail]).logsumexp(0)
        survivals = y.new_ones(()).expand(batch, length)
        if values.survivals is not None:
            usual, in_burst = values.survivals
            survivals = torch.where(pad(lost, (1, 0))[:, :length], in_burst, usual)
            shared = shared + survivals.log()
        log_floor = safe_log(self._floor()) + log_tail(z, values.spread[:rank])
        return _Uses(z, log_floor, lost, survivals), torch.where(lost, 0.0, shared).sum(1)

    def _densities(self, uses: _Uses, branches: Tensor) -> _Densities:
        """Those of the `branches`, which are [batch, n, b], or [b] for all uses alike."""
        values = self.values
        arrivals = torch.ones_like(values.log_deviations) if values.arrivals is None else values.arrivals
        means, deviations, rank, count = (
            values.means,
            values.log_deviations,
            values.means.shape[1],
            values.state_count,
        )
        if values.states is not None:
            means = gained(means[:, None], values.states.gains).flatten(0, 1)
            deviations = (deviations[:, None] + values.states.log_scales).flatten()
            arrivals = arrivals.repeat_interleave(count)
            branches = (branches[..., None] * count + torch.arange(count, device=branches.device)).flatten(-2)
        heights = safe_log(arrivals - self._floor()) - rank * (deviations + 0.5 * math.log(2 * math.pi))
        curvatures = (-0.5 * (-2 * deviations).exp())[branches]
        squares, swings = self._squares(uses.z, [column[branches] for column in means.unbind(1)])
        steady = heights[branches] + curvatures * squares
        log_floor, lost = uses.log_floor[..., None], uses.lost[..., None]
        if values.survivals is not None:
            steady = torch.where(lost, safe_log(1 - uses.survivals[..., None] * arrivals[branches]), steady)
            log_floor = log_floor.masked_fill(lost, -math.inf)
        if swings is not None:
            swings = swings * (curvatures * ~lost)[..., None]
        return _Densities(steady, swings, log_floor, values.phases, count)

    def _squares(self, z: Tensor, means: list[Tensor]) -> tuple[Tensor, Tensor | None]:
        """|z - exp(i theta) mean|**2, as a constant [batch, n, b] and the factors [..., 2] of cos and sin."""
        columns = [column[..., None] for column in z.unbind(2)]
        if self.values.phases == 1:
            squares = [(column - mean).square() for column, mean in zip(columns, means, strict=True)]
            return sum(squares[1:], squares[0]), None
        (z_i, z_q), (mean_i, mean_q) = columns, means
        constant = (z_i.square() + z_q.square()) + (mean_i.square() + mean_q.square())
        return constant, -2 * torch.stack([z_i * mean_i + z_q * mean_q, z_q * mean_i - z_i * mean_q], 3)

    def _weighted(self, weights: Tensor, uses: _Uses) -> tuple[Tensor, Tensor]:
        """The engine's weights of all branches, under these of the inputs; and their log divisor [batch].

        Each state is scaled by the weight of the best path into it. So at any signal-to-noise ratio, no path
        that matters leaves the range of float64.
        """
        inputs, memory, states = self.values.inputs, self.values.memory, len(self.initial)
        densities = self._densities(uses, torch.arange(states * inputs, device=weights.device))
        best = densities.best()
        scores = best + weights.detach().clamp(min=0).log().tile(states)
        levels, gains = register.best_paths(scores, self._first_levels(len(weights)))
        before = levels[:, :-1].repeat_interleave(inputs, 2)
        after = pad(levels[:, 1:-1], (0, 0, 0, 1))  # at the end, all states must have one scale
        shifts = _finite(before) - (_finite(after) + gains[..., None]).tile(inputs)
        limit = torch.where(before + scores > -math.inf, _LARGEST_LOG, _LARGEST_LOG / (memory + 2))
        scaled = densities.scaled(shifts.minimum(limit - best))
        by_input = scaled.unflatten(2, (states, inputs)) * weights[:, :, None, :, None]
        return by_input.flatten(2, 3), gains.sum(1)

    def _first_levels(self, batch: int) -> Tensor:
        """[batch, state]: 0, or -inf for a state that is ruled out."""
        return (self.initial > 0).double().log().expand(batch, -1)

    def _given_inputs(self, x: Tensor, uses: _Uses) -> Tensor:
        """The first m uses read inputs from before the sequence. Each later one has a single branch."""
        inputs, memory, (batch, length) = self.values.inputs, self.values.memory, x.shape
        known = x
        for lag in range(1, memory + 1):
            known = known.add(pad(x, (lag, 0))[:, :length], alpha=inputs**lag)
        levels, first = self._first_levels(batch), []  # the states are scaled as in `_weighted`
        for t in range(min(memory, length)):
            unknown = torch.arange(inputs ** (memory - t), device=x.device) * inputs ** (t + 1)
            densities = self._densities(uses.at(slice(t, t + 1)), known[:, t, None, None] + unknown)
            merging = inputs if t < length - 1 else len(unknown)  # states that get one scale
            after = _finite((levels + densities.best()[:, 0]).unflatten(1, (merging, -1)).amax(1))
            first.append(densities.scaled((levels - after.tile(merging))[:, None])[:, 0])
            levels = after
        moves = self._moves()
        start, log_divisor = register.emptied(first, self._start(batch), moves, inputs)
        rest = self._densities(uses.at(slice(memory, None)), known[:, memory:, None])
        peaks = _finite(rest.best())
        log_divisor = log_divisor + levels[:, 0] + peaks.sum((1, 2))
        return log_divisor + register.log_probs(rest.scaled(-peaks), start, moves)
