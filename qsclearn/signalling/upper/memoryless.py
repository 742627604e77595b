"""The best test law for a memoryless channel's upper bound, by the Blahut-Arimoto algorithm."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import rel_entr, softmax

from qsclearn.signalling.costs import Budget

_ITERATIONS = 2000
_GAP = 1e-8  # nats, between the rate and the bound
_HIGHEST_PRICE = 1e6


def _price(logits: np.ndarray, excess: np.ndarray) -> float:
    """The least multiplier that brings the mean cost down to its limit."""

    def mean(price: float) -> float:
        return float(softmax(logits - price * excess) @ excess)

    if mean(0) <= 0:
        return 0.0
    return _HIGHEST_PRICE if mean(_HIGHEST_PRICE) > 0 else float(brentq(mean, 0, _HIGHEST_PRICE, maxiter=500))


def law_and_price(
    law: np.ndarray, frequencies: np.ndarray, budget: Budget | None
) -> tuple[np.ndarray, float]:
    """The q [y] and the price of the least max_x D(W(. | x) || q) - price (cost[x] - limit) that was met.

    That is in nats. `law` is [x, y], and the iteration begins near the input law `frequencies`.
    """
    excess = np.zeros(len(law)) if budget is None else budget.costs - budget.limit
    unit = np.abs(excess).max() or 1
    excess = excess / unit
    logits, least = np.log(frequencies + 1e-6), np.inf
    best = softmax(logits) @ law, 0.0
    for _ in range(_ITERATIONS):
        inputs = softmax(logits)
        divergences = rel_entr(law, inputs @ law).sum(1)
        price = _price(logits + divergences, excess)
        bound = (divergences - price * excess).max()
        if bound < least:
            least, best = bound, (inputs @ law, price / unit)
        if least - inputs @ (divergences - price * excess) < _GAP:
            break
        logits = logits + divergences - price * excess
        logits = (logits - logits.max()).clip(-300)
    return best
