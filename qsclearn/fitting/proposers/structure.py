"""Whether a model with discrete outputs leaves anything in a record that a larger one could learn.

Under the true channel, a function of the output less its predicted mean is uncorrelated with all that came
before. These are score tests of that: against the last few symbols, and against the residuals' own past.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from qsclearn.channels.base import Channel
from qsclearn.channels.starts.spectrum import memoryless_law
from qsclearn.fitting.misfit.spectra import strongest_line
from qsclearn.fitting.misfit.uses import output_classes
from qsclearn.records.symbols import Symbols

_COARSE = 4  # of a symbol in a context
_USES_EACH = 30  # on average, for each context
_MOST_CONTEXTS = 1024
_TINY = 1e-12
_CHANCE_IN_CONTEXTS, _CHANCE_IN_SPECTRUM = 3.3, 4.0  # standard deviations: the largest of many tests


def _residuals(channel: Channel, symbols: Symbols) -> list[tuple[np.ndarray, np.ndarray]]:
    """Functions of the output less their predictions, each with its predicted variance, as [use]."""
    classes = output_classes(symbols.outputs)
    count = int(classes.max()) + 1
    predicted = np.nan_to_num(channel.predictions(symbols, classes)).clip(_TINY, 1)
    present, seen = symbols.y < symbols.outputs, np.append(classes, 0)[symbols.y]
    likeliest = classes[memoryless_law(symbols).argmax(1)][symbols.x]
    level = np.arange(count) - (count - 1) / 2
    functions = [np.arange(count) == likeliest[:, None], level, np.log(predicted), *[level**2] * (count > 2)]
    found = []
    for function in functions:
        centred = (
            function - np.einsum("tc,tc->t", predicted, np.broadcast_to(function, predicted.shape))[:, None]
        )
        variance = np.einsum("tc,tc,tc->t", predicted, centred, centred)
        found.append((centred[np.arange(len(seen)), seen] * present, variance * present))
    return found


def _contexts(symbols: Symbols) -> Iterator[np.ndarray]:
    """Ever longer runs of the last inputs, of both symbols, of the outputs, and of the errors.

    Shots also have the place within the shot.
    """
    x, y = (
        column.astype(np.int64) * min(size, _COARSE) // size
        for column, size in (
            (symbols.x, symbols.inputs),
            (symbols.y.clip(max=symbols.outputs - 1), symbols.outputs),
        )
    )
    errors = (symbols.y != memoryless_law(symbols).argmax(1)[symbols.x]).astype(np.int64)
    most = min(len(symbols) / _USES_EACH, _MOST_CONTEXTS)
    if symbols.is_shots:
        yield symbols.positions().clip(max=int(most))
    for context, past in (x, x), (x, x * (y.max() + 1) + y), (0 * x, y), (0 * x, errors):
        base, count, age = past.max() + 1, context.max() + 1, 0
        while base > 1 and (count := count * base) <= most:
            context, age = context * base + np.roll(past, age + 1), age + 1
            yield context


def _in_contexts(residual: np.ndarray, variance: np.ndarray, context: np.ndarray) -> float:
    """The significance of the residual's means in the contexts."""
    sums, seen, expected = (np.bincount(context, values) for values in (residual, residual**2, variance))
    # With the larger of the two, neither a rare output nor its absence passes for a pattern.
    spread = np.maximum(seen, expected)
    used = expected > _TINY
    return float(-special.ndtri(special.chdtrc(max(used.sum(), 1), (sums[used] ** 2 / spread[used]).sum())))


def significance(channel: Channel, symbols: Symbols) -> float:
    """The strongest structure in the residuals, in standard deviations beyond what the true channel shows.

    That passes 0 in under one record of ten. Counts have lost their order, so nothing is ruled out for them.
    """
    if symbols.weights is not None:
        return math.inf
    residuals = _residuals(channel, symbols)
    contexts = [_in_contexts(*residual, context) for context in _contexts(symbols) for residual in residuals]
    lines = [strongest_line(*residual).significance for residual in residuals]
    return max(max(contexts, default=0) - _CHANCE_IN_CONTEXTS, max(lines) - _CHANCE_IN_SPECTRUM)
