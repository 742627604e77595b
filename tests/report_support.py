"""Results that need no training, and ways to read a plot."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from qsclearn import example
from qsclearn.channels.base import source_of
from qsclearn.fitting.result import Candidate, Curves, FitResult
from qsclearn.rates.estimates import Estimate
from qsclearn.rates.standins import StandIn

CURVES = Curves(
    {"likelihood": [[[0, -1.0], [10, -0.6]], [[0, -0.9], [10, -0.55], [20, -0.5]]]},
    [("likelihood", "likelihood", [[10, -0.49, -0.52], [20, -0.48, -0.53]])],
)


def axis():
    return Figure().add_subplot()


def bursty(**changes):
    return example("gilbert-elliott", **{"good_to_bad": 0.02, "bad_to_good": 0.1, **changes})


def simulated(channel, lengths, seed=0):
    return StandIn(channel, source_of(channel, None)).draw(np.array(lengths), np.random.default_rng(seed))


def result_of(channel, test, **changes):
    """A result with these parts, and no training."""
    score = Estimate(0.4321, 0.01)
    tried = Candidate(channel.kind, channel.size, 12, score, True, True, CURVES)
    figures = score, Estimate(-0.5, 0.02), Estimate(0.3456, 0.01), Estimate(-0.6, 0.02)
    choices = channel.kind, channel.size, 0, "lower-bound", True, 7000, 1000, test.uses, None, (), ()
    return replace(FitResult(*figures, *choices, channel, channel, (tried,), {}, None, test), **changes)


def points(ax, *names):
    found = [line.get_xydata() for line in ax.lines if line.get_label() in names]
    return np.array(sorted(map(tuple, np.concatenate(found)))) if found else np.zeros((0, 2))


def words(ax):
    return " ".join(" ".join(text.get_text() for text in ax.texts).split())
