"""Whether earlier outputs predict the inputs, beyond what earlier inputs do.

The information between x and y is the sum of two directed ones: from the inputs to the outputs, and from
earlier outputs to the inputs. Only the first went through the channel. This estimates the second.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qsclearn.records import features
from qsclearn.records.inputs.tables import MOST_CELLS, corrected, differs, gains
from qsclearn.records.markov import earlier
from qsclearn.records.symbols import Symbols
from qsclearn.records.timing import FEWEST_SYMBOLS
from qsclearn.records.waveforms import interleaved

NUMBERS = 600_000  # uses times inputs that are read
_FALSE_ALARM = 1e-4  # of all tests together
_NEAR = 8  # lags that are all tested; correlation proposes others
_FARTHEST = 20_000
_WINDOWS = (2, 3, 4)  # of the latest uses together
_LEVELS = 8, 4  # into which the samples' first direction is cut, or each of the first two
_PULSE_USES, _LEVEL_AXES = (
    20_000,
    3,
)  # that are read for a pulse, and the directions in which its levels differ
_NO_RHYTHM = 0.2  # of that of the pulses. Feedback alone gives about 1, and a clean link under 0.05
_SMOOTH = (
    0.4  # as for `interleaved`. Stricter than for a clock: a state that lasts from row to row must not pass
)


class Feedback(NamedTuple):
    """The lag of the output that says most; the bits per use that all say, and that one says alone."""

    lag: int
    bits: float
    strongest: float


def _discrete(symbols: Symbols) -> Symbols:
    """Samples cut at the quantiles of their principal components."""
    if symbols.samples is None:
        return symbols
    present = symbols.y < symbols.outputs
    signals = features.clipped(symbols.samples.T, present)
    components = np.linalg.eigh(signals @ signals.T)[1][:, -2:].T @ signals
    levels, y = _LEVELS[len(components) - 1], np.zeros(len(symbols), np.int64)
    for component in components:
        cuts = np.quantile(component[present], np.arange(1, levels) / levels)
        y = y * levels + np.searchsorted(cuts, component)
    outputs = levels ** len(components)
    return replace(symbols, y=np.where(present, y, outputs), outputs=outputs, samples=None)


def _far_lags(symbols: Symbols, predicted: np.ndarray) -> set[int]:
    """The lags at which the commonest inputs and outputs correlate most."""
    from scipy import signal

    reach = min(_FARTHEST, int(symbols.lengths.max()) // 2)
    if reach <= _NEAR or symbols.weights is not None:
        return set()
    common = np.bincount(symbols.x).argmax()
    surprise, found = (symbols.x == common) - predicted[:, common], set()
    for output in features.indicators(symbols.y, symbols.outputs)[: min(symbols.outputs - 1, 2)]:
        sums = signal.fftconvolve(surprise, output[::-1] - output.mean())[len(symbols) :][:reach]
        found.add(int(np.abs(sums).argmax()) + 1)
    return found


def _groupings(
    symbols: Symbols, lags: list[int], latency: int
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """A lag, groups by earlier inputs, and finer groups by the outputs that those inputs gave."""
    inputs, outputs = symbols.inputs + 1, symbols.outputs + 2

    def pair(lag: int) -> tuple[np.ndarray, np.ndarray]:
        x = earlier(symbols, symbols.x, inputs - 1, lag + latency)
        return x, x * outputs + earlier(symbols, symbols.y, outputs - 1, lag)

    for lag in lags:
        x, both = pair(lag)
        if inputs**2 * outputs <= MOST_CELLS:
            yield lag, x, both
        if symbols.inputs > 4:  # that table may be too sparse to show anything
            yield lag, 0 * x, both % outputs
    x, both = pair(1)
    for lag in _WINDOWS:
        if (symbols.inputs * symbols.outputs) ** lag * symbols.inputs * 10 > symbols.uses:
            break
        older_x, older = pair(lag)
        x, both = x * inputs + older_x, both * inputs * outputs + older
        yield 1, x, both


def find_feedback(symbols: Symbols, predicted: np.ndarray, delay: int) -> Feedback | None:
    """`symbols` are as recorded, `predicted` is from earlier inputs alone, and `delay` is the model's."""
    if (symbols.y == symbols.outputs).all():
        return None
    symbols = _discrete(symbols)
    near = {*range(1, _NEAR + 1), *range(max(delay - 1, 1), delay + 2)}
    far = _far_lags(symbols, predicted) - near
    lags = [lag for lag in sorted(near | far) if lag < symbols.lengths.max()]
    found: dict[int, float] = {}
    alone, plain = 0.0, predicted
    for lag, by_inputs, by_both in _groupings(symbols, lags, max(-delay, 0)) if lags else ():
        level = _FALSE_ALARM / (4 * _NEAR) / (_FARTHEST if lag in far else 1)
        known = corrected(symbols, predicted, by_inputs)
        if differs(symbols, known, by_both, level):
            predicted = corrected(symbols, known, by_both)
            found[lag] = found.get(lag, 0) + float(gains(symbols, predicted, known).sum())
            by_output = corrected(symbols, plain, earlier(symbols, symbols.y, symbols.outputs + 1, lag))
            alone = max(alone, float(gains(symbols, by_output, plain).sum()))
    return Feedback(max(found, key=lambda lag: found[lag]), sum(found.values()), alone) if found else None


def is_own_pulse(symbols: Symbols, lag: int, is_complex: bool) -> bool:
    """Whether the output so many rows before an input is plainly a part of that input's pulse.

    Only an oversampled waveform can show that. The part of it that the inputs explain has the rhythm of the
    symbols. If they made it, the rest is noise, with no rhythm. If they were chosen from it, their part was
    cut out of that noise, and the rest has the opposite rhythm.
    """
    if symbols.samples is None or symbols.is_shots or len(symbols) < FEWEST_SYMBOLS + lag:
        return False
    head = symbols.between(0, _PULSE_USES + lag)
    assert head.samples is not None
    present = head.y < head.outputs
    rows = np.ascontiguousarray(features.centred(head.samples.T.astype(float), present).T)
    signals = interleaved(rows.view(complex) if is_complex else rows, _SMOOTH)
    if signals is None or rows.shape[1] == signals * (1 + is_complex):
        return False
    x = np.roll(head.x, -lag)
    levels = features.sums_by(x, rows) / np.bincount(x).clip(1)[:, None]
    levels = levels @ np.linalg.svd(levels, full_matrices=False)[2][:_LEVEL_AXES].T
    design = (
        np.hstack([np.roll(levels[x], shift, 0) for shift in range(-_NEAR, _NEAR + 1)]) * present[:, None]
    )
    explained = design @ np.linalg.lstsq(design, rows)[0]
    own, rest = (_rhythm(part, signals * (1 + is_complex)) for part in (explained, rows - explained))
    return bool(np.linalg.norm(rest) < _NO_RHYTHM * np.linalg.norm(own))


def _rhythm(rows: np.ndarray, signals: int) -> np.ndarray:
    """How the products of samples up to a use apart depend on their place in the use."""
    lags = range(0, rows.shape[1], signals)
    products = np.stack([(rows * np.roll(rows, lag)).mean(0).reshape(-1, signals) for lag in lags])
    return products - products.mean(1, keepdims=True)
