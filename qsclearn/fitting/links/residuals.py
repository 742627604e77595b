"""How much structure a causal model leaves in its residuals."""

import math

import numpy as np
from scipy import special

from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.fitting.links.switching import Residuals
from qsclearn.records.symbols import Symbols
from qsclearn.training import distributed

_USES = 50_000
_FEWEST = 100  # residuals; fewer show no structure that a model could learn
_BINS = 16
_WINDOWS = (1, 4, 16, 64, 256)  # uses over which an earlier burst of variance is looked for
_FAR = 1e-6  # a residual with a smaller Gaussian tail probability is an outlier
_FEW_OUTLIERS = 0.003  # of the uses: the floor deals with these, and more may be a cluster
_NOISELESS = 0.1  # deviations: a column with less holds only round-off
_CHANCE = 2.0  # standard deviations of each statistic that are put down to chance


def _beyond_chance(nats: float, freedom: int, count: float) -> float:
    """A gain in log-likelihood per use, in bits, less what so many parameters gain by fitting noise."""
    chance = (freedom + _CHANCE * math.sqrt(2 * freedom)) / (2 * count)
    return max(nats - chance, 0.0) / math.log(2)


def _shape(column: np.ndarray, weights: np.ndarray) -> float:
    """The divergence of a histogram from the Gaussian of the same mean and variance."""
    centred = column - np.average(column, weights=weights)
    ranks = special.ndtr(centred / math.sqrt(np.average(centred**2, weights=weights)))
    shares = np.bincount((ranks * _BINS).astype(int).clip(0, _BINS - 1), weights) / weights.sum()
    return _beyond_chance(float(special.xlogy(shares, shares * _BINS).sum()), _BINS - 1, weights.sum())


def _bursts(energies: np.ndarray, present: np.ndarray, symbols: Symbols) -> float:
    """What the earlier `energies` of a sequence, or any other numbers, say about the next one."""
    centred = np.where(present, energies - energies[present].mean(), 0)
    sums, uses, positions = np.append(0, centred.cumsum()), np.arange(len(centred)), symbols.positions()
    past = np.stack([sums[uses] - sums[uses - np.minimum(positions, each)] for each in _WINDOWS], 1)[present]
    error = centred[present] - past @ np.linalg.lstsq(past, centred[present], rcond=None)[0]
    ratio = (centred @ centred + _FAR) / (error @ error + _FAR)
    return _beyond_chance(math.log(ratio) / 2, len(_WINDOWS), present.sum())


def _structure(residuals: np.ndarray, symbols: Symbols) -> float:
    """The bits per use in a non-Gaussian shape, bursts of variance, and outliers beyond a few in 1,000."""
    weights, present = symbols.use_weights(), np.isfinite(residuals).all(1)
    if present.sum() < _FEWEST:
        return 0.0
    energies, far = np.nan_to_num(residuals**2).sum(1), special.chdtri(residuals.shape[1], _FAR)
    usual = present & (energies <= far)
    share = weights[present & ~usual].sum() / weights[present].sum()
    bits = (share - _FEW_OUTLIERS) * (1 - math.log2(share)) if share > _FEW_OUTLIERS else 0.0
    if usual.sum() >= _FEWEST:
        noisy = [column for column in residuals[usual].T if column.std() > _NOISELESS]
        bits += sum(_shape(column, weights[usual]) for column in noisy)
        bits += _bursts(energies, usual, symbols) if noisy else 0.0
    return float(bits)


def unexplained(fitter: Fitter, fitted: Fitted) -> float:
    """About the bits per use that a model with a hidden state could gain on the causal model's likelihood.

    It is the structure of the validation residuals. For a link with Gaussian noise it is about 0.
    """
    symbols = fitter.data.parts.validation.head(_USES)
    return distributed.agreed(_structure(fitted.likelihood.residuals(symbols), symbols))


def promise_of_states(seen: Residuals, *, lasting: bool) -> float:
    """About the bits per use in runs of large residuals, or of one error in the gain.

    Unless the states must be `lasting`, this adds the residuals' other structure.
    """
    if seen.present.sum() < _FEWEST:
        return 0.0
    energies, far = (seen.standard**2).sum(1), special.chdtri(seen.rank, _FAR)
    errors = ((seen.z - seen.means) * seen.means.conj()).sum(1) * (energies <= far)
    series = [energies.clip(max=far), errors.real, *([errors.imag] if np.iscomplexobj(errors) else [])]
    bits = sum(_bursts(each, seen.present, seen.symbols) for each in series)
    if not lasting:
        bits += _structure(np.where(seen.present[:, None], seen.standard, np.nan), seen.symbols)
    return bits
