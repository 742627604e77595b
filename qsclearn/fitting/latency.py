"""The delays that are worth a fit, from the correlation of inputs and outputs."""

import math

from qsclearn.fitting.preparation import Prepared
from qsclearn.records.alignment import find_peaks
from qsclearn.records.ghosts.places import without_ghosts
from qsclearn.records.ghosts.terms import Expansion


def nearby_delays(prepared: Prepared) -> list[int]:
    """Those at which the training part correlates and every part can be paired, the simplest first."""
    split, whole, screen = prepared.split, prepared.whole, prepared.law.screen
    points = prepared.coding.alphabets()[0].points
    period = None if screen.generator is None else screen.period or math.inf
    train = split.parts(whole).train
    peaks = find_peaks(train, points, period)
    if peaks is None:
        return []
    if screen.generator is not None:
        peaks = without_ghosts(Expansion(train, screen.generator), peaks)
    nearby: list[int] = []
    for delay in peaks.nearby():
        if split.allows(whole, [*nearby, delay]):
            nearby.append(delay)
    return nearby
