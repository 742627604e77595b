"""What an equaliser's own estimates show on the training part: its points, hidden states and best metric."""

import math

import numpy as np
import torch
from scipy.optimize import minimize_scalar

from qsclearn.channels.equaliser import EqualiserChannel
from qsclearn.channels.equaliser.means import closed_form, metric
from qsclearn.channels.equaliser.metric import weighted
from qsclearn.channels.equaliser.stages import Stages, estimates, least_squares
from qsclearn.channels.equaliser.states import Chain
from qsclearn.channels.equaliser.warping import KNOTS, NO_WARP, warped
from qsclearn.fitting.links.residuals import promise_of_states
from qsclearn.fitting.links.states import FEW_INPUTS
from qsclearn.fitting.links.switching import Residuals, find_states
from qsclearn.fitting.links.trials import STATE_GAIN
from qsclearn.rates.allowances import settled
from qsclearn.records.features import sums_by
from qsclearn.records.symbols import Symbols, joined

_USES, _CELLS = 20_000, 400_000  # the latter are uses times inputs, on which the metric is tuned
_SIGNIFICANT = 5.0  # standard deviations
_NOTICEABLE = 0.005  # of the noise's power
_TAILS = 1, 10, 100, 1000, 10_000  # outliers in the training part, that the metric's floor may stand for
_WARP_USES, _STATE_USES = 50_000, 90_000  # over all streams
_FAR = 10.0  # deviations, past which an error is no sign of a nonlinearity
_RIDGE = 0.1  # uses at each knot that say it needs no shift. Many knots have no others
_LEAST_GAIN = 1e-3  # of a hidden state, whose metric divides by it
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
    if not _is_noticeable(totals @ np.abs(shifts) ** 2, len(points), len(x)):
        return None
    return points + shifts


def _is_noticeable(gain: float, parameters: int, uses: int) -> bool:
    """Whether so many parameters explain more of the standardised squared errors than they must."""
    return gain > 2 * parameters + _SIGNIFICANT * math.sqrt(parameters) + _NOTICEABLE * uses


def moved_warp(stages: Stages, train: Symbols) -> np.ndarray | None:
    """The same for continuous inputs: the nonlinearity that the estimates show, with mean 0 and power 1."""
    head = train.head(_WARP_USES // train.streams)
    found, variances = (each.ravel() for each in estimates(without_feedback(stages), head))
    values, sent = stages._replace(warp=NO_WARP).sent(head).ravel(), stages.sent(head).ravel()
    weights = (np.abs(found - sent) ** 2 < _FAR**2 * variances) / variances
    design = np.array([warped(values, unit) for unit in np.eye(3 * KNOTS).reshape(-1, 3, KNOTS)])
    weighted_rows, ridge = design.conj() * weights, _RIDGE / np.median(variances) * np.eye(len(design))
    products = weighted_rows @ (found - sent)
    shifts = np.linalg.solve(weighted_rows @ design.T + ridge, products)
    if not _is_noticeable(np.vdot(shifts, products).real, len(shifts), len(sent)):
        return None
    warp = shifts.reshape(3, KNOTS) + (stages.warp if len(stages.warp) else [[0], [0], [1]])
    sent = warped(values, warp)
    warp[0] -= sent.mean()
    return warp / sent.std()


def with_states(stages: Stages, train: Symbols) -> Stages | None:
    """With the hidden states that the errors show, if they show any."""
    if len(stages.register):
        return None
    head = train.head(_STATE_USES // train.streams)
    found, variances = (each.T.reshape(-1, 1) for each in estimates(stages, head))
    deviations = np.sqrt(variances / stages.axes)
    unit, sent = float(np.median(deviations)), stages.sent(head).T.reshape(-1, 1)
    z, means = (np.ascontiguousarray(each / unit).view(float)[:, : stages.axes] for each in (found, sent))
    spread = torch.full((stages.axes,), 1 + 1 / unit, dtype=torch.float64)
    seen = Residuals(joined(head.each_stream()), z, means, deviations / unit, spread, scale=True)
    if promise_of_states(seen, lasting=True) < STATE_GAIN / 2:
        return None
    # States that swap a few clouds are left to a readout, which also describes the channel.
    may_be_readout = train.streams == 1 and not stages.is_continuous and train.inputs <= FEW_INPUTS
    if (posterior := find_states(seen, STATE_GAIN, may_swap=not may_be_readout)) is None:
        return None
    order = np.argsort(-posterior.chances.sum(0), kind="stable")
    states = seen.tied(seen.maximisation(posterior), posterior, order[0])
    gains = np.where(np.abs(states.gains) < _LEAST_GAIN, _LEAST_GAIN, states.gains)
    return stages._replace(
        states=Chain(gains[order], states.variances[order], states.moves[np.ix_(order, order)]),
        spread=2 / stages.axes,
        tail=states.floor * _covered(stages, sent[:, 0], found[:, 0], variances[:, 0]),
        freedom=stages.freedom + len(order) * (len(order) + 1),
    )


def _covered(stages: Stages, sent: np.ndarray, found: np.ndarray, variances: np.ndarray) -> float:
    """The share of the inputs that the metric covers. Its floor must stay below that."""
    if not stages.is_continuous:
        return 1 / len(stages.points)
    return max(float(np.median(closed_form(sent, found, variances))), _TINY)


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

    tails = [count * stages.tail * _covered(stages, sent, found, variances) for count in _TAILS]
    spread = minimize_scalar(loss, bounds=np.log(_SPREADS), args=(tails[0],), options={"xatol": 0.03}).x
    return stages._replace(spread=math.exp(spread), tail=min(tails, key=lambda tail: loss(spread, tail)))
