"""The upper bound on the capacity of a memoryless channel that the Blahut-Arimoto algorithm gives."""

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


def upper_bound(law: np.ndarray, frequencies: np.ndarray, budget: Budget | None) -> float:
    """max_x D(W(. | x) || q) - price (cost[x] - limit), in bits, for the best q and price that were met.

    That holds for any output law q and any price >= 0. `law` is [x, y], and the iteration begins near the
    input law `frequencies`.
    """
    excess = np.zeros(len(law)) if budget is None else budget.costs - budget.limit
    excess = excess / (np.abs(excess).max() or 1)
    logits, least = np.log(frequencies + 1e-6), np.inf
    for _ in range(_ITERATIONS):
        inputs = softmax(logits)
        divergences = rel_entr(law, inputs @ law).sum(1)
        price = _price(logits + divergences, excess)
        least = min(least, (divergences - price * excess).max())
        if least - inputs @ (divergences - price * excess) < _GAP:
            break
        logits = logits + divergences - price * excess
        logits = (logits - logits.max()).clip(-300)
    return float(least / np.log(2))
