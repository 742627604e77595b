"""The `Layer` behind a readout: use t has the matrix sum_{x, k} weights[t, x] f_k(y_t) T[x, k]."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from qsclearn.channels.readout.gaussians import Gaussians
from qsclearn.channels.transfer import Transfer
from qsclearn.engine.backends import takes_kernel, torch_path
from qsclearn.engine.layer import mixed
from qsclearn.engine.shortcuts import shortcut, through_autograd


class ReadoutLayer(NamedTuple):
    """The hidden channel may have one more outcome than there are Gaussians. That one is a lost output."""

    hidden: Transfer
    gaussians: Gaussians
    floor: Tensor

    def log_prob(self, x: Tensor, y: Tensor) -> Tensor:
        densities, log_divisor = self._densities(y)
        if x.ndim == 2:
            return mixed.log_probs(*self.hidden, x, densities) + log_divisor
        return mixed.log_probs(*self._with_weights(x, densities)) + log_divisor

    def posteriors(self, y: Tensor, prior: Tensor) -> Tensor:
        shares = mixed.shares(*self._with_weights(prior, self._densities(y)[0]))
        return shares.unflatten(2, (prior.shape[2], -1)).sum(3)

    def _with_weights(self, weights: Tensor, densities: Tensor) -> tuple[Tensor, ...]:
        """The engine's arguments. There is one symbol, and each pair (x, k) is an alternative."""
        tensor, start, readout = self.hidden
        symbols = torch.zeros(weights.shape[:2], dtype=torch.int64, device=weights.device)
        pairs = (weights[..., None] * densities[:, :, None]).flatten(2)
        return tensor.flatten(0, 1)[None], start, readout, symbols, pairs

    def _densities(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """f_k(y_t) over its largest as [batch, n, k], and the logarithm [batch] of those divisors."""
        samples = y.flatten(0, 1)
        if self.hidden.tensor.shape[1] == len(self.gaussians.shifts):
            logs = self._log_densities(samples)
        else:
            lost = samples.isnan().any(1, keepdim=True)
            logs = self._log_densities(torch.where(lost, 0.0, samples))
            ruled_out = torch.cat([lost.expand_as(logs), ~lost], 1)
            logs = pad(logs, (0, 1)).masked_fill(ruled_out, -math.inf)
        peaks = logs.detach().amax(1, keepdim=True)
        return (logs - peaks).exp().unflatten(0, y.shape[:2]), peaks.reshape(y.shape[:2]).sum(1)

    def _log_densities(self, samples: Tensor) -> Tensor:
        if samples.requires_grad or not takes_kernel(samples):  # the kernel has no gradient in the samples
            with torch_path():
                return self.gaussians(samples, self.floor)
        names, parameters = zip(*self.gaussians.named_parameters(), strict=True)

        def log_densities(samples: Tensor, *values: Tensor) -> tuple[Tensor]:
            given = samples.numpy() if takes_kernel(samples) else samples
            state = dict(zip(names, values, strict=True))
            return (torch.func.functional_call(self.gaussians, state, (given, self.floor)),)

        doubles = (parameter.double() for parameter in parameters)
        return shortcut(log_densities, through_autograd(log_densities), samples, *doubles)[0]
