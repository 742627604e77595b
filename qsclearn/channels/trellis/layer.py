"""The `Layer` of a causal trellis model. `TrellisChannel` has the equations."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from qsclearn import limits
from qsclearn.channels.densities import Standardiser, log_tail
from qsclearn.channels.trellis.filtering import convolve
from qsclearn.channels.trellis.phase import step_law, turned
from qsclearn.channels.trellis.values import Values
from qsclearn.engine.layer import register
from qsclearn.engine.layer.messages import safe_log

_CELL_BYTES = 80  # that a gradient takes for each use, branch and phase
# A branch that the weights rule out may fit far better than those they allow. It adds nothing to the value.
# Its density is cut so that the m + 1 uses which read one input raise a gradient by at most exp(this).
_LARGEST_LOG_RATIO = 600.0


class _Uses(NamedTuple):
    """What the branches read of each use. The first two axes are [batch, n]."""

    z: Tensor  # [..., r], the columns that have means
    log_floor: Tensor  # of the floor's term of the density
    lost: Tensor
    survivals: Tensor

    def at(self, uses: slice) -> "_Uses":
        return _Uses(*(part[:, uses] for part in self))


class TrellisLayer(NamedTuple):
    values: Values
    standardiser: Standardiser
    initial: Tensor  # [state]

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
        uses, cells = y.shape[0] * y.shape[1], branches * self.values.phases
        job = f"A batch of {uses:,} uses, each with {cells:,} branches and phases,"
        limits.check_memory(job, _CELL_BYTES * uses * cells, "Give fewer or shorter sequences at a time.")

    def _start(self, batch: int) -> Tensor:
        phases = self.values.phases
        return (self.initial / (self.initial.sum() * phases))[:, None].expand(batch, -1, phases)

    def _moves(self) -> Tensor:
        values = self.values
        return step_law(values.phase_step, values.phases) if values.phases > 1 else values.means.new_ones(1)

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

    def _densities(
        self, uses: _Uses, branches: Tensor, priors: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """f_b at each phase as [batch, n, b, P], scaled; and the logarithm [batch] of the divisors.

        Args:
            branches: [batch, n, b], or [b] for all uses alike.
            priors: [batch, n, b], the chance of each branch, so that one that can't occur sets no scale.
        """
        values = self.values
        arrivals = torch.ones_like(values.log_deviations) if values.arrivals is None else values.arrivals
        rank, deviations = values.means.shape[1], values.log_deviations
        heights = safe_log(arrivals - self._floor()) - rank * (deviations + 0.5 * math.log(2 * math.pi))
        curvatures = -0.5 * (-2 * deviations).exp()
        steady, swings = self._squares(uses.z, branches)
        logs, log_floor = heights[branches] + curvatures[branches] * steady, uses.log_floor[..., None]
        if values.survivals is not None:
            lost = uses.lost[..., None]
            logs = torch.where(lost, safe_log(1 - uses.survivals[..., None] * arrivals[branches]), logs)
            log_floor = log_floor.masked_fill(lost, -math.inf)
        turning, best = None, logs.detach()
        if swings is not None:
            turning = (swings * (curvatures[branches] * ~uses.lost[..., None])[..., None]) @ self._circle()
            best = best + turning.detach().amax(3)

        likeliest = best if priors is None else best + priors.log()
        peaks = likeliest.amax(2, keepdim=True).maximum(log_floor.detach()).nan_to_num(neginf=0.0)
        logs = logs - peaks
        if priors is not None:
            limit = torch.where(priors > 0, _LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO / (values.memory + 1))
            logs = logs - (best - peaks - limit).clamp(min=0)
        logs = logs[..., None] if turning is None else logs[..., None] + turning
        return logs.exp() + (log_floor - peaks).exp()[..., None], peaks.sum((1, 2))

    def _squares(self, z: Tensor, branches: Tensor) -> tuple[Tensor, Tensor | None]:
        """|z - exp(i theta) mean|**2, as a constant [batch, n, b] and the factors [..., 2] of cos and sin."""
        columns = [column[..., None] for column in z.unbind(2)]
        means = [column[branches] for column in self.values.means.unbind(1)]
        if self.values.phases == 1:
            squares = [(column - mean).square() for column, mean in zip(columns, means, strict=True)]
            return sum(squares[1:], squares[0]), None
        (z_i, z_q), (mean_i, mean_q) = columns, means
        constant = (z_i.square() + z_q.square()) + (mean_i.square() + mean_q.square())
        return constant, -2 * torch.stack([z_i * mean_i + z_q * mean_q, z_q * mean_i - z_i * mean_q], 3)

    def _circle(self) -> Tensor:
        """cos and sin of each phase, as [2, P]."""
        phases = self.values.phases
        angles = torch.arange(phases, dtype=torch.float64, device=self.initial.device) * (
            2 * math.pi / phases
        )
        return torch.stack([angles.cos(), angles.sin()])

    def _weighted(self, weights: Tensor, uses: _Uses) -> tuple[Tensor, Tensor]:
        """The engine's weights of all branches, under these of the inputs; and their log divisor."""
        values, length = self.values, weights.shape[1]
        before = values.earlier.expand(len(weights), values.memory, -1)
        chances = torch.cat([before, weights], 1).detach().clamp(min=0)
        priors = chances[:, :length]
        for place in range(1, values.memory + 1):
            priors = (priors[..., None] * chances[:, place : place + length, None]).flatten(2)
        densities, log_divisor = self._densities(
            uses, torch.arange(len(values.means), device=weights.device), priors
        )
        by_input = densities.unflatten(2, (-1, values.inputs)) * weights[:, :, None, :, None]
        return by_input.flatten(2, 3), log_divisor

    def _given_inputs(self, x: Tensor, uses: _Uses) -> Tensor:
        """The first m uses read inputs from before the sequence. Each later one has a single branch."""
        inputs, memory, length = self.values.inputs, self.values.memory, x.shape[1]
        known = x
        for lag in range(1, memory + 1):
            known = known.add(pad(x, (lag, 0))[:, :length], alpha=inputs**lag)
        total, first = uses.z.new_zeros(()), []
        for t in range(min(memory, length)):
            unknown = torch.arange(inputs ** (memory - t), device=x.device) * inputs ** (t + 1)
            densities, log_divisor = self._densities(
                uses.at(slice(t, t + 1)), known[:, t, None, None] + unknown
            )
            first.append(densities[:, 0])
            total = total + log_divisor
        moves = self._moves()
        start, log_divisor = register.emptied(first, self._start(len(x)), moves, inputs)
        densities, log_rest = self._densities(uses.at(slice(memory, None)), known[:, memory:, None])
        return total + log_divisor + log_rest + register.log_probs(densities, start, moves)
