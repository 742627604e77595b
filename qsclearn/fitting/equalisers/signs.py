"""Whether a model's errors show a distant input, or a gain that moves. Both tests are quick."""

import math

import numpy as np

from qsclearn.fitting.equalisers.response import Convolution, standing_out

_NEAR = 6  # lags, within which a trellis and its own filter do better
_BLOCKS = 16, 64, 256, 1024  # uses over which a gain's error is averaged
_SIGNIFICANT = 5.0  # standard deviations
_NOTICEABLE = 0.005  # of the errors' power
_TINY = 1e-12


def has_distant_taps(sent: np.ndarray, errors: np.ndarray, reach: int) -> bool:
    """For `sent` [use, stream] of mean 0 and power 1, and real `errors` [use, column]."""
    lags = np.arange(-reach, reach + 1)
    sums = Convolution(sent, reach).adjoint(lags, errors / (errors.std(0) + _TINY))
    energies = (np.abs(sums) ** 2).mean(2) / len(sent)
    distant = standing_out(energies, errors.shape[1]) & (np.abs(lags) > _NEAR)[:, None]
    return bool(energies[distant].sum() > _NOTICEABLE * len(sent))


def has_moving_gain(sent: np.ndarray, errors: np.ndarray) -> bool:
    """Whether the `errors` [use, column] go with the inputs [use, stream] for a while at a time."""
    products = (sent.conj()[:, :, None] * errors[:, None]).reshape(len(errors), -1)
    for block in _BLOCKS:
        blocks = products[: len(products) // block * block].reshape(-1, block, products.shape[1])
        if len(blocks) > 1:
            # Each block is set against its own noise, so that a burst counts for nothing.
            ratios = np.abs(blocks.sum(1)) ** 2 / ((np.abs(blocks) ** 2).sum(1) + _TINY)
            if ratios.mean() - 1 > max(_SIGNIFICANT * math.sqrt(2 / len(blocks)), _NOTICEABLE * block):
                return True
    return False
