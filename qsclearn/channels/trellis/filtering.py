"""The linear filter. Its window never leaves a sequence, and it never reads the inputs."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from qsclearn.channels.densities import Standardiser
from qsclearn.channels.trellis.phase import turned
from qsclearn.channels.trellis.values import Values
from qsclearn.engine.backends import takes_kernel
from qsclearn.engine.uploads import uploaded
from qsclearn.records.symbols import Symbols


class Filtered(NamedTuple):
    """The filter's output for n uses.

    Args:
        z: `[n, D]`, less the frequency offset.
        present: `[n]`, whether z says anything.
        damage: `[n]`, the energy of the taps that fell outside the sequence, on missing outputs or on
            outliers. None for a causal model.
    """

    z: Tensor
    present: Tensor
    damage: Tensor | None


def convolve(signal: Tensor, taps: Tensor) -> Tensor:
    """`sum_j signal[t + L - 1 - j] @ taps[j]` as [n - L + 1, D], from [n, C] and [L, C, D].

    It is one product of blocks with a Toeplitz matrix. In float64, torch's convolution would copy the signal
    L times.
    """
    length, _, dimensions = taps.shape
    if length == 1:
        return signal @ taps[0]
    count = len(signal) - length + 1
    blocks = -(-count // length)
    padded = pad(signal, (0, 0, 0, (blocks + 1) * length - len(signal))).view(blocks + 1, -1)
    places = torch.arange(2 * length, device=taps.device)
    toeplitz = pad(taps, (0, 0, 0, 0, length, length))[places[:length] - places[:, None] + 2 * length - 1]
    first, second = toeplitz.transpose(1, 2).reshape(2, -1, length * dimensions)
    return (padded[:-1] @ first + padded[1:] @ second).view(-1, dimensions)[:count]


def _spaced_places(begin: int, end: int, gap: int, offsets: np.ndarray) -> np.ndarray:
    """Where these uses lie, counted from the first, once there is a gap between any two sequences."""
    owners = np.searchsorted(offsets, np.arange(begin, end), side="right")
    return np.arange(end - begin) + gap * (owners - owners[0])


def _positions(begin: int, end: int, offsets: np.ndarray) -> np.ndarray:
    """The place of each of these uses within its sequence."""
    uses = np.arange(begin, end)
    return uses - offsets[np.searchsorted(offsets, uses, side="right") - 1]


def filter_uses(
    values: Values, standardiser: Standardiser, symbols: Symbols, begin: int, end: int
) -> Filtered:
    """z for the uses from `begin` to `end`. Only their windows are read, so the memory is bounded."""
    assert symbols.samples is not None
    taps, lead, device = values.filter, values.lead, values.filter.device
    lag = len(taps) - 1 - lead
    low, high = max(begin - lag, 0), min(end + lead, len(symbols))
    own = slice(begin - low, end - low)
    first, last = np.searchsorted(symbols.offsets, [low, high - 1], side="right") - 1
    if first != last and len(taps) > 1:  # zeros between the sequences keep every window within its own
        spacing = low, high, max(lag, lead)
        places = uploaded(symbols.offsets, device, partial(_spaced_places, *spacing), "places", *spacing)
        span = int(high - low + max(lag, lead) * (last - first)) + len(taps) - 1

    def through(signal: Tensor, weights: Tensor) -> Tensor:
        if len(taps) == 1:
            return convolve(signal, weights)
        if first == last:
            return convolve(pad(signal, (0, 0, lag - own.start, lead - (high - end))), weights)
        spaced = signal.new_zeros(span, signal.shape[1]).index_copy(0, places + lag, signal)
        return convolve(spaced, weights)[places[own]]

    samples = standardiser(symbols.samples[low:high])
    present = uploaded(symbols.y[low:high], device, lambda y: y < symbols.outputs, "present", symbols.outputs)
    # On CUDA, to ask would be to wait.
    all_present = takes_kernel(samples) and present.numpy().all()
    usual = all_present and max(samples.max(), -samples.min()) <= values.limit
    usable = present if usual else present & (samples.abs().amax(1) <= values.limit)
    kept = samples if usual else samples * usable[:, None]
    z, damage = through(kept, taps) + values.bias, None
    if values.causal:  # an outlier is left out of later predictions, but needs a density of its own
        z, present = z if usual else z + ((samples - kept) * present[:, None])[own] @ taps[0], present[own]
    else:
        energies, read = taps.square().sum((1, 2), keepdim=True), usable.double()[:, None]
        damage = energies.sum() - through(read, energies)[:, 0]
        if usual or (takes_kernel(usable) and usable.all()):
            present = present[own]
        else:
            present = through(read, torch.ones_like(energies))[:, 0] > 0
    if values.phases > 1:
        positions = uploaded(
            symbols.offsets, device, partial(_positions, begin, end), "positions", begin, end
        )
        z = turned(z, -values.frequency * positions.double())
    return Filtered(z, present, damage)
