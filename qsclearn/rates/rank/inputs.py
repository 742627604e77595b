"""Whether the past tells of later inputs. Their own memory, feedback and a precursor all make it do so."""

from collections.abc import Sequence

import numpy as np

from qsclearn.rates.rank.cuts import Cuts
from qsclearn.records.inputs.tables import differs
from qsclearn.records.markov import earlier
from qsclearn.records.symbols import Symbols

_FALSE_ALARM = 1e-3  # of each of the two tests. It costs a record its figure
_NEAR = 3  # inputs after a word that are set against it
_FEW_INPUTS = 8  # up to here, each input has a signal of its own


def _signals(frequencies: np.ndarray, points: np.ndarray | None) -> np.ndarray:
    """Uncorrelated functions of an input, with mean 0 and variance 1, as [signal, x]."""
    inputs = len(frequencies)
    if inputs <= _FEW_INPUTS:
        table = np.eye(inputs)
    else:
        values = np.arange(inputs) if points is None else points
        values = (values - values.mean()) / values.std()
        commonest = np.eye(inputs)[np.argsort(-frequencies, kind="stable")[: _FEW_INPUTS // 2]]
        table = np.vstack([values.real, values.imag, np.abs(values) ** 2, commonest])
    table = table - (table @ frequencies)[:, None]
    variances, axes = np.linalg.eigh(table * frequencies @ table.T)
    kept = variances > 1e-9
    return (axes[:, kept] / np.sqrt(variances[kept])).T @ table


def features_predict(parts: Sequence[tuple[np.ndarray, Cuts]], points: np.ndarray | None) -> bool:
    """Whether features of the past correlate with any input in the future of their cut.

    This reads several times the uses that the rank test does, so it finds a dependence before that can.

    Args:
        parts: each has the same centred features [feature, cut], and their cuts.
        points: the inputs' real or complex values, if they have any.
    """
    from scipy.special import chdtrc

    first, cuts = parts[0]
    counts = np.bincount(cuts.symbols.x[cuts.places], cuts.weights, cuts.symbols.inputs)
    signals = _signals(counts / counts.sum(), points)
    if not len(signals):
        return False
    sums, variances = np.zeros((len(first), cuts.future, len(signals))), np.zeros(len(first))
    for past, cuts in parts:
        weighted, sent = cuts.weighted(past), signals[:, cuts.symbols.x]
        variances += (weighted * past).sum(1)
        for lag in range(cuts.future):
            sums[:, lag] += weighted @ sent.take(cuts.places + lag, 1).T
    squares = sums.reshape(len(first), -1) ** 2 / variances[:, None]
    # By Bonferroni, since a slow feature makes the sums of neighbouring lags nearly equal.
    return bool(chdtrc(1, squares.max()) * squares.size < _FALSE_ALARM)


def words_predict(symbols: Symbols, words: np.ndarray) -> bool:
    """Whether the frequencies of the next few inputs depend on `words`, which has the word before each use.

    Such a dependence can add rank through features that don't correlate with any single input.
    """
    weights = symbols.use_weights() if symbols.pilots is None else symbols.use_weights() * ~symbols.pilots
    counts = np.bincount(symbols.x, weights, symbols.inputs)
    law = np.broadcast_to(counts / counts.sum(), (len(symbols), symbols.inputs))
    groupings = (earlier(symbols, words, 0, lag) for lag in range(_NEAR))
    return any(differs(symbols, law, groups, _FALSE_ALARM / _NEAR) for groups in groupings)
