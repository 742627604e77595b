"""When a capture's symbols pass, from its samples alone.

The power of a train of pulses has a line at the symbol rate, whose phase is the timing (Oerder and Meyr). The
line is a sum of products Y(f + 1/2) conj Y(f - 1/2), for f in symbol rates. Here each block's spectrum gives
those products, and they are weighted by how coherent they are. So the line neither aliases at two samples a
symbol nor drowns at a low roll-off, and a carrier offset only moves the weights.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

FEWEST_SYMBOLS = 1000  # in which a clean line stands out from chance
FARTHEST = 0.005  # of the symbol rate: a line farther from its nominal place is not looked for
_BLOCK = range(112, 145)  # symbols. A block holds the number of them that is nearest to whole samples
_LONGER = 1, 6, 24  # times that. Dispersion parts the band's two edges, and a block must hold both
_CHUNK = 1 << 20  # samples that are transformed at once. The first chunk shows the weights
_FEWEST_BLOCKS = 256  # in a chunk
_LEAKAGE = 4  # frequencies so far apart are independent behind a Hann window
_FLOOR = 1e-3  # of the mean power. Whitening would lift the window's leakage out of an empty band
_TONE, _TONE_BAND = 3, 15  # a tone is so many standard errors above the median of so many frequencies
_BANDS = (3, 9, 27, 81)  # the numbers of neighbouring frequencies over which the line is looked for
_FALSE_ALARM = 1e-7
_TURNED = 1.5  # times the plain sum over f, that one with a slope of the phase must reach
_ABSENT = 0.4  # of the line's full strength
_EDGE = 5  # blocks over which a beginning or an end of the line is blurred, at least
_PENALTY = 4  # on each coefficient of the timing's curve. With Akaike's 2, it follows noise
_BEND = 10  # a further penalty on any curve but a line, so that wander is seldom reported by chance
_NEGLIGIBLE = 0.002  # symbols, rms. Such an error of timing is noise at about -50 dB


class Timing(NamedTuple):
    """A clock, at the middles of the blocks that hold the line.

    Attributes:
        places: in samples.
        counts: the symbols that have passed there, up to a whole number. They are whole in the eye's centre.
        noise: by how much each block alone differs from its count.
        drifts: whether the counts depart from the nominal rate, beyond chance and by enough to matter.
    """

    places: np.ndarray
    counts: np.ndarray
    noise: np.ndarray
    drifts: bool

    @property
    def rate(self) -> float:
        """The least-squares slope, in symbols a sample."""
        centred = self.places - self.places.mean()
        return float(centred @ self.counts / (centred @ centred))

    def count_at(self, places: np.ndarray) -> np.ndarray:
        return _extended(places, self.places, self.counts, self.rate)

    def place_of(self, counts: np.ndarray) -> np.ndarray:
        return _extended(counts, self.counts, self.places, 1 / self.rate)


def _extended(at: np.ndarray, x: np.ndarray, y: np.ndarray, slope: float) -> np.ndarray:
    """Interpolates, and goes on at this slope beyond the ends."""
    return np.interp(at, x, y) + slope * (at - at.clip(x[0], x[-1]))


def find_timing(signal: np.ndarray, samples: float) -> Timing | None:
    """The clock of `signal` [sample, column], of nominally `samples` a symbol. None if it has no line."""
    for times in _LONGER:
        if len(signal) < FEWEST_SYMBOLS * samples * times:
            break
        if timing := _in_blocks(signal, samples, [times * count for count in _BLOCK]):
            return timing
    return None


def _in_blocks(signal: np.ndarray, samples: float, lengths: list[int]) -> Timing | None:
    symbols = min(lengths, key=lambda count: round(abs(math.remainder(count * samples, 1)), 2))
    size = round(symbols * samples)
    if size - symbols < _LEAKAGE:  # so near one sample a symbol, the two edges of the band are one
        return None
    places = np.arange(0, len(signal) - size + 1, size // 2) + size / 2
    chunks = _products(signal, samples, size, symbols, 0)
    products = next(chunks)
    line = _strongest_band(products, FARTHEST * _BLOCK.stop / 2)
    if line is None:
        return None
    weights = _weights(products, _smoothed(line))
    # A line far from its place can look near in blocks so far apart. Halfway between them, it is inverted.
    halfway = next(_products(signal, samples, size, symbols, size // 4)) @ weights
    line = np.concatenate([products @ weights, *(chunk @ weights for chunk in chunks)])
    if np.vdot(line[: len(halfway)], halfway).real <= 0:
        return None
    present = _holds_line(line)
    if present.sum() < FEWEST_SYMBOLS // _BLOCK.stop:
        return None
    cycles, noise, drifts = _curve(line, present)
    return Timing(places[present], places[present] / samples + cycles, noise, drifts)


def _products(
    signal: np.ndarray, samples: float, size: int, symbols: int, first: int
) -> Iterator[np.ndarray]:
    """Whitened products [block, f] of frequencies a symbol rate apart, less the phase of an exact clock.

    A block has `size` samples and so many `symbols`. They begin at the sample `first`, and overlap by half.
    """
    from scipy import fft

    # Below two samples a symbol, the band ends before f reaches 1/2.
    reach = min(symbols, size - symbols) // 2
    lower = np.arange(-reach, reach + 1) - symbols // 2
    pairs = np.stack([lower + symbols, lower]) % size
    blocks = np.lib.stride_tricks.sliding_window_view(signal, size, axis=0)[first :: size // 2]
    nominal = (first + np.arange(len(blocks)) * (size // 2) + size / 2) / samples - symbols / 2
    window, step = np.hanning(size + 1)[:-1], max(2 * _CHUNK // size, _FEWEST_BLOCKS)
    scales = None
    for start in range(0, len(blocks), step):
        chunk = blocks[start : start + step].astype(np.result_type(signal, float))
        spectra = fft.fft((chunk - chunk.mean(2, keepdims=True)) * window)[:, :, pairs]
        # Every block counts alike, so that a burst or an outlier spoils only its own.
        power = (np.abs(spectra) ** 2).sum(1)
        levels = power.mean((1, 2))[:, None] + np.finfo(float).tiny
        if scales is None:
            scales = _scales(power / levels[:, None])
        turns = np.exp(-2j * np.pi * nominal[start : start + step, None])
        yield (spectra[:, :, 0] * spectra[:, :, 1].conj()).sum(1) * (turns / levels) / scales


def _scales(power: np.ndarray) -> np.ndarray:
    """What whitens the products, from `power` [block, 2, f]. Infinite at a tone, which mimics a line."""
    from scipy import ndimage

    mean = power.mean(0) + _FLOOR
    around = ndimage.median_filter(mean, (1, _TONE_BAND), mode="nearest")
    tones = (mean > around * (1 + _TONE / math.sqrt(len(power)))).any(0)
    return np.where(tones, np.inf, np.sqrt(mean.prod(0)))


def _strongest_band(products: np.ndarray, fastest: float) -> np.ndarray | None:
    """The sum [block] over the band that is most like a tone, if Fisher's test finds one.

    `fastest` is the tone's highest frequency, in cycles a block.
    """
    from scipy import fft, ndimage

    blocks, size = len(products), fft.next_fast_len(2 * len(products))
    sums = np.hstack(
        [ndimage.uniform_filter1d(products, band, 1, mode="constant")[:, :: band // 3] for band in _BANDS]
    )
    power = np.abs(fft.fft(sums, size, axis=0)) ** 2
    shares = power[np.abs(fft.fftfreq(size)) <= fastest].max(0) / (blocks * power.mean(0) + _FLOOR)
    chance = power.size * (1 - shares.max()) ** (blocks - 1)
    return sums[:, shares.argmax()] if chance < _FALSE_ALARM else None


def _weights(products: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """For the sum over f. They leave the phase of its most coherent part as it is."""
    from scipy import fft, ndimage

    coherence = ndimage.gaussian_filter1d(np.exp(-1j * phase) @ products / len(products), 1, mode="constant")
    squares = np.abs(coherence) ** 2
    chance = min(2 / len(products), squares.max() / 2)
    weights = coherence.conj() * (1 - chance / squares.clip(chance))
    # Dispersion turns the phase along f. The eye is then at the phase of the band's middle.
    sums = fft.fft(coherence * np.abs(weights), 16 * len(weights))
    turn = np.abs(sums).argmax() if np.abs(sums).max() > _TURNED * abs(sums[0]) else 0
    return weights * np.exp(1j * (np.angle(sums[turn]) + 2 * np.pi * turn * (len(weights) // 2) / len(sums)))


def _smoothed(line: np.ndarray, present: np.ndarray | None = None) -> np.ndarray:
    """Each block's unwrapped phase from its neighbours alone, in the window that predicts it best."""
    from scipy import fft

    blocks, size = np.arange(len(line)), fft.next_fast_len(8 * len(line))
    kept = slice(None) if present is None else present
    ramp = 2 * np.pi * fft.fftfreq(size)[np.abs(fft.fft(line, size)).argmax()] * blocks
    steady = (line * np.exp(-1j * ramp))[kept]
    sums, places = np.append(0, steady.cumsum()), np.arange(len(steady))

    def around(half: int) -> np.ndarray:
        within = sums[np.minimum(places + half + 1, len(steady))] - sums[np.maximum(places - half, 0)]
        return np.angle(within - steady)

    phases = (around(2**power) for power in range(len(steady).bit_length(), 0, -1))
    return np.unwrap(max(phases, key=lambda phase: (steady @ np.exp(-1j * phase)).real)) + ramp[kept]


