"""Statistics of the test part, beside what a model predicts for them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from qsclearn.channels.base import Channel, source_of
from qsclearn.rates.terms import terms
from qsclearn.records.coding import Samples
from qsclearn.records.symbols import Symbols
from qsclearn.report.canvas import NothingToShow, is_analogue, shared

BURST_BINS = np.concatenate([np.arange(1, 10), [13], 2 ** np.arange(4, 32) + 1])  # where each begins
REPLICAS = 39  # one more draw falls outside the range of 39 with probability 2 / 40
_STUDENT = 2.024  # the 95% factor for the spread of so many
_SIMULATED, _PREDICTED, _SCORED = 50_000, 200_000, 1_000_000  # the most uses that each kind of plot reads
_FEWEST = 5  # events, below which a comparison says nothing
_STRETCHES, _SHORTEST = 30, 20
_SCORING_TIME = 3e8  # nanoseconds for the stretches of an analogue record
_LONG_STRETCH = 1000  # uses: where a large trellis can't score 30 of these in that time, there are fewer
_SETTLING = 100  # uses read on each side of a sampled stretch, for the filter to fill and the phase to lock
_SEED = (0, 7)  # a stream of its own: a plain seed could be the one that drew a simulated record's inputs


class Comparison(NamedTuple):
    """A statistic at each of the points `at`, the model's mean and 95% range for it, and the uses read.

    `spread` is its standard deviation over the simulations, if it comes from any.
    """

    at: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    low: np.ndarray
    high: np.ndarray
    uses: int
    spread: np.ndarray | None = None

    def band(self, trained: int) -> tuple[np.ndarray, np.ndarray]:
        """The 95% interval of `expected`, for a model that was fitted to so many uses.

        If the model is right, it is at least as precise as the statistic itself would be on those uses. The
        mean of the simulations has an error too.
        """
        assert self.spread is not None
        half = _STUDENT * self.spread * np.sqrt(self.uses / trained + 1 / REPLICAS)
        return self.expected - half, self.expected + half


class Events(NamedTuple):
    """Row 0 of `happened` is the record; the rest are simulated.

    `table[x, y]` marks the pairs that count. It is None for analogue outputs. `present` says, in the shape
    of `happened`, which uses have an output.
    """

    table: np.ndarray | None
    happened: np.ndarray
    present: np.ndarray
    symbols: Symbols


def affordable(channel: Channel, uses: int) -> int:
    """Fewer uses where each costs more: a step of the memory, and a probability for every output."""
    cost = channel.dimension**2 + 10 * channel.outputs
    return max(int(uses * min(1, 600 / cost)), 2000)


def _columns(channel: Channel) -> int:
    form = channel.metadata.coding.outputs
    return form.columns if isinstance(form, Samples) else 1


def _analogue_cost(channel: Channel) -> int:
    """About the nanoseconds that one use takes to score: each branch, or each outcome, has a density."""
    if (blobs := channel.blobs()) is None:
        return 5 * channel.dimension * channel.inputs + 50 * _columns(channel)
    return len(blobs[0]) * (channel.dimension**2 + 20 * _columns(channel))


def affordable_simulation(channel: Channel, uses: int) -> int:
    """Fewer than `uses` where analogue outputs are costly: with many columns, phases or hidden states."""
    is_link = channel.matrices() is None  # given the inputs, only its hidden chain is unknown
    hidden = channel.dimension // channel.size if is_link else channel.dimension**2 // 16
    return int(np.clip(uses * 40 // (10 * _columns(channel) + hidden), uses // 10, uses))


def subsample(symbols: Symbols, limit: int) -> Symbols:
    """At most `limit` uses, without weights: the start of a long record, or shots drawn at random."""
    if symbols.is_shots:
        counts = np.ones(len(symbols.lengths)) if symbols.weights is None else symbols.weights
        ends = np.cumsum(counts.astype(np.int64))
        wanted = int(np.clip(int(ends[-1]) * limit // symbols.uses, 1, ends[-1]))
        drawn = np.random.default_rng(_SEED).choice(ends[-1], wanted, replace=False)
        rows = np.searchsorted(ends, drawn, side="right")
        symbols = symbols.gather(symbols.offsets[rows], symbols.lengths[rows].clip(max=limit), None)
    return symbols.between(0, limit)


def _require_outputs(symbols: Symbols) -> None:
    if symbols.samples is not None:
        raise NothingToShow("Analogue outputs have no probabilities to count: see the residuals.")
    if symbols.outputs == 1:
        raise NothingToShow("The output never changes, so there is nothing to predict.")
    if (symbols.y == symbols.outputs).all():
        raise NothingToShow("Every output of the test part is missing.")


def output_classes(channel: Channel) -> np.ndarray:
    """The class of each output. Neighbours share one where predicting them all would fill the memory."""
    entries = channel.inputs * channel.outputs * channel.dimension**2
    count = min(channel.outputs, int(np.clip(2**23 // entries, 2, 16)))
    return np.arange(channel.outputs) * count // channel.outputs


@torch.no_grad()
def calibration(channel: Channel, test: Symbols) -> Comparison:
    """How often outputs came, among those that were given about the same probability.

    Each use's likeliest output is left out: the others imply it, and it would hide the rare ones.
    """
    from scipy.stats import binom

    limit = affordable(channel, _PREDICTED)
    symbols = test if len(test) <= limit else subsample(test, limit)
    _require_outputs(symbols)
    classes, present = output_classes(channel), symbols.y < symbols.outputs
    predicted = channel.predictions(symbols, classes)[present]
    weights = symbols.use_weights()[present]
    others = np.arange(predicted.shape[1]) != predicted.argmax(1)[:, None]
    use, output = np.nonzero(others)
    chance, weight, came = predicted[others], weights[use], classes[symbols.y[present]][use] == output
    if max(mean := (weight * chance).sum(), seen := weight[came].sum()) < _FEWEST:
        raise NothingToShow(
            f"Too few surprises to compare: the model expects {mean:.1f} outputs other than its likeliest, "
            f"and {seen:.0f} came."
        )
    bins = _bins(chance, weight)
    offered, expected, observed = (np.bincount(bins, weight * part) for part in (1, chance, came))
    # One use has one output, so its chances within a bin add up to one yes-or-no trial.
    trials = np.bincount(use * len(offered) + bins, chance, len(weights) * len(offered))
    squares = np.einsum("u,ub->b", weights, trials.reshape(len(weights), -1) ** 2)
    # The binomial law that has the count's mean and variance.
    draws = np.ceil(expected / np.maximum(squares / expected, 1e-9) - 1e-6).clip(1)
    low, high = binom.ppf([[0.025], [0.975]], draws, expected / draws)
    return Comparison(expected / offered, observed, expected, low, high, symbols.uses)


def _bins(chance: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Up to 12 bins of equal width in log(chance), merged until each expects enough events."""
    logs = np.log(chance.clip(1 / weight.sum()))  # the record can't tell smaller chances apart
    fine = ((logs - logs.min()) * 12 / (max(np.ptp(logs), 1) + 1e-9)).astype(int)
    merged, index, filled = [], 0, 0.0
    for expected in np.bincount(fine, weight * chance):
        merged.append(index)
        filled += expected
        if filled >= _FEWEST:
            index, filled = index + 1, 0.0
    return np.minimum(merged, max(index - 1, 0))[fine]


