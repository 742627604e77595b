"""Gaussian mixtures of the samples, by EM: the memoryless models, and the starts of those with memory."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.classical import FiniteStateChannel
from qsclearn.channels.densities import Standardiser, log_tail
from qsclearn.channels.readout.channel import ReadoutChannel
from qsclearn.channels.readout.gaussians import Gaussians, log_gaussians
from qsclearn.records.symbols import CHUNK, Symbols, compact

_NUMBERS = 1_000_000  # uses times outcomes that an EM step reads; training then refines on all of them
_FEWEST_USES, _MOST_USES = 20_000, 50_000
_ITERATIONS = (8, 40)
_WORK = 3e7  # densities that the iterations of one mixture may evaluate, about half a second
_MOST_ITERATED = 256  # outcomes. More have so few uses each that EM is slow, and mostly fits their noise
_TOLERANCE = 1e-4  # nats a use in one step, which later training makes up for
_LEAST_VARIANCE = 1e-6  # in standard coordinates, which is 60 dB: a clipped value has no spread at all
_PRIOR_USES = 0.01  # of the pooled spread in each Gaussian, so that one with no samples stays defined
_PRIOR_LOSSES = 0.5  # for each input, and as many arrivals, so that neither is impossible
_LOG_OF_NOTHING = -100.0  # a relative probability that changes no sum; smaller ones only slow exp down
_FIRST_TAIL = 0.01
_FAR = 10.0  # in standard coordinates. Samples beyond it are left out of the first guess
_CORE = 1.2  # standard deviations: where a peaked component splits into its core and its wings


class Data(NamedTuple):
    """Outputs that are present, in standard coordinates [use, column], with their inputs and weights.

    `losses` [x] is the chance that each input's output is lost, or None if the coding has no loss.
    """

    z: Tensor
    x: Tensor
    weights: Tensor
    inputs: int
    losses: Tensor | None = None

    @classmethod
    def of(cls, symbols: Symbols, standardiser: Standardiser) -> "Data":
        symbols = symbols.head(int(np.clip(_NUMBERS // symbols.inputs, _FEWEST_USES, _MOST_USES)))
        assert symbols.samples is not None
        present = symbols.y < symbols.outputs
        x, weights = (
            torch.from_numpy(a[present]) for a in (symbols.x.astype(np.int64), symbols.use_weights())
        )
        losses = None
        if symbols.lost is not None:
            lost, arrived = (
                np.bincount(symbols.x, symbols.use_weights() * which, symbols.inputs) + _PRIOR_LOSSES
                for which in (symbols.lost, present)
            )
            losses = torch.from_numpy(lost / (lost + arrived))
        z = standardiser(symbols.samples[present]).T.contiguous().T
        return cls(z, x, weights, symbols.inputs, losses)


@dataclass(frozen=True)
class Mixture:
    """p(z | x) = sum_k law[x, k] f_k(z), with f as in `Gaussians`. All is on the CPU.

    That is the law of an output that arrives. `losses` are those of `Data`.
    """

    standardiser: Standardiser
    law: Tensor
    means: Tensor
    covariances: Tensor
    tail_weight: float
    losses: Tensor | None = None

    def __len__(self) -> int:
        return len(self.means)

    @property
    def hidden_law(self) -> Tensor:
        """[x, outcome], with the loss as the last outcome if there is one."""
        if self.losses is None:
            return self.law
        return torch.cat([self.law * (1 - self.losses[:, None]), self.losses[:, None]], 1)

    @property
    def outcomes(self) -> int:
        return self.hidden_law.shape[1]

    def gaussians(self) -> Gaussians:
        return Gaussians.of(self.standardiser, self.means, self.covariances, self.tail_weight)

    def channel(self) -> ReadoutChannel:
        return ReadoutChannel(FiniteStateChannel.from_law(self.hidden_law), self.gaussians())

    def _log_gaussians(self, z: Tensor) -> Tensor:
        return log_gaussians(z, self.means, torch.linalg.cholesky(self.covariances))

    def responsibilities(self, data: Data) -> tuple[Tensor, float]:
        """P(k and not an outlier | x, z) as [use, k], and the mean log-likelihood in nats."""
        priors = (self.law * (1 - self.tail_weight)).log().T.index_select(1, data.x).T
        joint = self._log_gaussians(data.z) + priors
        tail = log_tail(data.z) + np.log(self.tail_weight)
        top = torch.maximum(joint.amax(1), tail)
        joint = joint.sub_(top[:, None]).clamp_(min=_LOG_OF_NOTHING).exp_()
        total = joint.sum(1) + (tail - top).exp()
        return joint.div_(total[:, None]), float(data.weights @ (total.log() + top) / data.weights.sum())

    def decisions(self, symbols: Symbols) -> Symbols:
        """The likeliest outcome of each use, as a discrete record. It doesn't look at the inputs."""
        assert symbols.samples is not None
        prior, y = self.law.mean(0).log(), np.empty(len(symbols), compact(self.outcomes + 1))
        for start in range(0, len(symbols), step := CHUNK // len(self)):
            z = self.standardiser(symbols.samples[start : start + step])
            y[start : start + step] = (self._log_gaussians(z) + prior).argmax(1).numpy()
        y[symbols.y == symbols.outputs] = self.outcomes
        if symbols.lost is not None:
            y[symbols.lost] = len(self)
        return replace(symbols, y=y, outputs=self.outcomes, samples=None, lost=None)

    def with_one_covariance(self) -> "Mixture":
        """With their average for all outcomes, which is far better known where there are many columns."""
        average = torch.tensordot(self.law.mean(0), self.covariances, 1)
        return replace(self, covariances=average.expand_as(self.covariances).clone())

    def in_order_of_inputs(self) -> "Mixture":
        """With as many outcomes as inputs, outcome k becomes that of input k, so additive noise shows."""
        from scipy.optimize import linear_sum_assignment

        if len(self) != len(self.law):
            return self
        order = linear_sum_assignment(self.law.numpy(), maximize=True)[1]
        return replace(
            self, law=self.law[:, order], means=self.means[order], covariances=self.covariances[order]
        )


def _maximised(standardiser: Standardiser, data: Data, responsibilities: Tensor) -> Mixture:
    """The M step. What a use's responsibilities lack of 1 goes to the tail."""
    counts, z = responsibilities * data.weights[:, None], data.z.clamp(-1e6, 1e6)
    totals, uses, identity = counts.sum(0), float(data.weights.sum()), torch.eye(z.shape[1], dtype=z.dtype)
    means = counts.T @ z / (totals[:, None] + 1e-12)
    seconds = torch.stack([counts.T @ (z * column[:, None]) for column in z.T], 1)
    scatter = seconds - totals[:, None, None] * means[:, :, None] * means[:, None]
    scatter = (scatter + scatter.mT) / 2
    # As many uses' worth of the pooled spread as a covariance needs to have full rank.
    pooled, prior = scatter.sum(0) / totals.sum().clamp(min=1), _PRIOR_USES + z.shape[1]
    covariances = (scatter + prior * pooled) / (totals + prior)[:, None, None] + _LEAST_VARIANCE * identity
    law = counts.new_full((data.inputs, len(means)), 1 / len(means) / data.inputs).index_add_(
        0, data.x, counts
    )
    tail = float(np.clip(1 - float(totals.sum()) / uses, 1 / (uses + 2), 0.5))
    return Mixture(standardiser, law / law.sum(1, keepdim=True), means, covariances, tail, data.losses)


def _by_em(standardiser: Standardiser, data: Data, responsibilities: Tensor, tail: float) -> Mixture:
    mixture = _maximised(standardiser, data, responsibilities)
    if len(mixture) > _MOST_ITERATED:
        return mixture
    mixture, before = replace(mixture, tail_weight=tail), -np.inf
    for _ in range(int(np.clip(_WORK / responsibilities.numel(), *_ITERATIONS))):
        responsibilities, value = mixture.responsibilities(data)
        mixture = _maximised(standardiser, data, responsibilities)
        if value - before < _TOLERANCE:
            break
        before = value
    return mixture


def first(standardiser: Standardiser, data: Data, *, by_input: bool) -> Mixture:
    """One Gaussian for each input, or one for all."""
    near = (data.z.square().mean(1) < _FAR**2).double()[:, None]
    if by_input:
        near = near.new_zeros(len(near), data.inputs).scatter_(1, data.x[:, None], near)
    return _by_em(standardiser, data, near, _FIRST_TAIL)


def _least_gaussian(u: Tensor, weights: Tensor) -> tuple[float, Tensor]:
    """For whitened samples [use, column]: how far from Gaussian they are, and which half each belongs to.

    The direction is the best of those in which the third and the fourth moments stand out.
    """
    weights, radii = weights / weights.sum().clamp(min=1e-12), u.square().sum(1)
    skewed = (weights * radii) @ u
    axes = torch.linalg.eigh((u.T * (weights * radii)) @ u).eigenvectors[:, [0, -1]]
    along = u @ torch.cat([axes, (skewed / skewed.norm().clamp(min=1e-12))[:, None]], 1)
    skew, kurtosis = weights @ along**3, weights @ along**4 - 3
    negentropy = skew**2 / 12 + kurtosis.clamp(max=3) ** 2 / 48
    best = int(negentropy.argmax())
    if kurtosis[best] > 0 and skew[best] ** 2 < kurtosis[best] / 4:
        return float(negentropy[best]), along[:, best].abs() > _CORE
    return float(negentropy[best]), along[:, best] * (1 if skew[best] > 0 else -1) > skew[best].abs().clamp(
        max=2
    ) / 2


def split(mixture: Mixture, data: Data, outcomes: int, *, iterate: bool = True) -> tuple[Mixture, np.ndarray]:
    """A mixture of up to twice as many `outcomes`, and the old outcome that each came from.

    The components that a Gaussian describes worst are split.
    """
    responsibilities, roots = mixture.responsibilities(data)[0], torch.linalg.cholesky(mixture.covariances)
    scores, halves = [], []
    for own, mean, root in zip(responsibilities.T, mixture.means, roots, strict=True):
        rows = own > 1e-6
        u = torch.linalg.solve_triangular(root.T, data.z[rows] - mean, upper=True, left=False)
        score, half = _least_gaussian(u, own[rows] * data.weights[rows])
        scores.append(score * float(own @ data.weights))
        halves.append(torch.zeros_like(own).masked_scatter_(rows, half.double()))
    chosen = np.argsort(scores, kind="stable")[::-1][: outcomes - len(mixture)].tolist()
    moved = torch.stack([responsibilities[:, k] * halves[k] for k in chosen], 1)
    responsibilities[:, chosen] -= moved
    responsibilities, origins = (
        torch.cat([responsibilities, moved], 1),
        np.array([*range(len(mixture)), *chosen]),
    )
    if not iterate:
        return _maximised(mixture.standardiser, data, responsibilities), origins
    return _by_em(mixture.standardiser, data, responsibilities, mixture.tail_weight), origins


@torch.no_grad()
def around(gaussians: Gaussians, data: Data, floor: Tensor) -> Mixture:
    """The mixture of these densities, with the frequency of each for each input fitted to the data."""
    standardiser = Standardiser(data.z.shape[1])
    standardiser.load_state_dict(gaussians.standardiser.state_dict())
    means, roots = (part.cpu() for part in gaussians.moments())
    uniform = means.new_full((data.inputs, len(means)), 1 / len(means))
    mixture = Mixture(standardiser, uniform, means, roots @ roots.mT, float(gaussians.tail_weight(floor)))
    return replace(mixture, law=_maximised(standardiser, data, mixture.responsibilities(data)[0]).law)
