"""From a least-squares filter to channels that are ready to be validated and trained."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import linalg, special

from qsclearn.channels.trellis.channel import Linear, TrellisChannel
from qsclearn.channels.trellis.distribution import TrellisDistribution
from qsclearn.channels.trellis.losses import counted_losses
from qsclearn.channels.trellis.values import Values, branch_inputs, branches_of
from qsclearn.fitting.links.branches import Branches, Observations, forms
from qsclearn.fitting.links.filters import Filter
from qsclearn.fitting.links.levels import frequencies_of
from qsclearn.fitting.links.limits import keeps_means_linear
from qsclearn.fitting.links.regression import LEAST_VARIANCE, Lagged, covariance_of, inverse_root
from qsclearn.fitting.links.survey import Survey
from qsclearn.fitting.links.switching import with_states

_FAR = 1e-7  # a residual with a smaller Gaussian tail probability belongs to the floor
_HEAVIEST_FLOOR = 0.2
_LEAST_CURVATURE = 1e-6  # the coordinates of training magnify no direction by more than its inverse root


class Starts:
    """The channels with one filter, on a grid of `phases`.

    Attributes:
        branches: the forms that the training part supports, the simplest first.
    """

    def __init__(self, survey: Survey, linear_filter: Filter, phases: int) -> None:
        self._survey, self._filter, self._phases = survey, linear_filter, phases
        part, (memory, lags, taps, bias, causal) = survey.train, linear_filter
        z = Lagged(part.samples, part.symbols, lags) @ taps.reshape(-1, len(bias)) + bias
        self._unturned, rank = z, len(bias)
        if part.phase is not None:
            z, rank = ((z[:, 0] + 1j * z[:, 1]) * np.exp(-1j * part.phase))[:, None].view(float), 2
        weights = part.clean_weights(lags)
        if (known := weights * (part.symbols.positions() >= memory)).any():
            weights = known
        sent = survey.levels[branch_inputs(part.symbols.inputs, memory)]
        features = np.hstack([sent.reshape(len(sent), -1), np.ones((len(sent), 1))])
        seen = Observations(z, branches_of(part.symbols, memory), weights, len(sent))
        linear = keeps_means_linear(survey, memory, lags)
        self.branches = list(forms(seen, features, linear))
        freest = self.branches[-1]
        distances = ((seen.residuals(freest) @ inverse_root(seen.covariance(freest))) ** 2).sum(1)
        if freest.variances is not None:
            distances /= freest.variances[seen.branches]
        far = distances > special.chdtri(rank, _FAR)
        self._seen = replace(seen, weights=weights * ~far)
        if weights[far].any():
            self.branches = list(forms(self._seen, features, linear))
        # A metric's floor rises by itself at an outlier beyond the limit, which the filter leaves out.
        outliers = (part.symbols.y < part.symbols.outputs) & ~part.usable
        if not causal:
            outliers &= np.abs(part.samples).max(1) > 0
        rare = weights[far].sum() + part.symbols.use_weights()[outliers].sum()
        self._losses = counted_losses(part.symbols, memory)
        self._floor = min((rare + 0.5) / part.symbols.uses, _HEAVIEST_FLOOR)

    def is_singular(self, model: Branches) -> bool:
        """Whether some direction has no noise, so that the likelihood would grow without end."""
        noise = np.linalg.eigvalsh(self._noise(model))
        return bool(noise[0] <= 2 * LEAST_VARIANCE)

    def _noise(self, model: Branches) -> np.ndarray:
        covariance = self._seen.covariance(model)
        if self._survey.carrier is None:
            return covariance
        rest = covariance_of(self._unturned[:, 2:], self._seen.weights)
        return linalg.block_diag(np.trace(covariance) / 2 * np.eye(2), rest)

    def _mixing(self, model: Branches) -> np.ndarray:
        """Coordinates in which the mean square of z less its mean is the squared length of the weights."""
        moments, (memory, lags, *_) = self._survey.moments, self._filter
        window = np.concatenate([moments.samples(lags), moments.one])
        inputs = moments.inputs(range(memory + 1))
        gram = linalg.block_diag(
            moments.train[window][:, window], covariance_of(model.features, self._seen.counts)
        )
        if self._survey.carrier is None:  # else the phase stands between the samples and the means
            both, signs = np.concatenate([window, inputs]), np.repeat([1, -1], [len(window), len(inputs)])
            gram = np.eye(len(gram))
            gram[: len(both), : len(both)] = moments.train[both][:, both] * np.outer(signs, signs)
        return inverse_root(gram, _LEAST_CURVATURE)

    def without_states(self, model: Branches) -> TrellisDistribution:
        """The model with these branches, scaled so that its noise is white and of unit variance."""
        survey, (_, lags, taps, bias, causal), carrier = self._survey, self._filter, self._survey.carrier
        whitening, rank = inverse_root(self._noise(model)), self._seen.z.shape[1]
        own = whitening[:rank, :rank]
        powers = np.diag(covariance_of(self._unturned @ whitening, self._seen.weights)).clip(1)
        if carrier is not None:
            powers[:2] = powers[:2].mean()
        numbers = {
            "filter": taps @ whitening,
            "bias": bias @ whitening,
            "limit": survey.limit,
            "means": model.means @ own,
            "log_deviations": np.zeros(self._seen.count)
            if model.variances is None
            else np.log(model.variances) / 2,
            "floor": self._floor,
            "spread": np.sqrt(powers),
            "earlier": frequencies_of(survey.train),
            "phase_step": carrier.step if carrier else 0.0,
            "frequency": carrier.frequency if carrier else 0.0,
        }
        tensors: dict[str, Any] = {
            name: torch.tensor(value, dtype=torch.float64) for name, value in numbers.items()
        }
        tensors |= self._losses
        values = Values(causal, -lags.start, self._phases, **tensors)
        return TrellisDistribution(values, survey.standardiser)

    def channel(self, model: Branches) -> TrellisChannel:
        """The same as a channel, with the survey's hidden states."""
        survey, plain, rank = self._survey, self.without_states(model), self._seen.z.shape[1]
        values = (
            plain.values if survey.states is None else with_states(plain, survey.train.symbols, survey.states)
        )
        coefficients = model.coefficients @ inverse_root(self._noise(model))[:rank, :rank]
        return TrellisChannel.from_values(
            values,
            survey.standardiser,
            Linear(*map(torch.tensor, (model.features, coefficients, self._mixing(model)))),
            free_means=model.offsets is not None,
            free_deviations=model.variances is not None,
        )
