"""What pictures show of a trellis model. These read the recorded inputs, so no bound may use them."""

import numpy as np
import torch

from qsclearn.channels.trellis.distribution import TrellisDistribution, chunks
from qsclearn.channels.trellis.phase import turned
from qsclearn.channels.trellis.values import Values, branch_inputs, branches_of
from qsclearn.records.symbols import Symbols

_LONGEST_RESPONSE = 64  # lags that an autoregression may add
_NEGLIGIBLE = 0.003  # of the response's peak: too small to see in a picture


@torch.no_grad()
def observed(model: TrellisDistribution, symbols: Symbols) -> np.ndarray:
    """z less the carrier phase, as [use, D]. It is NaN where it says nothing."""
    parts = [model.filtered(symbols, *span) for span in chunks(symbols)]
    z = torch.cat([part.z.where(part.present[:, None], torch.nan) for part in parts]).cpu()
    if model.values.phases > 1:
        z = turned(z, -torch.from_numpy(model.phase_estimates(symbols)))
    return z.numpy()


@torch.no_grad()
def expected(model: TrellisDistribution, symbols: Symbols) -> tuple[np.ndarray, np.ndarray]:
    """The mean and deviation [use, r] of `observed`, averaged over the inputs before each sequence."""
    values = model.values
    table, variances = values.means.cpu().numpy(), (2 * values.log_deviations).exp().cpu().numpy()
    earlier, variances = values.earlier.cpu().numpy(), np.broadcast_to(variances[:, None], table.shape)
    branches, positions = branches_of(symbols, values.memory), symbols.positions()
    means, deviations = table[branches], np.sqrt(variances)[branches]
    for position in reversed(range(values.memory)):  # one more of the oldest inputs is unknown each time
        table, variances = (part.reshape(values.inputs, -1, part.shape[-1]) for part in (table, variances))
        mean = np.tensordot(earlier, table, 1)
        table, variances = mean, np.tensordot(earlier, variances + (table - mean) ** 2, 1)
        here = positions == position
        means[here], deviations[here] = table[branches[here]], np.sqrt(variances)[branches[here]]
    return means, deviations


_SYMMETRIC = 0.15  # of the largest amplitude: about the error of points that were learned from a short record


def filtered(model: TrellisDistribution, symbols: Symbols) -> tuple[np.ndarray, np.ndarray]:
    """`observed` and its mean, along the one or two directions in which the means differ most."""
    table = model.values.means.detach().cpu().numpy()
    z, means = observed(model, symbols)[:, : table.shape[1]], expected(model, symbols)[0]
    if table.shape[1] <= 2:
        return z, means
    axes = np.linalg.eigh(np.cov(table.T, bias=True))[1][:, :-3:-1]
    return z @ axes, means @ axes


def residuals(model: TrellisDistribution, symbols: Symbols) -> np.ndarray:
    z, (means, deviations) = observed(model, symbols), expected(model, symbols)
    z[:, : means.shape[1]] = (z[:, : means.shape[1]] - means) / deviations
    return z


@torch.no_grad()
def impulse_response(model: TrellisDistribution, points: np.ndarray) -> np.ndarray:
    """A causal model's response [lag, column] to an input of 1, from the part of its means that is linear."""
    values = model.values
    taps, means = values.filter.cpu().numpy(), values.means.cpu().numpy()
    sent = (points - points.mean())[branch_inputs(values.inputs, values.memory)]
    linear = np.linalg.lstsq(np.hstack([sent.real, sent.imag]), means, rcond=None)[0][: values.memory + 1]
    response = np.zeros((len(linear) + _LONGEST_RESPONSE * (len(taps) > 1), taps.shape[1]))
    response[: len(linear), : means.shape[1]] = linear
    angles = float(values.frequency) * torch.arange(len(response), dtype=torch.float64)
    if values.phases > 1:  # the autoregression acts on the samples as they turn
        response = turned(torch.from_numpy(response), angles).numpy()
    inverse = np.linalg.inv(taps[0])
    for t in range(len(response)):
        earlier = sum(response[t - lag] @ taps[lag] for lag in range(1, min(t + 1, len(taps))))
        response[t] = (response[t] - earlier) @ inverse
    sizes = np.abs(response).max(1)
    length = max(np.flatnonzero(sizes >= _NEGLIGIBLE * sizes.max())[-1] + 1, len(linear))
    return response[:length] @ np.linalg.inv(model.standardiser.whitening.cpu().numpy())


def has_rotational_symmetry(values: Values) -> bool:
    """Whether a turn takes the constellation to itself. It is the learned one: labels may be mere indices."""
    inputs, axes = values.inputs, range(values.memory + 1)
    means = values.means.cpu().numpy().copy().view(complex).reshape([inputs] * len(axes))
    points = max((np.moveaxis(means, axis, 0).reshape(inputs, -1).mean(1) for axis in axes), key=np.var)
    turns = np.exp(2j * np.pi / np.array([k for k in range(2, inputs + 1) if inputs % k < 2]))
    misses = (np.abs((points * turn)[:, None] - points).min(1).max() for turn in turns)
    return any(miss < _SYMMETRIC * np.abs(points).max() for miss in misses)
