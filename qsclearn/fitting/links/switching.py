"""Finding hidden states of the noise and the gain by expectation-maximisation, with the known inputs.

The sequences are joined end to end here, and counted once each. This is only a start: training has neither.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.densities import log_tail
from qsclearn.channels.trellis import diagnostics
from qsclearn.channels.trellis.distribution import TrellisDistribution
from qsclearn.channels.trellis.values import Values
from qsclearn.engine.layer.register_kernel import Passes
from qsclearn.engine.trellis import Hidden
from qsclearn.records.symbols import Symbols

_MOST_STATES = 4  # they fill one of the kernel's vectors, so they cost about as much as two
_FEW_ROUNDS, _MOST_ROUNDS = 4, 40
_SETTLED = 0.01  # of what a state must gain: a round that gains less is the last
_CHANCE = 15.0  # nats in the whole part that a needless state may gain
_SPLIT_STAY = 0.95  # the chance that each half of a split state is followed by itself, not by the other
_SPLIT_VARIANCE = 2.5  # by which the variance of one half rises, and that of the other falls
_LEAST_VARIANCE = 1e-4  # of a state, over that with no states. Clipped samples have none at all
_HEAVIEST_FLOOR = 0.003  # a heavier one passes for bursts, which no state can then take from it
_PRIOR = 0.5  # that is added to the count of each move, and of the floor's uses
_TINY = 1e-300


class States(NamedTuple):
    """In state k, `z + shift` is `gains[k] (mean + origin)` with `variances[k]` times the model's noise."""

    gains: np.ndarray
    variances: np.ndarray
    moves: np.ndarray
    floor: float
    origin: np.ndarray
    shift: np.ndarray

    @property
    def swap_signs(self) -> bool:
        """Whether two of the gains point in opposite directions, more or less."""
        products = np.outer(self.gains, self.gains.conj()).real
        return bool(products.min() < -products.max() / 2)


class Posterior(NamedTuple):
    """`chances` [use, state] leave out the floor's share. `moves` are expected counts, and `nats` in all."""

    chances: np.ndarray
    moves: np.ndarray
    nats: float