def _holds_line(line: np.ndarray) -> np.ndarray:
    """Which blocks do, as those of an idle transmitter or of missing samples don't."""
    from scipy import ndimage

    turned = line * np.exp(-1j * _smoothed(line))
    strength = abs(np.mean(turned.real[1:] * turned.real[:-1]))
    # So many blocks show the line at ten times their noise.
    window = int(np.clip(100 * np.diff(turned).var() / 2 / strength, _EDGE, len(line)))
    level = ndimage.uniform_filter1d(turned.real, window)
    holds = (level > _ABSENT * np.quantile(level, 0.98)) & (line != 0)
    return ndimage.minimum_filter1d(holds, _EDGE)


def _curve(line: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """The line's phase in cycles as a smooth curve, each block's departure from it, and whether it moves."""
    from scipy import special

    blocks, phase, line = np.flatnonzero(present), _smoothed(line, present), line[present]
    for _ in range(2):  # Gauss-Newton: the angle of a single noisy block would wrap
        turned = line * np.exp(-1j * phase)
        seen = phase + turned.imag / turned.real.mean()
        freedom, phase = _best_spline(blocks, seen)
    evidence = len(seen) * math.log(seen.var() / (seen - phase).var())
    drifts = evidence > special.chdtri(freedom - 1, _FALSE_ALARM) and phase.std() > 2 * np.pi * _NEGLIGIBLE
    return phase / (2 * np.pi), (seen - phase) / (2 * np.pi), bool(drifts)


def _best_spline(x: np.ndarray, y: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of coefficients and the values of a line, or of a spline with as many pieces as pay."""
    from scipy import interpolate

    def fitted(degree: int, pieces: int) -> tuple[int, np.ndarray]:
        knots = np.pad(np.quantile(x, np.linspace(0, 1, pieces + 1)), degree, "edge")
        return degree + pieces, interpolate.make_lsq_spline(x, y, knots, degree, method="norm-eq")(x)

    def cost(fit: tuple[int, np.ndarray]) -> float:
        return (
            len(x) * math.log((y - fit[1]).var() + np.finfo(float).eps)
            + _PENALTY * fit[0]
            + _BEND * (fit[0] > 2)
        )

    counts = np.unique(np.geomspace(1, max(len(x) // 8, 1), 24).astype(int))
    return min((fitted(degree, pieces) for degree, pieces in [(1, 1), *((2, n) for n in counts)]), key=cost)
