"""The rate of a finished scheme, on simulations that played no part in finding it."""

import math

import numpy as np
import torch

from qsclearn.channels.base import Channel, source_of
from qsclearn.rates import known
from qsclearn.rates.estimates import Estimate, estimate
from qsclearn.rates.standins import StandIn
from qsclearn.rates.terms import terms
from qsclearn.signalling.problem import microseconds
from qsclearn.signalling.stages import Stages

_TARGET_ERROR = 1.5e-4  # bits
_MICROSECONDS = 1.5e7  # for all runs together
_RUN = 100_000, 1_000_000  # the fewest and the most uses in one run


def _each(channel: Channel) -> float:
    return microseconds(channel, source_of(channel, None).states)


def run_length(channel: Channel) -> int:
    return int(np.clip(round(_MICROSECONDS / _each(channel), -5), *_RUN))


def per_use(found: Estimate, block: int) -> Estimate:
    return Estimate(found.value / block, found.stderr / block, found.degrees_of_freedom)


def fresh_rate(
    channel: Channel, length: int | None, seed: int, stages: Stages, effort: float = 1.0
) -> tuple[Estimate, int, tuple[str, ...]]:
    """The rate, the uses behind it, and the warnings of `rate`.

    With no `length`, it is the mean of as many runs of `rate` as the first one's error calls for. A
    smaller `effort` takes that share of the runs.
    """
    uses, count = length or run_length(channel), 1
    runs = [known.rate(channel, length=uses, seed=seed)]
    if length is None:
        wanted = (runs[0].rate.stderr / _TARGET_ERROR) ** 2
        count = max(math.ceil(effort * min(wanted, _MICROSECONDS / (uses * _each(channel)))), 1)
    while len(runs) < count:
        stages.show("fresh simulation", len(runs) / count, runs[-1].rate.value)
        runs.append(known.rate(channel, length=uses, seed=seed + len(runs)))
    pooled = Estimate(
        float(np.mean([run.rate.value for run in runs])),
        math.hypot(*(run.rate.stderr for run in runs)) / count,
        sum(run.rate.degrees_of_freedom for run in runs),
    )
    return pooled, uses * count, tuple(dict.fromkeys(text for run in runs for text in run.warnings))


@torch.no_grad()
def trial_rate(channel: Channel, rng: np.random.Generator) -> Estimate:
    """The rate on the optimiser's own random stream, for choosing between schemes."""
    source = source_of(channel, None)
    drawn = StandIn(channel, source).record(run_length(channel), rng)
    return estimate(terms(channel.distribution(), drawn, "lower-bound", source), drawn)
