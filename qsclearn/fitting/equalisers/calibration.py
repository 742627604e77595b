"""What an equaliser's own estimates show on the training part: the points, and the best metric."""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from qsclearn.channels.equaliser import EqualiserChannel
from qsclearn.channels.equaliser.means import closed_form, metric
from qsclearn.channels.equaliser.metric import weighted
from qsclearn.channels.equaliser.stages import Stages, estimates, least_squares
from qsclearn.rates.allowances import settled
from qsclearn.records.features import sums_by
from qsclearn.records.symbols import Symbols

_USES, _CELLS = 20_000, 400_000  # the latter are uses times inputs, on which the metric is tuned
_SIGNIFICANT = 5.0  # standard deviations
_NOTICEABLE = 0.005  # of the noise's power
_TAILS = 1, 10, 100, 1000, 10_000  # outliers in the training part, that the metric's floor may stand for
_SPREADS = 0.4, 6.0
_TINY = 1e-9


def without_feedback(stages: Stages) -> Stages:
    return stages._replace(feedback=stages.feedback[:0])


def moved_points(stages: Stages, train: Symbols) -> np.ndarray | None:
    """Where the estimates put the points, if that is clearly not where they were taken to be."""
    found, variances = (each.ravel() for each in estimates(without_feedback(stages), train))
    x, points = train.all_inputs().ravel(), stages.points
    errors, totals = (found - points[x]) / variances, np.bincount(x, 1 / variances, len(points)) + _TINY
    shifts = sums_by(x, np.stack([errors.real, errors.imag], 1), len(points)) @ [1, 1j] / totals
    chance = 2 * len(points) + _SIGNIFICANT * math.sqrt(len(points))
    if totals @ np.abs(shifts) ** 2 < chance + _NOTICEABLE * len(x):
        return None
    return points + (shifts if points.imag.any() else shifts.real)


def calibrated(stages: Stages, train: Symbols) -> Stages:
    """With the share of the error that its feedback leaves, and the metric that scores best."""
    if len(stages.register):
        return stages
    channel, points = EqualiserChannel(stages), stages.points
    head = train.head(_USES + sum(channel.window))
    middle = settled(channel, len(head))
    if len(stages.feedback):
        errors = (
            stages.sent(head) - least_squares(each, head)[0] for each in (without_feedback(stages), stages)
        )
        before, after = ((np.abs(each[middle]) ** 2).mean(0) + _TINY for each in errors)
        stages = stages._replace(remaining=after / before)
    step = math.ceil((middle.stop - middle.start) * head.streams * len(points) / _CELLS)
    x, sent, found, variances = (
        each[middle][::step].ravel()
        for each in (head.all_inputs(), stages.sent(head), *estimates(stages, head))
    )
    priors = np.broadcast_to(np.bincount(x, minlength=len(points)) / len(x), (len(x), len(points)))

    def loss(log_spread: float, tail: float) -> float:
        scaled = math.exp(log_spread) * variances
        if stages.is_continuous:  # near enough to tune two numbers, whatever the law
            sums = closed_form(sent, found, scaled) + tail
        else:
            sums = np.concatenate([each.sum(1) for each in weighted(points, priors, found, scaled, tail)])
        return float(np.log(sums / metric(sent, found, scaled, tail)).sum())

    # The floor must stay below the share of the inputs that the metric covers.
    covered = np.median(closed_form(sent, found, variances)) if stages.is_continuous else 1 / len(points)
    tails = [count * stages.tail * max(float(covered), _TINY) for count in _TAILS]
    spread = minimize_scalar(loss, bounds=np.log(_SPREADS), args=(tails[0],), options={"xatol": 0.03}).x
    return stages._replace(spread=math.exp(spread), tail=min(tails, key=lambda tail: loss(spread, tail)))
