"""Fitting a user's own model: the search from its given values, and then its parameters on all the data."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.channels.densities import Standardiser
from qsclearn.channels.parametric import own_model
from qsclearn.channels.readout import ReadoutChannel, mixtures
from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.fitting.preparation import Prepared
from qsclearn.rates.estimates import estimate
from qsclearn.rates.information import errors_at
from qsclearn.rates.parameters import Parametric
from qsclearn.rates.scales import steps_of, with_readout
from qsclearn.rates.surface import Surface
from qsclearn.rates.terms import minus, terms
from qsclearn.records.alignment import align
from qsclearn.records.splitting import Parts
from qsclearn.records.symbols import Symbols
from qsclearn.search.search import SAMPLE
from qsclearn.search.streams import stream
from qsclearn.training.data import PartsDataModule
from qsclearn.training.newton import Newton, NewtonModule
from qsclearn.training.placing import ALL_DATA

_DRAWS = 8  # perturbed points that are scored for each one that is trained
_SPREADS = (1.0, 10.0)  # of the perturbations, in each parameter's scale
_GLANCE = 5000  # uses that rank starts
_NEAR, _EXACT = 0.5, 0.002  # nats that the last step may gain. Newton's method leaves far less than that
_TIE = 2.0  # nats, within which the record doesn't choose between two optima
_FLOOR = 1e-3  # uses that ignore the model. A fit's usual one would take half an event from a rare chance
_APART = 3.0  # errors, by which a parameter must differ between two optima to be named
_VALLEY = 5.0  # nats, by which the likelihood must dip between two optima for them to be distinct


@dataclass(frozen=True)
class _Optimum:
    channel: Channel
    point: np.ndarray  # the user's parameters
    errors: np.ndarray  # of each, with the others held
    nats: float
    curve: list[list[float]]


def _name(channel: Channel) -> str:
    return type(own_model(channel)).__name__


def _climb(
    fitter: Fitter, stage: str, surface: Surface, data: PartsDataModule, scales: np.ndarray, tolerance: float
) -> Newton:
    """Train the surface's channel in place. A readout is held unless `scales` covers it."""
    schedule = Newton(
        scales, tolerance, fitter.settings.max_steps, hold_readout=len(scales) == len(surface.names)
    )
    fitter.runner.run(
        f"{_name(surface.channel)}/{stage}", NewtonModule(surface.channel, schedule), data, schedule
    )
    return schedule


def _mixture(train: Symbols, outcomes: int) -> mixtures.Mixture:
    """The likelier of two: grown from one Gaussian for all inputs, or from one for each."""
    standardiser = Standardiser.of(train)
    data, grown = mixtures.Data.of(train, standardiser), []
    for by_input in (False, True) if 1 < train.inputs <= outcomes else (False,):
        mixture = mixtures.first(standardiser, data, by_input=by_input)
        while len(mixture) < outcomes:
            mixture = mixtures.split(mixture, data, min(2 * len(mixture), outcomes))[0]
        grown.append(mixture)
    return max(grown, key=lambda mixture: mixture.responsibilities(data)[1])


def _behind_readouts(fitter: Fitter, model: Channel) -> list[Channel]:
    """With the two likeliest ways to match the samples' clouds to the model's outcomes, found by swaps."""
    count, train = model.outputs - model.metadata.coding.has_loss, fitter.data.parts.train
    mixture, glance = _mixture(train, count), train.head(_GLANCE)
    scores: dict[tuple[int, ...], float] = {}

    def matched(order: tuple[int, ...]) -> Channel:
        turned = replace(mixture, means=mixture.means[[*order]], covariances=mixture.covariances[[*order]])
        return fitter.attached(ReadoutChannel(model.copy(), turned.gaussians()))

    def score(order: tuple[int, ...]) -> float:
        if order not in scores:
            scores[order] = float(
                glance.use_weights() @ terms(matched(order).distribution(), glance, "likelihood")
            )
        return scores[order]

    def swapped(order: tuple[int, ...], i: int, j: int) -> tuple[int, ...]:
        return tuple(order[{i: j, j: i}.get(place, place)] for place in range(count))

    best, before = tuple(range(count)), None
    while best != before:
        neighbours = [swapped(best, *pair) for pair in combinations(range(count), 2)]
        best, before = max([best, *neighbours], key=score), best
    return [matched(order) for order in sorted(scores, key=score, reverse=True)[:2]]


def _perturbed(fitter: Fitter, surface: Surface, given: np.ndarray, scales: np.ndarray) -> list[np.ndarray]:
    """The likeliest of many points around the given one."""
    count, rng = (fitter.settings.starts or 1) - 1, stream(fitter.settings.seed, "perturbed")
    spreads = np.geomspace(*_SPREADS, count * _DRAWS)
    points = []
    for spread in spreads:
        move = spread * scales * rng.normal(size=len(given))
        allowed = (
            given + share * move
            for share in (1, -1, 0.3, -0.3, 0.1, -0.1)
            if surface.allows(given + share * move)
        )
        points.append(next(allowed, given))
    return sorted(points, key=surface.value, reverse=True)[:count]


