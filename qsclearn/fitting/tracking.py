"""Following a channel along its record: each block is scored by a model of the blocks before it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from qsclearn.channels.base import Channel
from qsclearn.errors import InputError
from qsclearn.fitting import choice
from qsclearn.fitting.confirmation import on_cpu
from qsclearn.fitting.contest import Contest
from qsclearn.fitting.evaluation import about_feedback
from qsclearn.fitting.latency import nearby_delays
from qsclearn.fitting.preparation import Prepared, prepare
from qsclearn.fitting.settings import Settings
from qsclearn.fitting.tracked import TrackedBlock
from qsclearn.rates import bounds
from qsclearn.rates.estimates import Estimate
from qsclearn.rates.judging import judged_again
from qsclearn.rates.scoring import likelihood_of
from qsclearn.records.provenance import Provenance
from qsclearn.records.record import Record
from qsclearn.records.retiming import retimed
from qsclearn.records.symbols import Symbols
from qsclearn.training.runner import Runner
from qsclearn.training.validation import Validation

SHORTEST = 200  # uses in a block: a shorter one can't train a model and validate it
_VALIDATION = 0.15  # of a block. The latest uses validate, so they decide how much of the past still holds
_WINDOWS = (1, 4, 16)  # the latest blocks that a model may be trained on
_MOST_USES = 2_000_000  # in a window of several blocks
_SNAP = 0.1  # of a block, by which its edge may move to lie between two sequences
_JUMP = 0.05  # bits per use. A model that had to gain so much may no longer be of the right kind or size
_ERRORS = 3  # standard errors by which the likelihoods of two blocks must differ to show a change


def prepare_blocks(record: Record, settings: Settings, blocks: int) -> Prepared:
    """The record with its first block as the training and validation parts."""
    if record.counts is not None:
        raise InputError("Counted sequences have no order in time, so their rate can't be tracked.")
    record = retimed(record)
    _check_length(len(record), blocks)
    prepared = prepare(record, replace(settings, validation=_VALIDATION / blocks, test=1 - 1 / blocks))
    _check_length(len(prepared.whole), blocks)
    return _with_all_seen(prepared, record)


def _with_all_seen(prepared: Prepared, record: Record) -> Prepared:
    """The models go on into the test part, so `score` must take none of this record for fresh."""
    recorded = prepared.coding.encode(record)
    provenance = Provenance.of(recorded, prepared.split, prepared.law.estimated, saw_all=True)
    as_samples = prepared.as_samples and _with_all_seen(prepared.as_samples, record)
    return replace(prepared, provenance=provenance, as_samples=as_samples)


def _check_length(uses: int, blocks: int) -> None:
    if uses < SHORTEST * blocks:
        remedy = f"Ask for at most {uses // SHORTEST:,}." if uses >= 2 * SHORTEST else "Use a longer record."
        raise InputError(
            f"{blocks:,} blocks of these {uses:,} uses are too short to bound: each needs {SHORTEST}. "
            f"{remedy}"
        )


@dataclass(frozen=True)
class _Model:
    """A model for the next block, from a window of so many `blocks`, and its terms on the latest uses."""

    channel: Channel
    blocks: int
    record: Prepared
    validation: Validation
    terms: np.ndarray

    @property
    def score(self) -> Estimate:
        return self.validation.mean(self.terms)

    def beats(self, other: "_Model") -> bool:
        if self.channel.delay == other.channel.delay and len(self.terms) == len(other.terms):
            return self.validation.beats(self.terms, other.terms)
        return self.score.value > other.score.value  # their uses can't be paired


def _steady(levels: list[Estimate]) -> int:
    """How many of the latest figures agree with the last."""
    last = levels[-1]
    for count, level in enumerate(reversed(levels)):
        if abs(level.value - last.value) > _ERRORS * math.hypot(level.stderr, last.stderr):
            return count
    return len(levels)


def _as_one_stretch(symbols: Symbols) -> Symbols:
    """A block's figure is its own mean, so the levels of a few long sequences add nothing to its error."""
    return symbols if symbols.is_shots else replace(symbols, pieces=True)


