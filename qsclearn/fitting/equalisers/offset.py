"""A carrier's frequency offset, whatever the delay, the dispersion and the mixing of the streams.

None of those changes the fine structure of a block's power spectrum, and an offset shifts it.
"""

import numpy as np
from scipy import fft, ndimage

_BLOCKS = 2048, 16_384  # uses: one that phase noise leaves coherent, and one that a long latency leaves whole
_FINER = 8  # frequencies between two of a block's own
_SMOOTH = 64  # of a block's frequencies, over which the spectrum's coarse shape is taken
_SIGNIFICANT = 6.0  # standard deviations
_ERRORS = 6.0  # by which an offset must differ from 0, since it costs a steady link its decoder
_PEAK = 0.3  # of the highest correlation: fading spreads it, and the offset is the mean of what is above this
_LEAST = 2e-4  # radians a use. A tracker needs no help with less
_TINY = 1e-30


def _fine_structure(signal: np.ndarray, block: int) -> np.ndarray:
    """Of `signal` [use, column], as [block, frequency] with the mean 0."""
    blocks = signal[: len(signal) // block * block].reshape(-1, block, signal.shape[1])
    power = (np.abs(fft.fft(blocks, 2 * block, axis=1)) ** 2).sum(2)
    return power / (ndimage.uniform_filter1d(power, 2 * _SMOOTH, mode="wrap") + _TINY) - 1


def carrier_offset(sent: np.ndarray, received: np.ndarray) -> float:
    """The radians by which complex `received` [use, column] turns in a use against `sent`, or else 0."""
    for block in dict.fromkeys(min(each, len(sent)) for each in _BLOCKS):
        own, other = (fft.rfft(_fine_structure(each, block)) for each in (sent, received))
        correlation = fft.irfft((own.conj() * other).sum(0), _FINER * block)
        peak = int(correlation.argmax())
        deviations = correlation[peak] / (correlation.std() + _TINY)
        if deviations > _SIGNIFICANT:
            near = peak + np.arange(-_SMOOTH, _SMOOTH + 1)
            weights = (correlation.take(near, mode="wrap") - _PEAK * correlation[peak]).clip(0)
            turn = float(np.angle(np.exp(2j * np.pi * np.average(near, weights=weights) / len(correlation))))
            error = 2 * np.pi / block / deviations
            return turn if abs(turn) > max(_LEAST, _ERRORS * error) else 0.0
    return 0.0
