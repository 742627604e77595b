"""Filters by least squares: channel shortening for a metric, and autoregression for a causal model."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qsclearn.fitting.links.limits import Limits
from qsclearn.fitting.links.regression import LEAST_VARIANCE, Moments, Regression, inverse_root
from qsclearn.fitting.links.survey import Survey

_LENGTHS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)  # that are tried, on either side of a use
_ORDERS = (0, 1, 2, 4, 8, 16)  # of the autoregression
_TAP_BITS = 0.25  # in the whole validation part, that a tap must gain. Little, since many small taps add up
_COEFFICIENT_BITS = 1.5  # the same in a causal model, where a needless autoregression smears a nonlinearity
_MEMORY_BITS = 0.0003  # per use, that each remembered input must gain: it multiplies the cost of the trellis
_INFORMATIVE = 0.99  # a second dimension is kept if the samples leave less than this share of its variance


class Filter(NamedTuple):
    """z_t = bias + sum_j s[t - lags[j]] @ taps[j] is about a function of the last `memory` + 1 inputs."""

    memory: int
    lags: range
    taps: np.ndarray
    bias: np.ndarray
    causal: bool


class Order(NamedTuple):
    """A causal model's validation cost in bits per use, its memory, and the order of its autoregression."""

    cost: float
    memory: int
    order: int


def _up_to(most: int) -> list[int]:
    return sorted({min(length, most) for length in _LENGTHS})


def shortening(survey: Survey, memory: int) -> Filter:
    """The filter that, with the `memory` earlier inputs, predicts the newest input with the least error.

    That is the target response with its first tap fixed at 1. The window is chosen on validation.
    """
    moments, columns = survey.moments, survey.train.samples.shape[1]
    newest, earlier = moments.inputs(range(1)), moments.inputs(range(1, memory + 1))

    def regression(lead: int, lag: int) -> Regression:
        window = moments.samples(range(-lead, lag + 1))
        return moments.regress(newest, window, moments.one, earlier, bits=_TAP_BITS)

    limits = Limits(survey, memory)
    first_lags = {lead: min(survey.reach // 2, limits.back(lead)) for lead in _up_to(limits.ahead(0))}
    lead = min(first_lags, key=lambda lead: regression(lead, first_lags[lead]).cost)
    lag = min(_up_to(limits.back(lead)), key=lambda lag: regression(lead, lag).cost)
    lead = min(_up_to(limits.ahead(lag)), key=lambda lead: regression(lead, lag).cost)
    found, count = regression(lead, lag), (lead + lag + 1) * columns
    taps, bias = found.coefficients[:count], found.coefficients[count]
    if survey.carrier is None:
        shares, directions = linalg.eigh(
            found.covariance, moments.regress(newest, moments.one, earlier).covariance
        )
        taps = taps @ directions[:, : 1 + (shares[1:2] < _INFORMATIVE).sum()]
        bias = np.zeros(taps.shape[1])
    scale = np.linalg.norm(taps) or 1.0
    shaped = taps.reshape(lead + lag + 1, columns, -1)
    return Filter(memory, range(-lead, lag + 1), shaped / scale, bias / scale, causal=False)


def _prediction(moments: Moments, order: int, inputs: range) -> Regression:
    past = moments.samples(range(1, order + 1))
    return moments.regress(
        moments.samples(range(1)), past, moments.one, moments.inputs(inputs), bits=_COEFFICIENT_BITS
    )


def _orders(moments: Moments) -> list[int]:
    return sorted({min(order, moments.sample_lags[-1]) for order in _ORDERS})


def best_order(
    moments: Moments, memories: Iterable[int], advance: int = 0, orders: Sequence[int] = ()
) -> Order:
    """The best causal model that pairs x[t + advance] with y[t], among these `orders` if any are given."""
    return min(
        Order(cost + _MEMORY_BITS * memory, memory, order)
        for memory in memories
        for order in orders or _orders(moments)
        for cost in [_prediction(moments, order, range(-advance, memory + 1 - advance)).cost]
    )


def truncation(survey: Survey, memory: int, order: int) -> float:
    """The bits per use that a causal model would gain from all the other inputs and earlier samples."""
    moments = survey.moments
    spans = moments.input_lags, range(moments.input_lags.start, memory + 1), range(moments.input_lags.stop)
    best = min(_prediction(moments, each, span).cost for each in _orders(moments) for span in spans)
    return _prediction(moments, order, range(memory + 1)).cost - best


def autoregression(survey: Survey, memory: int, order: int) -> Filter:
    """The samples less their prediction from the `order` earlier ones, given the inputs."""
    order = min(order, Limits(survey, memory).back(0))
    found, columns = _prediction(survey.moments, order, range(memory + 1)), survey.train.samples.shape[1]
    past, constant, response = np.split(found.coefficients, [order * columns, order * columns + 1])
    taps = np.vstack([np.eye(columns), -past]).reshape(order + 1, columns, columns)
    if survey.carrier is None:
        return Filter(memory, range(order + 1), taps, np.zeros(columns), causal=True)
    # The phase turns two dimensions only. They must be those of the strongest tap, with its orientation.
    whitening = inverse_root(found.covariance, LEAST_VARIANCE)
    strongest = max(response.reshape(memory + 1, 2, columns) @ whitening, key=lambda tap: (tap**2).sum())
    left, _, right = np.linalg.svd(strongest)
    right[:2] = left @ right[:2]
    axes = whitening @ right.T
    return Filter(memory, range(order + 1), taps @ axes, -constant[0] @ axes, causal=True)