def _nearest_of_the_best(optima: list[_Optimum], given: np.ndarray) -> tuple[_Optimum, list[_Optimum]]:
    """And all that fit as well. Distances are in errors, so a parameter that hardly matters hardly counts."""
    top = max(optima, key=lambda optimum: optimum.nats)
    tied = [optimum for optimum in optima if optimum.nats >= top.nats - _TIE]
    return min(tied, key=lambda optimum: float(np.linalg.norm((optimum.point - given) / top.errors))), tied


def _about_twins(surface: Surface, best: _Optimum, tied: list[_Optimum]) -> list[str]:
    """A note on another optimum that is as good, such as one with the opposite sign of an angle."""
    for other in tied:
        differs = np.abs(other.point - best.point) > _APART * best.errors
        if differs.any() and surface.value((best.point + other.point) / 2) < best.nats - _VALLEY:
            values = ", ".join(f"{surface.names[i]} = {other.point[i]:.2g}" for i in np.flatnonzero(differs))
            return [f"The model fits about as well with {values}. The values nearest to yours were kept."]
    return []


def propose(fitter: Fitter, model: Channel) -> tuple[Fitted, list[str]]:
    """The candidate, at the likelihood's maximum on the training part, and the notes on it."""
    data, optima = fitter.data.head(SAMPLE), list[_Optimum]()
    needs_readout = data.metadata.coding.analogue and not model.metadata.coding.analogue
    channels = _behind_readouts(fitter, model) if needs_readout else [fitter.attached(model.copy())]

    def surface_of(channel: Channel, uses: int = SAMPLE) -> Surface:
        return Surface(channel.copy(), data.parts.train.head(uses), hold_readout=True)

    def climb(channel: Channel, start: np.ndarray) -> None:
        surface = surface_of(channel)
        surface.place(start)
        state = _climb(fitter, f"start-{len(optima) + 1}", surface, data, scales, _NEAR).state
        errors = scales * state["errors"]
        optima.append(_Optimum(surface.channel, surface.point(), errors, state["value"], state["curve"]))

    first = surface_of(channels[0])
    given = first.point()
    scales = np.abs(steps_of(first, given))
    for channel in channels:
        climb(channel, given)
    leader = max(optima, key=lambda optimum: optimum.nats).channel
    for start in _perturbed(fitter, surface_of(leader, _GLANCE), given, scales):
        climb(leader, start)

    best, tied = _nearest_of_the_best(optima, given)
    notes = _about_twins(surface_of(best.channel), best, tied)

    fitted = Fitted(_name(model), best.channel, best.channel)
    surface = Surface(best.channel, fitter.data.parts.train)
    state = _climb(fitter, "likelihood", surface, fitter.data, with_readout(surface, scales), _EXACT).state
    fitted.curves.searches["likelihood"] = [[row[:2] for row in optimum.curve] for optimum in optima]
    fitted.curves.stages.append(("likelihood", "likelihood", state["curve"]))
    fitted.converged_by["likelihood"] = state["converged"]
    fitter.tune(fitted, patience=1)
    fitter.offer(fitted, settled=True)
    return fitted, notes


def notes_on(own: Channel, nearby: list[int]) -> list[str]:
    """`nearby` are the delays at which inputs and outputs correlate."""
    notes = [
        f"The bound and the saved model are those of {_name(own)}, fitted to the training part alone. The "
        "other models are free ones of the same size, for comparison."
    ]
    if nearby and min(abs(delay - own.delay) for delay in nearby) > 1:
        notes.append(
            f"Inputs and outputs correlate at a delay of {nearby[0]}. If that is a latency which the model "
            f"lacks, pass delay={nearby[0]}."
        )
    return notes


def parameters_of(prepared: Prepared, fitter: Fitter, chosen: Fitted, tried: list[Fitted]) -> Parametric:
    """The parameters from the whole record, and the test part's verdict on the likeliest free model."""
    own, validation = chosen.likelihood, fitter.data.validation_of("likelihood")
    others = [fitted.likelihood for fitted in tried if fitted is not chosen]
    free = max(others, key=lambda channel: validation.mean(validation.score(channel)).value)
    whole, test = align(prepared.whole, own.delay), prepared.split.parts(prepared.whole, own.delay).test
    scores = [terms(channel.distribution(), test, "likelihood") for channel in (free, own)]
    gain = estimate(minus(*scores), test)
    everything = prepared.fitter_on(fitter.runner, Parts(whole, whole.head(_GLANCE), test), own.delay)
    everything.data.floor = _FLOOR / whole.uses
    surface = Surface(everything.attached(own.copy()), whole)
    scales = np.abs(steps_of(surface, surface.point()))
    state = _climb(everything, ALL_DATA, surface, everything.data, scales, _EXACT).state
    surface.channel.cpu()
    point = surface.point()
    values, errors = dict(zip(surface.names, point.tolist(), strict=False)), errors_at(surface, point, scales)
    if not state["converged"]:
        errors = errors._replace(is_rough=~errors.is_unfixed)
    return Parametric.of(_name(own), values, errors, whole.uses, gain)
