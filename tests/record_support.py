"""What the tests of records and their files share."""

import numpy as np

from qsclearn.records.alignment import find_peaks

QAM16 = np.array([complex(re, im) for re in (-3, -1, 1, 3) for im in (-3, -1, 1, 3)]) / np.sqrt(10)


def outputs(record):
    missing = False if record.missing is None else record.missing
    return np.ma.array(record.y, mask=np.broadcast_to(missing, record.y.T.shape).T).tolist()


def noise(seed, shape):
    """Complex Gaussian noise whose real and imaginary parts have unit variance."""
    rng = np.random.default_rng([seed, 99])
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


# The usual test patterns: b[t] = b[t - degree] xor b[t - tap].
PRBS_TAPS = {7: 6, 9: 5, 11: 9, 15: 14, 20: 3, 23: 18, 31: 28}


def prbs(degree, length, seed=0, tap=None):
    tap, bits = tap or PRBS_TAPS[degree], np.ones(length + degree, int)
    if seed is not None:
        bits[1:degree] = np.random.default_rng(seed).integers(2, size=degree - 1)
    for start in range(degree, len(bits), tap):
        new = np.arange(start, min(start + tap, len(bits)))
        bits[new] = bits[new - degree] ^ bits[new - tap]
    return bits[degree:]


def gray_levels(bits):
    """Rows of bits as the levels -(M - 1), ..., M - 1."""
    ranks = np.bitwise_xor.accumulate(bits, axis=1) @ 2 ** np.arange(bits.shape[1])[::-1]
    return 2 * ranks - (2 ** bits.shape[1] - 1)


def likely_delays(symbols, points=None):
    peaks = find_peaks(symbols, points, None)
    return [] if peaks is None else peaks.nearby()
