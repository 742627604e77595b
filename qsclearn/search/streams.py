"""Random numbers for the stages of a fit."""

import zlib

import numpy as np


def stream(seed: int, name: str) -> np.random.Generator:
    """Each name has its own stream, so a resumed fit can skip finished stages and draw the same numbers."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])