class Residuals:
    """The samples `z` beside the `means` and `deviations` of a model with no states, all as [use, column].

    The deviations are about 1, and z is NaN where it says nothing. `spread` [column] is the floor's scale.
    If the states only `scale` the means, their gains are real. Else two columns are one complex column.
    """

    def __init__(
        self,
        symbols: Symbols,
        z: np.ndarray,
        means: np.ndarray,
        deviations: np.ndarray,
        spread: Tensor,
        *,
        scale: bool,
    ) -> None:
        self.symbols, self.rank, self._scale = symbols, means.shape[1], scale
        self.present = np.isfinite(z).all(1)
        z = np.where(self.present[:, None], z, means)
        self.standard = (z - means) / deviations
        self._variances = (deviations**2).mean(1)
        self._log_tails = log_tail(torch.from_numpy(z), spread).numpy()
        kind = complex if self.rank == 2 and not scale else float
        self.z, self.means = (np.ascontiguousarray(part).view(kind) for part in (z, means))
        self.power = max(float(_squares(self.means - self.means.mean(0)).mean()), 1.0)

    @classmethod
    def of(cls, model: TrellisDistribution, symbols: Symbols) -> Self:
        """Of a trellis. A carrier's phase already takes every turn."""
        means, deviations = diagnostics.expected(model, symbols)
        values, rank = model.values, means.shape[1]
        z = diagnostics.observed(model, symbols)[:, :rank]
        return cls(symbols, z, means, deviations, values.spread[:rank].detach(), scale=values.phases > 1)

    def _errors(self, states: States) -> np.ndarray:
        """Their squared sizes [state, use], in the model's variance."""
        z, means = self.z + states.shift, self.means + states.origin
        return np.array([_squares(z - gain * means) for gain in states.gains]) / self._variances

    def expectation(self, states: States) -> Posterior:
        count, variances = len(states.gains), states.variances[:, None]
        heights = math.log1p(-states.floor) - self.rank / 2 * np.log(2 * np.pi * variances)
        logs = heights - self._errors(states) / (2 * variances)
        tails = math.log(states.floor) + self._log_tails + self.rank / 2 * np.log(self._variances)
        peaks = np.maximum(logs.max(0), tails)
        gaussians = np.exp(logs - peaks) * self.present
        weights = gaussians + np.where(self.present, np.exp(tails - peaks), 1)
        passes = Passes(weights.T.copy()[None, :, None], np.full((1, 1, count), 1 / count), states.moves)
        in_weights, _, in_moves = passes.gradients(np.ones(1))
        nats = float(passes.values[0] + peaks @ self.present)
        return Posterior(in_weights[0, :, 0] * gaussians.T, in_moves * states.moves, nats)

    def maximisation(self, posterior: Posterior) -> States:
        weights, uses = posterior.chances.T / self._variances, posterior.chances.sum(0)
        origin = shift = np.zeros_like(self.z[0])
        if not self._scale:
            origin, shift = self._fixed_point(weights)
        z, means = self.z + shift, self.means + origin
        # One more use in each state, with the model's own gain and noise, keeps an empty state finite.
        gains = (weights @ _products(z, means) + self.power) / (weights @ _squares(means) + self.power)
        moves = posterior.moves + _PRIOR
        outliers = max(self.present.sum() - uses.sum(), 0)
        floor = min((outliers + _PRIOR) / (self.present.sum() + 1), _HEAVIEST_FLOOR)
        states = States(gains, np.ones(len(gains)), moves / moves.sum(1, keepdims=True), floor, origin, shift)
        variances = ((posterior.chances.T * self._errors(states)).sum(1) + 1) / (self.rank * uses + 1)
        return states._replace(variances=variances.clip(_LEAST_VARIANCE))

    def _fixed_point(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The origin and the shift. The gain acts about the point where the states' lines meet.

        That is not the centre of the samples if the signal has a constant part, as an intensity has.
        """
        totals = weights.sum(1) + _TINY
        z, means = (weights @ part / totals[:, None] for part in (self.z, self.means))
        powers = weights @ _squares(self.means) - totals * _squares(means)
        products = weights @ _products(self.z, self.means) - totals * _products(z, means)
        slopes = (products + self.power) / (powers + self.power)
        intercepts = z - slopes[:, None] * means
        noises = weights @ _squares(self.z) - totals * _squares(z) - np.abs(slopes) ** 2 * powers
        precisions = totals**2 / np.maximum(noises, _LEAST_VARIANCE * totals + _TINY) + _TINY
        slope, intercept = (np.average(part, 0, precisions) for part in (slopes, intercepts))
        spread = precisions @ np.abs(slopes - slope) ** 2
        origin = np.zeros_like(intercept)
        if spread * self.power > 2 * _CHANCE:  # else the lines are parallel, as far as the data show
            origin = (precisions * (slopes - slope).conj()) @ (intercepts - intercept) / spread
        return origin, slope * origin - intercept

    def tied(self, states: States, posterior: Posterior, first: int) -> States:
        """With the `first` state's gain for those whose own differs from it only by chance."""
        powers = posterior.chances.T @ (_squares(self.means + states.origin) / self._variances)
        errors = states.variances / (powers + _TINY)
        differs = np.abs(states.gains - states.gains[first]) ** 2 > _CHANCE * (errors + errors[first])
        return states._replace(gains=np.where(differs, states.gains, states.gains[first]))

    def improved(self, posterior: Posterior, rounds: int, nats: float = 0.0) -> Posterior:
        """After so many `rounds`, or after one that gains less than these `nats`."""
        for _ in range(rounds):
            before, posterior = posterior.nats, self.expectation(self.maximisation(posterior))
            if abs(posterior.nats - before) < nats:
                break
        return posterior

    def trust(self, states: States, posterior: Posterior) -> np.ndarray:
        """Each state's weight in least squares, at most 1: the precision of its noise.

        One filter can't suit several gains, so only the states with the most telling one count.
        """
        best = (posterior.chances.sum(0) * np.abs(states.gains) ** 2 / states.variances).argmax()
        mismatches = np.abs(states.gains - states.gains[best]) ** 2 * self.power
        precisions = np.exp(-mismatches / (self.rank * states.variances)) / states.variances
        return precisions / precisions.max()


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("uc,uc->u", first, second.conj())


def _squares(values: np.ndarray) -> np.ndarray:
    return _products(values, values).real


def _splits(states: States, seen: Residuals) -> Iterator[States]:
    """Each state in two, which differ in their noise, in the size of their gain, or in its angle."""
    count = len(states.gains)
    for state in range(count):
        parents, halves = np.append(np.arange(count), state), [state, count]
        moves = states.moves[np.ix_(parents, parents)]
        moves[:, halves] /= 2
        moves[np.ix_(halves, halves)] *= 2 * np.where(np.eye(2), _SPLIT_STAY, 1 - _SPLIT_STAY)
        signs = np.zeros(count + 1)
        signs[halves] = -1, 1
        split = states._replace(gains=states.gains[parents], variances=states.variances[parents], moves=moves)
        yield split._replace(variances=split.variances * _SPLIT_VARIANCE**signs)
        step = math.sqrt(states.variances[state] / seen.power) / 2
        for direction in (1, 1j) if np.iscomplexobj(seen.z) else (1,):
            yield split._replace(gains=split.gains + direction * step * signs)


def _from_floor(states: States, seen: Residuals) -> States:
    """With a new state for the floor's uses, among which rare bursts hide from a split."""
    count = len(states.gains)
    moves = np.full((count + 1, count + 1), 0.5 / count)
    moves[:-1, :-1], moves[:-1, -1], moves[-1, -1] = states.moves * (1 - states.floor), states.floor, 0.5
    gains, variances = np.append(states.gains, 1), np.append(states.variances, seen.power)
    return states._replace(gains=gains, variances=variances, moves=moves, floor=1 / (len(seen.z) + 1))


def find_states(seen: Residuals, bits: float, *, may_swap: bool) -> Posterior | None:
    """States are split for as long as that gains so many `bits` per use. None if one state will do.

    Unless they `may_swap` the signs, it is also None where they do.
    """
    zero = np.zeros_like(seen.z[0])
    one = States(np.ones(1, seen.z.dtype), np.ones(1), np.ones((1, 1)), 1 / (len(seen.z) + 1), zero, zero)
    worthwhile = bits * math.log(2) * len(seen.z)
    improved = partial(seen.improved, nats=_SETTLED * worthwhile)
    best = improved(seen.expectation(one), _MOST_ROUNDS)
    for _ in range(1, _MOST_STATES):
        states = seen.maximisation(best)
        starts = map(seen.expectation, [*_splits(states, seen), _from_floor(states, seen)])
        found = max((improved(start, _FEW_ROUNDS) for start in starts), key=lambda each: each.nats)
        if found.nats < best.nats + _CHANCE:
            break
        found = improved(found, _MOST_ROUNDS)
        if found.nats < best.nats + _CHANCE + worthwhile:
            break
        if not may_swap and seen.maximisation(found).swap_signs:
            return None
        best = found
    return best if len(best.moves) > 1 else None


def with_states(model: TrellisDistribution, symbols: Symbols, guess: Posterior) -> Values:
    """The model's values, with the states that another model found in these uses; the commonest first."""
    seen, values = Residuals.of(model, symbols), model.values
    posterior = seen.improved(guess, _FEW_ROUNDS)
    uses = posterior.moves.sum(1)
    start = _PRIOR + (posterior.chances[symbols.positions() == 0].sum(0) if symbols.is_shots else uses)
    order = np.argsort(-uses, kind="stable")
    states = seen.tied(seen.maximisation(posterior), posterior, order[0])
    gains, moves = states.gains[order, None].view(float), states.moves[np.ix_(order, order)]
    hidden = gains, np.log(states.variances[order]) / 2, start[order] / start.sum(), moves
    shift = np.pad(states.shift.view(float), (0, len(values.bias) - seen.rank))
    return values._replace(
        bias=values.bias + torch.from_numpy(shift),
        means=values.means + torch.from_numpy(states.origin.view(float)),
        floor=values.floor.new_tensor(states.floor),
        states=Hidden(*map(torch.from_numpy, hidden)),
    )
