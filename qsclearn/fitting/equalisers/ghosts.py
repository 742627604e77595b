"""Taps that a PRBS could have made up.

In a PRBS, a product of a few inputs is a distant input, so a nonlinear link seems to have echoes.

- A tap is suspect if its input follows from those of the strongest taps, or of the lags about 0. It stays
  only amid like taps that are not.
- A long response has too many products for that. They are sought as a bend of its prediction.
"""

from collections.abc import Callable, Sequence

import numpy as np

from qsclearn.fitting.equalisers.response import Response, Vetting
from qsclearn.records.ghosts.collisions import is_in_span
from qsclearn.records.inputs.generators import MOST_DEGREE, Generator
from qsclearn.records.symbols import Symbols

_FACTORS = 3  # the fewest taps whose products count
_MOST_BITS = 16
_SPARE_BITS = 5  # of the generator's degree, so that few lags are suspect by chance
_AMID = 5  # lags to either side
_ALIKE = 20.0  # times the median energy of those, that a suspect tap may have
_STRONG = 0.1  # of the strongest tap's energy: such taps predict the samples whose bend is sought
_GHOST = 2.0  # times the usual energy of a bend's strongest ghosts, that a tap must have
_SMEAR = range(-2, 3)  # the lags over which a filter may spread a bend
_BEND_USES = 20_000
_NEGLIGIBLE = 0.005  # of the noise's power


def _suspects(stream: Symbols, generator: Generator, levels: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """For `lags` in the order of their strength."""
    most = max(min(_MOST_BITS, generator.degree - _SPARE_BITS) // generator.bits.shape[1], _FACTORS)
    core = np.arange(most) - (most - 1) // 3
    longest, read = int(stream.lengths.argmax()), np.append(lags, core)
    x = stream.x[stream.offsets[longest] : stream.offsets[longest + 1]]
    starts = (len(x) - MOST_DEGREE + read.max() + read.min()) // 2 - read
    if stream.pilots is not None or starts.min() < 0 or starts.max() + MOST_DEGREE >= len(x):
        return np.abs(lags - lags[0]) >= generator.span  # no unbroken stretch shows the relations
    bits = generator.bits[x[starts[:, None] + np.arange(MOST_DEGREE + 1)]]
    changes = (bits[:, 1:] ^ bits[:, :-1]).astype(np.uint64)  # the same for a sequence and its inverse
    words = np.bitwise_or.reduce(changes << np.arange(MOST_DEGREE, dtype=np.uint64)[:, None], 1)
    shown = np.bitwise_xor.reduce(words[:-most, None] * generator.visible(levels).astype(np.uint64), 2)
    suspects = is_in_span(shown, words[-most:]).any(1) & ~np.isin(lags, core)
    factors: list[int] = []
    for index in range(len(lags)):
        if not suspects[index] and len(factors) < most:
            factors.append(index)
            suspects[index + 1 :] |= is_in_span(shown[index + 1 :], words[factors]).any(1)
    return suspects


def _real_taps(
    stream: Symbols, generator: Generator, points: np.ndarray, energies: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """Of one stream's taps that were `kept` [lag], with lag 0 in the middle, those that are surely real."""
    places = np.flatnonzero(kept)[np.argsort(-energies[kept], kind="stable")]
    if not len(places):
        return kept
    levels = np.stack([points.real, points.imag], 1)
    suspects = places[_suspects(stream, generator, levels, places - len(kept) // 2)]
    others, real = np.ma.array(np.pad(energies * kept, _AMID), mask=False), kept.copy()
    others[suspects + _AMID] = np.ma.masked
    if len(suspects):
        around = others[suspects[:, None] + np.arange(2 * _AMID + 1)]
        is_amid = (around > 0).filled(False).sum(1) > around.count(1) / 2
        real[suspects] = is_amid & (energies[suspects] < _ALIKE * np.ma.median(around, 1).filled(0))
    return real


def _bend(predicted: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """What of the `residuals` [use, K] is a square or a cube of the prediction; zeros if next to nothing."""
    bend, read = np.zeros(residuals.shape, complex), np.flatnonzero(residuals.any(1))[:_BEND_USES]
    power = (np.abs(predicted) ** 2).sum(1)
    for column, v in enumerate(predicted.T):
        products = np.stack([power, v**2, v.conj() ** 2, power * v], 1)
        linear = np.stack([np.ones(len(v)), v], 1)
        products -= linear @ np.linalg.lstsq(linear, products, rcond=None)[0]
        design = np.hstack([np.roll(products, lag, 0) for lag in _SMEAR])
        bend[:, column] = design @ np.linalg.lstsq(design[read], residuals[read, column], rcond=1e-6)[0]
    chance = 2 * design.shape[1] / max(len(read), 1)
    is_bent = np.linalg.norm(bend[read]) ** 2 > (_NEGLIGIBLE + chance) * np.linalg.norm(residuals[read]) ** 2
    bend *= is_bent * residuals.any(1, keepdims=True)
    return bend if residuals.imag.any() else bend.real


def without_ghosts(
    symbols: Symbols,
    generators: Sequence[Generator | None],
    points: np.ndarray,
    energies: np.ndarray,
    kept: np.ndarray,
) -> np.ndarray:
    """The same for `kept` [lag, P], whose columns are the streams and then perhaps their conjugates."""
    real = kept.copy()
    for index, (stream, generator) in enumerate(zip(symbols.each_stream(), generators, strict=False)):
        own = np.s_[:, index :: symbols.streams]
        if generator is not None:
            found = _real_taps(stream, generator, points, energies[own].sum(1), np.asarray(kept[own].any(1)))
            real[own] &= found[:, None]
    return real


def real_response(
    search: Callable[[np.ndarray, Vetting], Response], received: np.ndarray, vetted: Vetting
) -> Response:
    """What `search` finds once any bend is taken out, in taps that are too strong for its ghosts."""

    def stronger_than(share: float, target: np.ndarray) -> Response:
        return search(
            target, lambda energies, kept: vetted(energies, kept & (energies >= share * energies.max()))
        )

    residuals = stronger_than(_STRONG, received).residuals
    predicted = (received - residuals) * residuals.any(1, keepdims=True)
    bend = _bend(predicted, residuals)
    # A product is about as much weaker than the strongest tap as the whole bend is than the signal.
    share = _GHOST * bend.var(0).sum() / (predicted.var(0).sum() or 1)
    found = stronger_than(min(share, 1), received - bend)
    white = np.random.default_rng(0).permutation(bend)  # ghosts colour it, which the filter must not use
    residuals = found.residuals + white * found.residuals.any(1, keepdims=True)
    return found._replace(residuals=residuals, bent=bool(bend.any()))
