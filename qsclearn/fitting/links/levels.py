"""What each input symbol sends: its label's value where that explains the samples, or else learned levels."""

import numpy as np

from qsclearn.fitting.links.regression import Part, Response, covariance_of, inverse_root
from qsclearn.records.features import sums_by

_MOST_LEVELS = 4  # numbers for a symbol. Free means take up what is left
_ROUNDS = 3  # each one frees the levels of more of the interference, and two are usually enough
_MARGIN = 1.5  # over the largest singular value of white noise, since the residuals may be coloured
_DEPENDENT = 1e-10  # of the largest variance: a level with less is a combination of the others


def frequencies_of(part: Part) -> np.ndarray:
    """The frequency of each input, as [x], none of them 0."""
    counts = np.bincount(part.symbols.x, part.symbols.use_weights(), part.symbols.inputs) + 0.5
    return counts / counts.sum()


def _orthonormal(levels: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Levels [x, level] with the same span, mean 0 and unit covariance. At least one is left."""
    levels = levels / (np.abs(levels).max() or 1)
    levels = levels - frequencies @ levels
    variances, axes = np.linalg.eigh((levels.T * frequencies) @ levels)
    kept = variances > _DEPENDENT * max(variances.max(), _DEPENDENT)
    return levels @ axes[:, kept] / np.sqrt(variances[kept]) if kept.any() else np.zeros((len(levels), 1))


def learn_levels(part: Part, points: np.ndarray | None, lags: range) -> tuple[np.ndarray, Response]:
    """Levels in which the samples are linear, as far as the data tell.

    The mean residual after each symbol, at each lag, is noise if the levels are right. If it stands out, the
    levels become the leading singular vectors of the symbols' whole responses.

    Args:
        part: the training uses.
        points: [x], the labels' real or complex values, if they have any.
        lags: where a symbol may show in the samples.

    Returns:
        The levels [x, level], orthonormal under the inputs' frequencies, and the response to them.
    """
    symbols, weights, frequencies = part.symbols, part.weights, frequencies_of(part)
    values = np.arange(symbols.inputs, dtype=float) if points is None else points
    levels = _orthonormal(np.stack([values.real, values.imag], 1), frequencies)
    positions, roots = symbols.positions(), np.sqrt(frequencies * max(weights.sum(), 1))[:, None]
    remaining = np.repeat(symbols.lengths, symbols.lengths) - positions
    for _ in range(_ROUNDS):
        response = Response.fitted(part, levels[symbols.x], part.samples, lags)
        residuals = part.samples - response.predict(symbols, levels[symbols.x])
        if symbols.inputs <= 2:  # any two different levels are as good as any others
            break
        whitening = inverse_root(covariance_of(residuals, weights))
        white, sums = np.asfortranarray(residuals @ whitening * weights[:, None]), []
        for lag in lags:
            inside = (positions >= lag) & (remaining > -lag)
            sent = np.where(inside, np.roll(symbols.x, lag).astype(np.intp), symbols.inputs)
            sums.append(sums_by(sent, white, symbols.inputs + 1)[:-1])
        left = np.hstack(sums) / roots  # of unit variance, if the levels are right
        chance = _MARGIN * np.sqrt(left.shape).sum()
        if np.linalg.norm(left, 2) < chance:
            break
        whole = left + roots * levels @ np.hstack(list(response.taps @ whitening))
        vectors, sizes, _ = np.linalg.svd(whole, full_matrices=False)
        count = np.clip((sizes > chance).sum(), 1, _MOST_LEVELS)
        levels = _orthonormal(vectors[:, :count] / roots, frequencies)
    else:
        response = Response.fitted(part, levels[symbols.x], part.samples, lags)
    return levels, response