def has_levels(channel: Channel) -> bool:
    """Whether the outputs are ordered levels. Quantile cuts make them equally common, so none is unusual."""
    outputs = channel.metadata.coding.alphabets()[1]
    return len(outputs) > 2 and outputs.cuts is not None and not outputs.has_loss


def _event_table(counts: np.ndarray, levels: bool) -> np.ndarray:
    """For each input: the upper half of the levels, or else the outputs outside the likelier half."""
    half = counts.sum(1, keepdims=True) / 2
    if levels:
        return counts.cumsum(1) - counts / 2 > half
    order = np.argsort(-counts, 1, kind="stable")
    ranked = np.take_along_axis(counts, order, 1)
    return np.take_along_axis(ranked.cumsum(1) - ranked >= half, np.argsort(order, 1), 1)


def require_neighbours(symbols: Symbols) -> None:
    if symbols.lengths.max() == 1:
        raise NothingToShow("Every sequence is one use long, so no use follows another.")


def replicas(channel: Channel, symbols: Symbols) -> Symbols:
    """Simulations of the model on the same inputs, end to end."""
    x, lengths = np.tile(symbols.x, REPLICAS), np.tile(symbols.lengths, REPLICAS)
    return channel.distribution().sample(x, lengths, np.random.default_rng(_SEED))


@shared
@torch.no_grad()
def events(channel: Channel, test: Symbols) -> Events:
    """Simulate the model on the record's own inputs, with the record's own outputs missing."""
    symbols = subsample(test, affordable(channel, _SIMULATED))
    _require_outputs(symbols)
    require_neighbours(symbols)
    drawn = replicas(channel, symbols).y
    outputs, width = np.vstack([symbols.y, drawn.reshape(REPLICAS, -1)], dtype=np.intp), symbols.outputs + 1
    outputs[:, symbols.y == symbols.outputs] = symbols.outputs
    codes = symbols.x.astype(np.intp) * width + outputs
    # Counted over all the rows alike, so that the choice of events does not single out the record.
    counts = np.bincount(codes.ravel(), minlength=symbols.inputs * width).reshape(-1, width)
    table = _event_table(counts[:, :-1], has_levels(channel))
    happened = np.pad(table, ((0, 0), (0, 1))).ravel()[codes]
    if (seen := happened[0].sum()) < _FEWEST:
        raise NothingToShow(
            f"Too few unusual outputs to compare: {seen} in {len(symbols):,} uses, where the model expects "
            f"{happened[1:].sum() / REPLICAS:,.1f}."
        )
    return Events(table, happened, outputs < symbols.outputs, symbols)


