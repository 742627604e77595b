"""A channel's matrices as one image, for TensorBoard."""

import numpy as np

from qsclearn.channels.base import Channel

_MOST = 8  # symbols shown on each side


def mosaic(matrices: np.ndarray) -> np.ndarray:
    """RGB [row, column, 3]: a tile for each input (down) and output (across).

    Saturation shows the square root of an entry's size, and hue its phase: blue is positive.
    """
    from matplotlib.colors import hsv_to_rgb

    matrices = matrices[:_MOST, :_MOST]
    strength = np.sqrt(np.abs(matrices) / np.abs(matrices).max())
    tiles = hsv_to_rgb(
        np.stack([(0.6 + np.angle(matrices) / (2 * np.pi)) % 1, strength, 1 - 0.2 * strength], -1)
    )
    zoom = max(1, 96 // matrices.shape[-1])
    tiles = np.pad(
        tiles.repeat(zoom, 2).repeat(zoom, 3), [(0, 0), (0, 0), (2, 2), (2, 2), (0, 0)], constant_values=0.6
    )
    return np.concatenate(np.concatenate(tiles, 1), 1)


def picture_of(channel: Channel) -> dict[str, np.ndarray]:
    """The mosaic of its matrices under its tag; nothing for a model that has none."""
    matrices = channel.matrices()
    return {} if matrices is None else {f"weights/{matrices.name}": mosaic(matrices.values)}
