"""What people are shown of a trellis model. These read the recorded inputs, so no bound may use them."""

import numpy as np
import torch

from qsclearn.channels.hidden_states import HiddenStates
from qsclearn.channels.trellis.distribution import TrellisDistribution, chunks
from qsclearn.channels.trellis.hidden import shares_of
from qsclearn.channels.trellis.phase import turned
from qsclearn.channels.trellis.values import Values, branch_inputs, branches_of
from qsclearn.engine.trellis import gained
from qsclearn.records.symbols import Symbols

_LONGEST_RESPONSE = 64  # lags that an autoregression may add
_NEGLIGIBLE = 0.003  # of the response's peak: too small to see in a picture
_SYMMETRIC = 0.15  # of the largest amplitude: about the error of points that were learned from a short record
_TELLING = 0.1  # bits per use against a turned law of the inputs: a few dozen uses then show the turn
_NEVER = 1e-9  # stands for a frequency of 0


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
    """The mean and deviation [use, r] of `observed`.

    Each use's hidden state is drawn from its posterior. Under the likeliest one, small residuals would seem
    too common and large ones too rare.
    """
    values, states = model.values, model.values.states
    if states is None:
        return _in_one_state(values, symbols)
    below = model.state_chances(symbols).cumsum(1)[:, :-1]
    drawn = (np.random.default_rng(0).random((len(symbols), 1)) > below).sum(1)
    found = np.empty((2, len(symbols), values.means.shape[1]))
    for state, (gain, log_scale) in enumerate(zip(states.gains, states.log_scales, strict=True)):
        own = values._replace(
            means=gained(values.means, gain), log_deviations=values.log_deviations + log_scale
        )
        found[:, drawn == state] = np.array(_in_one_state(own, symbols))[:, drawn == state]
    return found[0], found[1]


def _in_one_state(values: Values, symbols: Symbols) -> tuple[np.ndarray, np.ndarray]:
    """As `expected`, with no hidden states. It averages over the inputs before each sequence."""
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
    """A causal model's response [lag, column] to an input of 1, from the part of its means that is linear.

    Where the gain switches, this is at its average.
    """
    values = model.values
    if values.states is not None:
        values = values._replace(means=gained(values.means, shares_of(values.states) @ values.states.gains))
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


@torch.no_grad()
def described_states(model: TrellisDistribution, samples: int) -> HiddenStates:
    """For so many `samples` a use. A metric's noise is the white one that would give its errors."""
    values, states = model.values, model.values.states
    assert states is not None
    shares, stays = shares_of(states).cpu().numpy(), states.moves.diagonal().tolist()
    taps, rank = (model.standardiser.whitening @ values.filter).cpu().numpy(), values.means.shape[1]
    if values.causal:  # what a unit of variance in each column of z is worth in y
        powers = (np.linalg.inv(taps[0]) ** 2).sum(1)
    else:
        powers = np.full(rank, taps.shape[1] / (taps**2).sum())
    frequencies = torch.outer(model.initial(), values.earlier).flatten()
    variances = (frequencies @ (2 * (values.log_deviations[:, None] + states.log_scales)).exp()).cpu().numpy()
    noises = np.sqrt((variances * powers[:rank].sum() + powers[rank:].sum()) / samples)
    gains = states.gains.cpu().numpy() @ [1, 1j][: states.gains.shape[1]]
    # The filter may mirror the plane, and then a turn of z is the opposite turn of y.
    if (
        np.iscomplexobj(gains)
        and taps.shape[1] % 2 == 0
        and np.linalg.det(taps[..., :2].reshape(-1, 2, 2)).sum() < 0
    ):
        gains = gains.conj()
    return HiddenStates.of(shares, stays, noises, gains)


def has_rotational_symmetry(values: Values, frequencies: np.ndarray) -> bool:
    """Whether a turn takes the constellation to itself, and each input to one of about its frequency.

    It is the learned constellation: labels may be mere indices.
    """
    inputs, axes = values.inputs, range(values.memory + 1)
    means = values.means.cpu().numpy().copy().view(complex).reshape([inputs] * len(axes))
    points = max((np.moveaxis(means, axis, 0).reshape(inputs, -1).mean(1) for axis in axes), key=np.var)
    turns = np.exp(2j * np.pi / np.array([k for k in range(2, inputs + 1) if inputs % k < 2]))
    frequencies = frequencies.clip(_NEVER)
    for turn in turns:
        misses = np.abs((points * turn)[:, None] - points)
        evidence = frequencies @ np.log2(frequencies / frequencies[misses.argmin(1)])
        if misses.min(1).max() < _SYMMETRIC * np.abs(points).max() and evidence < _TELLING:
            return True
    return False
