"""The outputs as a sum of terms, each a product of the signs of some bits of the inputs.

The linear response comes from conditional means, as far as it reaches without a gap. What it leaves is
expanded over a *core* of a few symbols by the Walsh-Hadamard transform. No two products in a core are the
same sequence.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from qsclearn.records import features
from qsclearn.records.inputs.generators import Generator
from qsclearn.records.symbols import Symbols

NEGLIGIBLE = 0.001  # of the noise's power, which is worth under 0.001 bit
LONGEST_RESPONSE = 48  # lags to either side

_USES, _NUMBERS = 100_000, 400_000  # enough to see any term that is not negligible; fewer with many columns
_CORE_SYMBOLS, _CORE_BITS = 12, 16
_PASSES = 3  # over the response, since the symbols at different lags are not quite uncorrelated
_FALSE_TAP, _FALSE_PRODUCT = 1e-4, 1e-3  # the chances for each lag, and for a whole core
_FEW_FACTORS = 3  # symbols. Any bend shows in such products, and an echo seldom passes for one
# A product is likelier than an echo if it is this near to the linear response, and this narrow. In lags.
_BESIDE, _NARROW = 2, 5
_LEAST_NOISE = 0.03  # of the outputs' power, over the number of symbols. With less, decisions are sure
_LEVEL = 0.1  # of a tap's largest singular value: a pattern of the symbols with more is one of its levels
_UNLIKE = 0.01  # of an echo's power, that may lie outside those levels. The ghost of a product has more
_MOST_TERMS = 256


@dataclass(frozen=True)
class Terms:
    """A link's terms, the strongest first.

    Attributes:
        response: the lags of the linear response.
        lags: all at which a term may have a factor.
        factors: [term, lag, bit], whether that bit of x[t - lag] is a factor.
        powers: [term], over the noise's.
        explained: the bits per use by which the terms shorten a Gaussian code of the outputs.
    """

    generator: Generator
    response: range
    lags: range
    factors: np.ndarray
    powers: np.ndarray
    explained: float

    @cached_property
    def degrees(self) -> np.ndarray:
        """How many symbols each term multiplies."""
        return self.factors.any(2).sum(1)

    @cached_property
    def newest(self) -> np.ndarray:
        """The least lag of each term's factors."""
        return self.lags[0] + self.factors.any(2).argmax(1)

    @cached_property
    def oldest(self) -> np.ndarray:
        """The greatest."""
        return self.lags[-1] - self.factors[:, ::-1].any(2).argmax(1)

    @property
    def extent(self) -> range:
        """The lags of the terms that are not negligible."""
        kept = self.powers > NEGLIGIBLE
        if not kept.any():
            return self.response
        return range(int(self.newest[kept].min()), int(self.oldest[kept].max()) + 1)

    @property
    def _simple_products(self) -> np.ndarray:
        return (self.degrees > 1) & (self.degrees <= _FEW_FACTORS)

    @property
    def has_products(self) -> bool:
        """Whether the link may be nonlinear. A product far from the response may as well be an echo."""
        return bool(self.powers[self._simple_products].sum() > NEGLIGIBLE)

    @property
    def is_nonlinear(self) -> bool:
        """Whether it has products of symbols in or beside its linear response."""
        linear = [*self.response, *self.newest[(self.degrees == 1) & (self.powers > NEGLIGIBLE)]]
        beside = (self.oldest >= min(linear) - _BESIDE) & (self.newest <= max(linear) + _BESIDE)
        narrow = self.oldest - self.newest <= _NARROW
        return bool(self.powers[self._simple_products & beside & narrow].sum() > NEGLIGIBLE)


def _hadamard(table: np.ndarray) -> np.ndarray:
    """Row k is the sum of the rows j of `table`, negated where j and k share an odd number of bits."""
    columns = table.shape[1]
    for bit in range(len(table).bit_length() - 1):
        low, high = table.reshape(-1, 2, columns << bit).swapaxes(0, 1)
        table = np.stack([low + high, low - high], 1).reshape(-1, columns)
    return table


