"""A capture as a band-limited waveform, which can be read between its samples."""

import math
from typing import NamedTuple

import numpy as np

from qsclearn.records import features
from qsclearn.records.clock import Clock, Eye
from qsclearn.records.columns import Column
from qsclearn.records.timing import FEWEST_SYMBOLS, Timing, find_timing

_USUAL = 0.25  # symbols to the first eye: most captures begin on one, or half a symbol before it
_INSPECTED = 1 << 18  # values that show whether rows are one waveform
_JOINED = 0.15  # at two samples a symbol, a rectangular pulse through a wide filter gives 0.25
_SIGNIFICANT = 5  # standard errors
_SLOW, _GAIN_STRETCH = 12, 64  # uses in one value of the slow signal, and the values over which a gain holds
_UNEQUAL = 0.1  # the squared correlation of the sum with the difference. Chance gives 0.02
_SPIKE, _STRETCH = 3, 1000  # a spike is so many times the usual peak of the strongest such stretch of samples
_REACH, _KAISER = 24, 7.0  # zero crossings of the sinc to either side, and its window: errors of -70 dB
_PHASES = 4096  # between two samples
_CHUNK = 1 << 14  # samples that are interpolated at once


class Waveform(NamedTuple):
    """`signal` [sample, column] has nominally `samples` a symbol. It is only interpolated at its `gaps`."""

    signal: np.ndarray
    gaps: np.ndarray | None
    samples: float
    timing: Timing

    @property
    def per_use(self) -> int:
        """The samples of a use after resampling. Two hold any pulse with a roll-off of up to 1."""
        return max(int(self.samples), 2)

    def eye(self, near: float = _USUAL) -> float:
        """The symbols from the first sample to the eye's centre that is nearest to `near`."""
        return near + math.remainder(-self.timing.count_at(np.zeros(1))[0] - near, 1)

    def as_recorded(self) -> Eye:
        """Of a steady clock."""
        lag = np.mean(self.timing.places / self.samples - self.timing.counts)
        place = _USUAL + math.remainder(lag - _USUAL, 1)
        return Eye(place, place, False, self.signal.shape[1])

    def resampled(self, first: float) -> tuple[Column, Eye, Clock]:
        """A use for each symbol from the one whose eye is at `first`, with the eye on a middle sample."""
        offsets = (np.arange(self.per_use) - self.per_use // 2) / self.per_use
        start, stop = self.timing.count_at(np.array([0, len(self.signal)]))
        places = self.timing.place_of(np.arange(round(start + first), stop)[:, None] + offsets)
        uses = interpolated(self.signal, self.gaps, places, min(self.per_use / self.samples, 1))
        eye = Eye(-float(offsets[0]), first, True, self.signal.shape[1])
        return uses, eye, Clock.of(self.timing, self.samples)


def waveform_of(values: np.ndarray, gaps: np.ndarray | None, samples: float) -> Waveform | None:
    """The capture `values` [sample] or [sample, column] with its clock. None if it shows none."""
    if values.dtype.kind == "U" or samples == 1 or len(values) < FEWEST_SYMBOLS * samples:
        return None
    signal = values.reshape(len(values), -1)
    if signal.shape[1] == 1:
        # A fraction of samples makes no rows, and the user has said that it is a waveform.
        width = int(samples) if samples == int(samples) else min(int(samples), 4)
        columns = interleaved(signal[: len(signal) // width * width].reshape(-1, width))
        if columns is None and samples == int(samples):
            return None
        if columns == 2:
            signal, samples = signal[: len(signal) // 2 * 2].reshape(-1, 2), samples / 2
            gaps = None if gaps is None else gaps[: signal.size : 2] | gaps[1 : signal.size : 2]
    signal = bridged(signal, gaps)
    timing = find_timing(signal, samples)
    return None if timing is None else Waveform(signal, gaps, samples, timing)


def bridged(signal: np.ndarray, gaps: np.ndarray | None) -> np.ndarray:
    """With a straight line across each gap and each spike, which a sinc would spread over its neighbours."""
    unknown = np.zeros(len(signal), bool) if gaps is None else gaps
    sizes = np.abs(signal - np.median(signal[:_INSPECTED], 0)).max(1) * ~unknown
    stretches = sizes[: len(sizes) // _STRETCH * _STRETCH].reshape(-1, _STRETCH)
    unknown = unknown | (sizes > _SPIKE * np.quantile(stretches, 0.98, axis=1).max())
    if unknown.all() or not unknown.any():
        return signal
    known = np.flatnonzero(~unknown)
    return np.column_stack([np.interp(np.arange(len(signal)), known, column[known]) for column in signal.T])


def interleaved(rows: np.ndarray, least: float = _JOINED) -> int | None:
    """How many signals take turns in `rows` [use, k], if those join up into oversampled waveforms.

    A waveform goes on from each row to the next: the correlation across that edge is at `least` this share of
    the strongest between neighbours. Not so for I and Q as two columns, for polarisations, or for traces that
    were triggered one by one.
    """
    head = rows[: max(_INSPECTED // rows.shape[1], FEWEST_SYMBOLS)]
    values = head.astype(np.result_type(head, float)).ravel()
    signal = features.clipped(values.view(float)[None], np.ones(values.view(float).size, bool), blocks=16)
    signal = signal[0].view(values.dtype).reshape(head.shape)
    signal = signal - signal.mean(0)
    if head.shape[1] == 2 and _differ_in_gain(signal):
        return None
    signal, found = signal.ravel(), {}
    for columns in (1, 2) if head.shape[1] >= 4 and head.shape[1] % 2 == 0 else (1,):
        products = (signal * np.roll(signal, columns).conj()).reshape(len(head), -1, columns).sum(2)
        means = np.abs(products.mean(0)) if np.iscomplexobj(products) else products.mean(0)
        if means[0] > max(least * means.max(), _SIGNIFICANT * products.std() / math.sqrt(len(head))):
            found[columns] = means.mean() / columns
    return max(found, key=lambda columns: found[columns], default=None)


def _differ_in_gain(pairs: np.ndarray) -> bool:
    """Whether two columns hold a slow signal at unequal gains, as I and Q do. Two of its samples can't."""
    from scipy import signal

    slow = signal.upfirdn(np.hanning(2 * _SLOW), pairs, down=_SLOW, axis=0)
    stretches = slow[: len(slow) // _GAIN_STRETCH * _GAIN_STRETCH].reshape(-1, _GAIN_STRETCH, 2)
    total, difference = stretches.sum(2), stretches[..., 0] - stretches[..., 1]
    shared = (total * difference.conj()).real.sum(1) ** 2
    power = (np.abs(total) ** 2).sum(1) * (np.abs(difference) ** 2).sum(1)
    return bool(np.mean(shared / (power + np.finfo(float).tiny)) > _UNEQUAL)


def interpolated(signal: np.ndarray, gaps: np.ndarray | None, places: np.ndarray, band: float = 1) -> Column:
    """The uses at `places` [use, sample], by a windowed sinc that passes this share of the signal's band."""
    from scipy import special

    reach = math.ceil(_REACH / band)
    distances = np.arange(-reach + 1, reach + 1) - np.arange(_PHASES)[:, None] / _PHASES
    kernels = np.sinc(band * distances) * special.i0(_KAISER * np.sqrt(1 - (distances / reach) ** 2))
    kernels /= kernels.sum(1, keepdims=True)
    places = places.clip(0, len(signal) - 1)
    whole, phases = np.divmod(np.round(places.ravel() * _PHASES).astype(np.int64), _PHASES)
    padded = np.pad(signal, ((reach - 1, reach), (0, 0)), "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach, axis=0)
    # In single precision, another machine's rounding leaves the record the same, so that its fit resumes.
    values = np.empty((places.size, signal.shape[1]), np.complex64 if np.iscomplexobj(signal) else np.float32)
    for start in range(0, places.size, _CHUNK):
        chunk = slice(start, start + _CHUNK)
        values[chunk] = np.einsum("nct,nt->nc", windows[whole[chunk]], kernels[phases[chunk]])
    missing = None if gaps is None else gaps[places.round().astype(int)].any(1)
    return Column(values.reshape(len(places), -1), missing, np.array([len(places)]))
