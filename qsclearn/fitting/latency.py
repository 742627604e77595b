"""The delays that are worth a fit, from the correlation of inputs and outputs."""

import math

from qsclearn.fitting.preparation import Prepared
from qsclearn.records.alignment import likely_delays


def nearby_delays(prepared: Prepared) -> list[int]:
    """Those at which the training part correlates and every part can be paired, the simplest first."""
    split, whole, screen = prepared.split, prepared.whole, prepared.law.screen
    points = prepared.coding.alphabets()[0].points
    period = None if screen.generator is None else screen.period or math.inf
    nearby: list[int] = []
    for delay in likely_delays(split.parts(whole).train, points, period):
        if split.allows(whole, [*nearby, delay]):
            nearby.append(delay)
    return nearby