def head_of(symbols: Symbols) -> Symbols:
    """The uses in which terms are sought."""
    columns = 1 if symbols.samples is None else symbols.samples.shape[1]
    return symbols.between(0, min(_USES, _NUMBERS // columns))


def _signals(symbols: Symbols, phase: np.ndarray | None) -> np.ndarray:
    """The outputs as white signals [signal, use], which are 0 where they are missing."""
    present = symbols.y < symbols.outputs
    if symbols.samples is None:
        signals = np.vstack([symbols.y, features.indicators(symbols.y, symbols.outputs)]).astype(float)
        return features.whitened(features.centred(signals, present))
    signals = features.clipped(symbols.samples.T, present)
    if phase is not None:
        steady = (signals[::2] + 1j * signals[1::2]) * np.exp(-1j * phase[: len(symbols)])
        signals = features.centred(np.vstack([steady.real, steady.imag]), present)
    return features.whitened(signals)


class Expansion:
    """A record of a PRBS, whose terms can be sought about any lag.

    Args:
        symbols: with at least one output that is not missing.
        phase: [use], the carrier's, if it moves.
    """

    def __init__(self, symbols: Symbols, generator: Generator, phase: np.ndarray | None = None) -> None:
        self.symbols = head_of(symbols)
        self._generator, self._width = generator, generator.bits.shape[1]
        self._signals = np.ascontiguousarray(_signals(self.symbols, phase))
        self._present = self.symbols.y < symbols.outputs
        self._positions = self.symbols.positions()
        self._remaining = np.repeat(self.symbols.lengths, self.symbols.lengths) - self._positions
        # The symbol after the last stands for an input beyond the sequence.
        self._codes = np.append(generator.bits @ 2 ** np.arange(self._width), 0)
        self._used = np.append(generator.used, False)
        self._floor = _LEAST_NOISE / 2**self._width * np.eye(len(self._signals))
        self._least_tap = self._chance(_FALSE_TAP / 2**self._width, int(self._present.sum()))
        # The longest step within a response. A short span puts the ghosts close behind it.
        self._gap = 2 if generator.span < _CORE_SYMBOLS else 3

    def _inputs(self, lag: int) -> np.ndarray:
        known = self._present & (self._positions >= lag) & (self._remaining > -lag)
        return np.where(known, np.roll(self.symbols.x, lag).astype(np.intp), self.symbols.inputs)

    def _noise(self, residuals: np.ndarray) -> np.ndarray:
        return residuals @ residuals.T / max(residuals.shape[1], 1) + self._floor

    def _powers(self, coefficients: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        return (coefficients @ np.linalg.inv(self._noise(residuals)) * coefficients).sum(1)

    def _chance(self, false_alarm: float, uses: int) -> float:
        """The power that a term exceeds only so often, if it is not there."""
        from scipy.special import chdtri

        return float(chdtri(max(len(self._signals), 1), false_alarm)) / max(uses, 1)

    def _of_one_symbol(self, means: np.ndarray) -> np.ndarray:
        """The coefficients [product, signal] of one symbol's bits, from the mean signals after each."""
        by_code = np.zeros((2**self._width, means.shape[1]))
        by_code[self._codes[self._used]] = means[self._used]
        return _hadamard(by_code)[1:] / len(by_code)

    def _means(self, sent: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """[x, signal], and 0 for an input beyond the sequence."""
        count = self.symbols.inputs + 1
        means = features.sums_by(sent, signals.T, count) / np.bincount(sent, minlength=count).clip(1)[:, None]
        means[-1] = 0
        return means

    def strength(self, lag: int) -> float:
        """The share of the outputs' power that the input at this lag explains alone; 0 if chance does."""
        powers = (self._of_one_symbol(self._means(self._inputs(lag), self._signals)) ** 2).sum(1)
        return float(powers.sum()) if powers.max() > self._least_tap else 0.0

    def _summit(self, lag: int) -> int:
        """The strongest lag of the response that passes this one."""
        strength = cache(self.strength)
        while True:
            best = max(range(lag - self._gap, lag + self._gap + 1), key=strength)
            if strength(best) <= strength(lag):
                return lag
            lag = best

    def _response(self, centre: int) -> tuple[range, dict[int, np.ndarray], np.ndarray]:
        """The lags of the linear response, the coefficients at each, and the residuals.

        It grows outward, and faster towards later lags, since a pulse's tail is longer than its rise. What
        two lags have in common goes to the one that is reached first.
        """
        residuals, means = self._signals.copy(), dict[int, np.ndarray]()
        outward = sorted(
            range(-LONGEST_RESPONSE, LONGEST_RESPONSE + 1), key=lambda step: max(step, -2 * step)
        )
        for _ in range(_PASSES):
            first = last = centre
            for lag in (centre + step for step in outward):
                if not first - self._gap <= lag <= last + self._gap:
                    continue
                sent = self._inputs(lag)
                change = self._means(sent, residuals)
                residuals -= change.T.take(sent, 1)
                means[lag] = means.get(lag, 0) + change
                if self._powers(self._of_one_symbol(means[lag]), residuals).max() > self._least_tap:
                    first, last = min(first, lag), max(last, lag)
        coefficients = {lag: self._of_one_symbol(means[lag]) for lag in range(first, last + 1)}
        return range(first, last + 1), coefficients, residuals

    def _echoes(
        self, centre: int, tap: np.ndarray, response: range, residuals: np.ndarray
    ) -> dict[int, np.ndarray]:
        """The coefficients of the distant lags that repeat the levels of this `tap`, which leave `residuals`.

        With several bits a symbol, a ghost has other levels. With one, nothing tells it from an echo.
        """
        if self._width == 1 or not self.strength(centre):
            return {}
        patterns, sizes, _ = np.linalg.svd(tap, full_matrices=False)
        levels, found = patterns[:, sizes > _LEVEL * sizes[0]][:, : self._width // 2], {}
        for lag in range(centre - LONGEST_RESPONSE, centre + LONGEST_RESPONSE + 1):
            sent = self._inputs(lag)
            means = self._means(sent, residuals)
            echo = self._of_one_symbol(means)
            alike = ((levels.T @ echo) ** 2).sum() > (1 - _UNLIKE) * (echo**2).sum()
            if alike and lag not in response and self._powers(echo, residuals).max() > self._least_tap:
                residuals -= means.T.take(sent, 1)
                found[lag] = echo
        return found

    def _core(self, response: range, energies: np.ndarray) -> range:
        """The lags that hold the most of the response. Of any that are left over, most follow it."""
        limits = _CORE_BITS // self._width, self._generator.span - 1, int(self.symbols.lengths.max()) // 2
        size = max(min(_CORE_SYMBOLS, *limits), 2 if 2 * self._width <= _CORE_BITS else 1)
        if len(response) < size:
            start = response[0] - math.ceil((size - len(response) - 1) / 4)
        else:
            start = response[0] + int(np.convolve(energies, np.ones(size), "valid").argmax())
        return range(start, start + size)

    def _products(self, core: range, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The significant products in the core as [term, lag, bit], their coefficients, and the residuals."""
        sent = np.stack([self._inputs(lag) for lag in core])
        whole, bits = self._used[sent].all(0), self._width * len(core)
        patterns = (2 ** (self._width * np.arange(len(core))) @ self._codes[sent])[whole]
        residuals, uses = residuals[:, whole], max(len(patterns), 1)
        chance = self._chance(_FALSE_PRODUCT / 2**bits, uses)
        coefficients, kept = np.zeros((2**bits, len(residuals))), np.zeros(2**bits, bool)
        for _ in range(2):  # the strong ones hide the weak
            change = _hadamard(features.sums_by(patterns, residuals.T, 2**bits)) / uses
            kept |= self._powers(change, residuals) > chance
            change[~kept] = 0
            residuals = residuals - _hadamard(change)[patterns].T
            coefficients += change
        found = np.flatnonzero(kept[1:]) + 1
        return _digits(found, bits).reshape(-1, len(core), self._width), coefficients[found], residuals

    def about(self, centre: int) -> Terms:
        """The terms, if the link lies at this lag."""
        if not len(self._signals):
            none = range(centre, centre + 1)
            return Terms(self._generator, none, none, np.zeros((0, 1, self._width), bool), np.zeros(0), 0.0)
        centre = self._summit(centre)
        response, linear, residuals = self._response(centre)
        linear |= self._echoes(centre, linear[centre], response, residuals)
        core = self._core(response, np.array([(linear[lag] ** 2).sum() for lag in response]))
        products, coefficients, rest = self._products(core, residuals)
        if not rest.size:
            rest = residuals
        lags = range(min(*linear, core[0]), max(*linear, core[-1]) + 1)
        singles = _digits(np.arange(1, 2**self._width), self._width)[:, None]
        placed = [_placed(singles, lag, lags) for lag in linear] + [_placed(products, core[0], lags)]
        powers = self._powers(np.vstack([*linear.values(), coefficients]), rest)
        strongest = np.argsort(-powers)[:_MOST_TERMS]
        strongest = strongest[powers[strongest] > self._chance(_FALSE_TAP, rest.shape[1])]
        before, after = (self._noise(each) for each in (self._signals[:, self._present], rest))
        explained = (np.linalg.slogdet(before)[1] - np.linalg.slogdet(after)[1]) / (2 * math.log(2))
        factors = np.concatenate(placed)[strongest]
        return Terms(self._generator, response, lags, factors, powers[strongest], float(explained))


def _digits(numbers: np.ndarray, count: int) -> np.ndarray:
    return (numbers[:, None] >> np.arange(count) & 1).astype(bool)


def _placed(factors: np.ndarray, first: int, lags: range) -> np.ndarray:
    """Factors [term, lag, bit] that begin at the lag `first`, over all the `lags`."""
    before = first - lags[0]
    return np.pad(factors, ((0, 0), (before, len(lags) - before - factors.shape[1]), (0, 0)))
