"""Channels with given taps and Gaussian noise, on a given constellation."""

import math
import re
from typing import Any

import numpy as np
import torch

from qsclearn import limits
from qsclearn.channels.densities import Standardiser
from qsclearn.channels.families import TRELLIS
from qsclearn.channels.metadata import Metadata
from qsclearn.channels.trellis.channel import TrellisChannel
from qsclearn.channels.trellis.phase import grid_size
from qsclearn.channels.trellis.values import USUAL_LIMIT, Values, branch_inputs
from qsclearn.channels.validity import as_array
from qsclearn.errors import InputError
from qsclearn.records.coding import Alphabet, Coding, Samples

_MOST_POINTS = limits.MAX_SYMBOLS
_ALIASES = {"bpsk": "pam2", "qpsk": "qam4"}
_DECIMALS = 15  # of a point on the circle, so that those on an axis lie on it exactly
_GRID_MARGIN = 0.8  # on the noise: this grid stands for the true channel, so it is finer than a fit's


def _named_points(name: str) -> np.ndarray:
    match = re.fullmatch(r"(pam|qam|psk)-?(\d{1,4})", _ALIASES.get(name.lower(), name.lower()))
    kind, count = (match[1], int(match[2])) if match else ("", 0)
    side = math.isqrt(count) if kind == "qam" else count
    if not 2 <= count <= _MOST_POINTS or (kind == "qam" and side**2 != count):
        raise InputError(
            "constellation must be a list of points, or a name such as 'pam4', 'psk8' or the square "
            f"'qam16', of 2 to {_MOST_POINTS} points; got {name!r}."
        )
    if kind == "psk":
        return np.exp(2j * np.pi * np.arange(count) / count).round(_DECIMALS)
    levels = np.arange(1 - side, side, 2.0)
    return levels if kind == "pam" else (levels[:, None] + 1j * levels).ravel()


def constellation_points(constellation: Any) -> np.ndarray:
    """The points of a named constellation or of a list, scaled to unit power. They are real if all are."""
    named = isinstance(constellation, str)
    points = _named_points(constellation) if named else as_array("constellation", constellation, complex, 1)
    if not 2 <= len(set(points.tolist())) == len(points) <= _MOST_POINTS:
        raise InputError(f"constellation must have 2 to {_MOST_POINTS} points, all different.")
    points = points / np.abs(points).max()
    points = points / np.sqrt(np.mean(np.abs(points) ** 2))
    return points if points.imag.any() else points.real


def gaussian_link(
    points: np.ndarray, taps: np.ndarray, noise: float, carrier: tuple[float, float] | None = None
) -> TrellisChannel:
    """The channel `y_t = exp(i theta_t) sum_k taps[k] x[t - k] + w_t`.

    Args:
        points: [X], the inputs, which are also their labels.
        taps: [m + 1]. y is complex if these or the points are, or if there is a carrier.
        noise: the root of E|w|**2. Complex noise is circular.
        carrier: the deviation and the mean of theta's steps, in radians. Without it theta is 0.
    """
    inputs, memory = len(points), len(taps) - 1
    if inputs**memory > TRELLIS.largest:
        raise InputError(
            f"{len(taps)} taps on {inputs} points need {inputs}**{memory} states, and a trellis may have "
            f"{TRELLIS.largest:,}. Use fewer taps or points."
        )
    is_complex = bool(carrier or points.imag.any() or taps.imag.any())
    columns, (step, frequency) = 1 + is_complex, carrier or (0.0, 0.0)
    deviation = noise / math.sqrt(columns)
    clean = points[branch_inputs(inputs, memory)] @ taps / deviation
    amplitude = math.sqrt(np.mean(np.abs(clean) ** 2))
    phases = grid_size(step, _GRID_MARGIN / amplitude) if carrier else 1
    limits.check_memory(f"A trellis with {phases} phases", 256 * len(clean) * phases, "Use fewer taps.")
    scale = math.sqrt(1 + amplitude**2 / columns)  # of each column of y, in deviations of the noise
    standardiser = Standardiser(columns)
    standardiser.whitening /= scale * deviation
    numbers = {
        "filter": scale * np.eye(columns)[None],
        "bias": np.zeros(columns),
        "limit": USUAL_LIMIT,
        "means": np.stack([clean.real, clean.imag], 1)[:, :columns],
        "log_deviations": np.zeros(len(clean)),
        "floor": 0.0,
        "spread": np.full(columns, scale),
        "earlier": np.full(inputs, 1 / inputs),
        "phase_step": step,
        "frequency": frequency,
    }
    tensors: dict[str, Any] = {
        name: torch.tensor(value, dtype=torch.float64) for name, value in numbers.items()
    }
    channel = TrellisChannel.from_values(Values(True, 0, phases, **tensors), standardiser)
    channel.metadata = Metadata(Coding(Alphabet.of(points), Samples(1, is_complex)))
    return channel