class Tracker:
    """Block `index` has the kept uses from `edges[index]` up to the next edge."""

    def __init__(self, prepared: Prepared, runner: Runner, blocks: int) -> None:
        self.prepared, self.runner, self.length = prepared, runner, len(prepared.whole) / blocks
        # The input law and any quantiser were learned on what precedes the first edge.
        first, *later = np.linspace(prepared.split.edges[2], len(prepared.whole), blocks)
        self.edges = [0, round(first), *(self._snapped(edge, _SNAP) for edge in later)]

    def _snapped(self, edge: float, reach: float) -> int:
        offsets = self.prepared.whole.offsets
        nearest = int(offsets[np.abs(offsets - edge).argmin()])
        return nearest if abs(nearest - edge) < reach * self.length else round(edge)

    def _window(self, record: Prepared, index: int, blocks: int) -> Prepared:
        """The record of so many blocks before this one, which is its test part."""
        first, previous, start, stop = (
            self.edges[each] for each in (index - blocks, index - 1, index, index + 1)
        )
        latest = self._snapped(start - _VALIDATION * (start - previous), _VALIDATION * _SNAP)
        return replace(
            record,
            whole=record.whole.between(first, stop),
            split=record.split.at((0, latest - first, start - first, stop - first)),
            as_samples=record.as_samples and self._window(record.as_samples, index, blocks),
        )

    def _fitted(self, index: int, blocks: int, start: Channel | None = None) -> _Model:
        record = self.prepared
        if start is not None:
            if start.metadata.coding.analogue != record.coding.analogue:
                assert record.as_samples is not None
                record = record.as_samples
            settings = replace(record.settings, model=start.kind, size=start.size, delay=start.delay)
            record = replace(record, settings=settings, start=start, as_samples=None)
        window = self._window(record, index, blocks)
        contest = Contest(window, self.runner, nearby_delays(window) if start is None else [])
        chosen, _ = choice.winner(contest)
        channel, reading = chosen.tuned, contest.reading(chosen.is_analogue)
        assert reading is not None
        if channel is not chosen.likelihood:
            channel.metadata = replace(channel.metadata, tuned=True, likelihood=on_cpu(chosen.likelihood))
        return _Model(channel, blocks, reading, contest.fitter_of(channel).validation, chosen.score)

    def _next(self, index: int, last: _Model, steady: int) -> _Model:
        """The last model, trained further on the shortest window that no longer one beats.

        `steady` is the number of the latest blocks over which the channel has not visibly changed.
        """
        most = max(min(steady, int(_MOST_USES / self.length)), 1)
        windows = sorted({min(blocks, most) for blocks in _WINDOWS})
        best, *longer = (self._fitted(index, blocks, last.channel) for blocks in windows)
        for model in longer:
            best = model if model.beats(best) else best
        has_jumped = best.validation.mean(best.terms - best.validation.score(last.channel)).value > _JUMP
        has_doubled = index.bit_count() == 1  # so a larger model may have enough data by now
        if not (has_jumped or has_doubled):
            return best
        fresh = self._fitted(index, 1 if has_jumped else windows[-1])
        # The search has judged the kind and size on more than the latest uses.
        is_other = (fresh.channel.kind, fresh.channel.size) != (best.channel.kind, best.channel.size)
        return fresh if fresh.beats(best) or (is_other and not best.beats(fresh)) else best

    def _rows(self, index: int) -> tuple[int, int]:
        first, last = self.prepared.split.left_out.in_record(np.add(self.edges[index : index + 2], [0, -1]))
        return int(first), int(last) + 1

    @torch.no_grad()
    def _scored(self, index: int, model: _Model) -> TrackedBlock:
        channel, record = on_cpu(model.channel), model.record
        described = channel.metadata.likelihood or channel
        start, stop = self.edges[index : index + 2]
        law = judged_again(record.law, self.prepared.whole.between(start, stop), start)
        train, _, test = map(_as_one_stretch, record.split.parts(record.whole, channel.delay))
        bound = bounds.bound(channel, test, law, train)
        feedback = about_feedback(record, channel, bound)
        warnings = (*bound.warnings, *([feedback.text] if feedback and feedback.is_warning else []))
        its_test = _as_one_stretch(record.split.parts(record.whole, described.delay).test)
        likelihood = likelihood_of(described, its_test) if described.is_law else None
        return TrackedBlock(self._rows(index), bound.estimate, likelihood, warnings, channel)

    def __iter__(self) -> Iterator[TrackedBlock]:
        yield TrackedBlock(self._rows(0))
        model, count, levels = None, len(self.edges) - 1, list[Estimate]()
        for index in range(1, count):
            with self.runner.progress.part(1 / (count - index), f"block {index + 1} of {count}"):
                model = self._fitted(index, 1) if model is None else self._next(index, model, _steady(levels))
                block = self._scored(index, model)
            levels.append(block.log_likelihood or model.score)
            yield block
