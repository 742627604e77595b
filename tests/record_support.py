"""What the tests of records and their files share."""

import numpy as np

QAM16 = np.array([complex(re, im) for re in (-3, -1, 1, 3) for im in (-3, -1, 1, 3)]) / np.sqrt(10)


def outputs(record):
    missing = False if record.missing is None else record.missing
    return np.ma.array(record.y, mask=np.broadcast_to(missing, record.y.T.shape).T).tolist()


def noise(seed, shape):
    """Complex Gaussian noise whose real and imaginary parts have unit variance."""
    rng = np.random.default_rng([seed, 99])
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)
