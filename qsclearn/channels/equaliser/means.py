"""The metric f of an input, and its mean E f(x') over continuous inputs that are drawn independently.

Only for Gaussian inputs has that a closed form, which on others can give more than the true rate. The mean
over K inputs of the record, among them the use's own, gives a bound for any law, of at most log2 K (InfoNCE).
"""

import numpy as np

from qsclearn.records.inputs.normality import Gaussian, passes_for_gaussian

MOST_DRAWS = 8192
_FEWEST_DRAWS = 512
_NEIGHBOURS = 200  # draws within a metric's width. So many lose under 0.005 bit
_CELLS = 1 << 16  # uses times draws that are held at once


def metric(points: np.ndarray, estimate: np.ndarray, variance: np.ndarray, tail: float) -> np.ndarray:
    """f for these points: a Gaussian, above a floor that bounds what an outlier costs. Arrays broadcast."""
    distances = (points.real - estimate.real) ** 2 + (points.imag - estimate.imag) ** 2
    return np.exp(-distances / variance) + tail


def closed_form(sent: np.ndarray, estimate: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The mean of f without its floor, for the Gaussian that has the moments of `sent`. All are [use]."""
    law = Gaussian.of(sent)
    widths = variance[:, None] + 2 * law.variances
    return (np.sqrt(variance[:, None] / widths) * np.exp(-(law.along_axes(estimate) ** 2) / widths)).prod(1)


def mean_metric(sent: np.ndarray, estimate: np.ndarray, variance: np.ndarray, tail: float) -> np.ndarray:
    """E f(x') as [use], for the law from which the inputs `sent` [use] were drawn."""
    if not len(sent):
        return np.zeros(0)
    means = closed_form(sent, estimate, variance) + tail
    if passes_for_gaussian(sent):
        return means
    draws = np.clip(_NEIGHBOURS / np.median(means), _FEWEST_DRAWS, MOST_DRAWS)
    groups = int(np.ceil(len(sent) / draws))
    for first in range(groups):
        uses = np.arange(first, len(sent), groups)
        others = sent[uses]
        for own in np.array_split(uses, len(uses) ** 2 // _CELLS + 1):
            means[own] = metric(others, estimate[own, None], variance[own, None], tail).mean(1)
    return means
