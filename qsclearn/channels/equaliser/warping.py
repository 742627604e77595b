"""A nonlinearity that acts on each continuous input: g(u) = a(Re u) + b(Im u) + u c(|u|).

That holds a converter's or a modulator's curve on each axis, and an amplifier's change of gain and phase.
"""

import numpy as np

KNOTS = 33  # of a, b and c, which are straight between them and constant beyond them
NO_WARP = np.zeros((0, KNOTS), complex)
_AXIS, _RADIUS = np.linspace(-4, 4, KNOTS), np.linspace(0, 4, KNOTS)  # for inputs of power 1


def warped(sent: np.ndarray, warp: np.ndarray) -> np.ndarray:
    """g, from the complex values `warp` [3, knot] of a, b and c. With no rows, it is u."""
    if not len(warp):
        return sent
    a, b, c = warp
    on_the_axes = np.interp(sent.real, _AXIS, a) + np.interp(sent.imag, _AXIS, b)
    return on_the_axes + sent * np.interp(np.abs(sent), _RADIUS, c)
