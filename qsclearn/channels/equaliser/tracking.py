"""Gains that move: a line in time, fitted to the uses before t with weights that fade."""

import numpy as np

RIDGE = 1e-3  # so that the first uses of a sequence have a solution, with a doubt of 1 / RIDGE


def _faded(values: np.ndarray, memory: float, power: int) -> np.ndarray:
    """sum over k >= 1 of (k / memory)**power exp(-k / memory) values[t - k], for a power up to 2."""
    from scipy.signal import lfilter

    decay = np.exp(-1 / memory)
    sums = lfilter([0, decay, decay**2 * (power == 2)], [1, -decay], values, axis=0)
    for _ in range(power):
        sums = lfilter([1 / memory], [1, -decay], sums, axis=0)
    return sums


def followed(
    sent: np.ndarray, received: np.ndarray, weights: np.ndarray, memory: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each t, the G and G' that best give received[t - k] = sent[t - k] @ (G + k G') for all k >= 1.

    Args:
        sent, received: [use, P] and [use, M]. Nothing from use t on enters the results at t.
        weights: [use], of each use's squared error, beside the factor exp(-k / memory).

    Returns:
        G as [use, P, M], and its doubt [use]: what its error adds to the noise, as a share of that.
    """
    count, weighted = sent.shape[1], (sent.conj() * weights[:, None])[:, :, None]
    squares, products = weighted * sent[:, None], weighted * received[:, None]
    level, slope, bend = (_faded(squares, memory, power) for power in range(3))
    moments = np.block([[level, slope], [slope, bend]]) + RIDGE * np.eye(2 * count)
    inverse = np.linalg.inv(moments)[:, :count]
    gains = inverse @ np.concatenate([_faded(products, memory, power) for power in range(2)], 1)
    return gains, np.trace(inverse[:, :, :count], axis1=1, axis2=2).real
