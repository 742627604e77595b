"""What a reader must know about missing outputs: how they were read, and what they tell of the inputs."""

from dataclasses import replace

import numpy as np

from qsclearn.rates.estimates import Estimate
from qsclearn.records.coding import Coding
from qsclearn.records.inputs.tables import MOST_CELLS, corrected, differs, gains, spaced
from qsclearn.records.markov import earlier
from qsclearn.records.rows import Rows
from qsclearn.records.symbols import Symbols

_FALSE_ALARM = 1e-5  # of each of about a dozen tests
_LAGS = (0, 1, -1, 2, -2, 3, 4)  # of the inputs on which a loss may depend, the likeliest first
_WINDOWS = (2, 3, 4)  # of the latest uses together
_WORTH_SAYING = 0.0005  # bits per use
_STRETCH_USES, _STRETCH_SHARE = 100, 0.1  # a run of losses that is so long, and holds this share of them
_LEAKS = "Rows that were blanked afterwards, by anyone who knew what was sent, leak the input."


def about_reading(coding: Coding) -> str:
    if coding.has_loss:
        return (
            "A missing output was taken as a loss: an outcome that the receiver sees, and the model "
            "predicts. If the logging merely has gaps, fit with --losses gaps."
        )
    return (
        "A missing output was taken as a gap in the logging: it counts as a use and carries nothing, and the "
        "model has no chance of loss."
    )


def warnings_about(coding: Coding, recorded: Symbols, bound: Estimate | None) -> list[str]:
    """For a record with missing outputs. `recorded` has no delay."""
    if not (coding.has_loss or recorded.has_missing):
        return []
    leak = None if bound is None else _about_leak(coding, recorded, bound.value)
    return [text for text in (_about_stretch(coding, recorded), leak) if text]


def _about_stretch(coding: Coding, recorded: Symbols) -> str | None:
    """A warning if one long run holds many of the losses. No model can learn its chance from that."""
    if not coding.has_loss or recorded.weights is not None:
        return None
    runs = Rows.where(coding.losses(recorded))
    longest = int((runs.stops - runs.starts).max(initial=0))
    if longest < max(_STRETCH_USES, _STRETCH_SHARE * runs.count):
        return None
    return (
        f"{longest:,} of the {runs.count:,} missing outputs follow each other. That was taken as a loss, but "
        "one such stretch can't show how often they come. If it is a gap in the logging, use --losses gaps, "
        "or --skip its rows."
    )


def _about_leak(coding: Coding, recorded: Symbols, figure: float) -> str | None:
    """A warning if the missing outputs depend on the inputs."""
    bits = information_in_losses(coding, recorded)
    if bits < _WORTH_SAYING or figure <= 0:
        return None
    if not coding.has_loss:
        return (
            f"The missing outputs depend on the inputs, and tell {bits:.3f} bit of each, so they are no mere "
            f"gaps in the logging. If the receiver saw them as losses, the figure lacks that. {_LEAKS}"
        )
    return (
        f"The losses depend on the inputs: about {min(bits, figure):.3f} of the figure's {figure:.3f} bit "
        f"rests on which outputs were lost. That holds only if the receiver itself saw the losses. {_LEAKS}"
    )


def information_in_losses(coding: Coding, recorded: Symbols) -> float:
    """About the bits per use that nearby inputs tell of a loss, beyond what the last losses do.

    By the chain rule, that is the information between the inputs and the pattern of losses.
    """
    seen = spaced(recorded)
    missing = (coding.losses(seen) | (seen.y == seen.outputs)).astype(np.uint8)
    if not missing.any() or seen.inputs == 1:
        return 0.0
    # The tests of the inputs serve here, with the losses in the place of the inputs.
    losses = replace(seen, x=missing, inputs=2, pilots=None)
    history = np.zeros(len(seen), np.int64)
    for lag in range(1, max(_WINDOWS)):  # all the earlier losses that a later grouping reads
        history = 3 * history + earlier(seen, missing, 2, lag)
    predicted, bits = corrected(losses, np.full((len(seen), 2), 0.5), history), 0.0
    for groups in _groupings(seen, missing, coding.delay):
        if differs(losses, predicted, groups, _FALSE_ALARM):
            better = corrected(losses, predicted, groups)
            bits, predicted = bits + float(gains(losses, better, predicted).sum()), better
    return bits


def _groupings(seen: Symbols, missing: np.ndarray, delay: int) -> list[np.ndarray]:
    """By one input at each lag, then by the latest few inputs and losses together."""
    sent = {lag: earlier(seen, seen.x, seen.inputs, lag - delay) for lag in _LAGS}
    groupings, joint = list(sent.values()), sent[0]
    for window in _WINDOWS:
        cells = (3 * (seen.inputs + 1)) ** window
        if cells > min(seen.uses, MOST_CELLS):
            break
        joint = (joint * (seen.inputs + 1) + sent[window - 1]) * 3 + earlier(seen, missing, 2, window - 1)
        groupings.append(joint)
    return groupings