def compare(at: np.ndarray, rows: np.ndarray, symbols: Symbols) -> Comparison:
    """From a statistic [row, point] of the record, in row 0, and of its replicas."""
    drawn = rows[1:]
    return Comparison(
        at, rows[0], drawn.mean(0), drawn.min(0), drawn.max(0), len(symbols), drawn.std(0, ddof=1)
    )


def _pairs(symbols: Symbols, present: np.ndarray) -> dict[int, np.ndarray]:
    """For lags of up to 300: whether uses t and t + lag of one sequence are both `present` [row, use]."""
    positions = symbols.positions()
    longest = min(symbols.lengths.max() - 1, max(len(symbols) // 20, 1), 300)
    lags = np.unique(np.geomspace(1, longest, 24).round().astype(int)).tolist()
    paired = {lag: (positions[lag:] >= lag) & present[:, lag:] & present[:, :-lag] for lag in lags}
    paired = {lag: mask for lag, mask in paired.items() if mask.any(1).all()}
    if not paired:
        raise NothingToShow("Too many outputs are missing to pair any.")
    return paired


def correlations(values: np.ndarray, present: np.ndarray, symbols: Symbols) -> Comparison:
    """Of `values` [row, use, column] a lag apart in one sequence, where both are `present` [row, use]."""
    paired, counts = _pairs(symbols, present), present.sum(1)
    values = np.where(present[..., None], values, 0.0)
    centred = (values - values.sum(1, keepdims=True) / counts[:, None, None]) * present[..., None]
    variances = np.einsum("ruc,ruc->r", centred, centred) / counts
    covariances = [
        np.einsum("ruc,ruc,ru->r", centred[:, lag:], centred[:, :-lag], mask) / mask.sum(1)
        for lag, mask in paired.items()
    ]
    rows = np.transpose(covariances) / np.where(variances > 0, variances, 1)[:, None]
    return compare(np.array(list(paired)), rows, symbols)


def autocorrelation(found: Events) -> Comparison:
    """The correlation of events a lag apart."""
    return correlations(found.happened[..., None], found.present, found.symbols)


def bursts(found: Events) -> Comparison:
    """The number of runs of events, in bins of length that begin at `at`. A missing output ends a run."""
    runs = []
    for event in found.happened:
        edges = np.flatnonzero(np.diff(np.insert(event, found.symbols.offsets, False)))
        runs.append(edges[1::2] - edges[::2])
    longest = max(lengths.max(initial=1) for lengths in runs)
    starts = BURST_BINS[: np.searchsorted(BURST_BINS, longest, side="right")]
    bins = (np.searchsorted(starts, lengths, side="right") - 1 for lengths in runs)
    return compare(starts, np.array([np.bincount(row, minlength=len(starts)) for row in bins]), found.symbols)


@torch.no_grad()
def stretches(channel: Channel, test: Symbols, objective: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The starts, ends and mean terms of consecutive stretches. In a long part, only each one's beginning."""
    if test.weights is not None:
        raise NothingToShow("Counted sequences have no order in time.")
    count, limit = min(_STRETCHES, len(test) // _SHORTEST), affordable(channel, _SCORED)
    if is_analogue(channel):
        limit = int(np.clip(_SCORING_TIME // _analogue_cost(channel), 4 * _LONG_STRETCH, _SCORED))
        count = count if len(test) <= limit else min(count, limit // _LONG_STRETCH)
    if count < 4:
        raise NothingToShow("The test part is too short to cut into stretches.")
    length = min(len(test), limit) // count

    def snapped(places: np.ndarray) -> np.ndarray:
        """Shots stay whole, because their uses differ by position."""
        within = np.searchsorted(test.offsets, places, side="right") - 1
        return np.where(test.lengths[within] <= length, test.offsets[within], places)

    starts = snapped(np.arange(count) * len(test) // count)
    stops = np.append(starts[1:], len(test))
    kept: np.ndarray | slice = slice(None)
    if len(test) > limit:
        stops = snapped(starts + length)
        margin = max(_SETTLING * is_analogue(channel), *channel.window)
        firsts, lasts = (starts - margin).clip(0), (stops + margin).clip(max=len(test))
        pieces = [test.between(first, last) for first, last in zip(firsts, lasts, strict=True)]
        lengths = np.concatenate([piece.lengths for piece in pieces])
        test = replace(test.gather(firsts, lasts - firsts, None), lengths=lengths)
        shifts = lasts - np.cumsum(lasts - firsts)  # from places in the pieces to places in the test part
        kept = np.concatenate([np.arange(a, b) for a, b in zip(starts - shifts, stops - shifts, strict=True)])
    per_use, sizes = terms(channel.distribution(), test, objective, source_of(channel, None)), stops - starts
    return starts, stops, np.add.reduceat(per_use[kept], np.cumsum(sizes) - sizes) / sizes
