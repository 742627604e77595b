"""Choosing the delay on the validation part, by quick fits of a small classical model."""

from typing import NamedTuple

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.channels.families import CLASSICAL
from qsclearn.fitting import memoryless
from qsclearn.fitting.candidate import MOST_BYTES, MOST_JOINT_STATES, Fitter
from qsclearn.rates.estimates import Estimate
from qsclearn.search.streams import stream
from qsclearn.training.module import ChannelModule
from qsclearn.training.schedule import BestEpoch

_QUICK_USES = 60_000
_QUICK_STATES, _QUICK_MEMORY = 16, 4  # a register of four binary inputs covers the delays that are compared
_LARGE_ALPHABET_STATES = 4  # where the states can't hold even one input
_QUICK_STEPS = (20, 40)  # on the likelihood, then on the objective
_SHARE = 0.03  # of the progress bar, for each delay


class Delays(NamedTuple):
    """The best delay, and the validation score of each one that it was compared with."""

    best: int
    scores: dict[int, Estimate]


def _quick_fit(fitter: Fitter, objective: str) -> Channel:
    """A model that begins by remembering the last few inputs."""
    settings, data = fitter.settings, fitter.data.head(_QUICK_USES)
    coding = data.metadata.coding
    inputs = coding.sizes[0]
    states = min(inputs**_QUICK_MEMORY, _QUICK_STATES) if inputs <= _QUICK_STATES else _LARGE_ALPHABET_STATES
    if settings.size is not None and settings.hidden_families:
        states = min(states, max(family.dimension(settings.size) for family in settings.hidden_families))
    while states > 2 and states * data.law.source.states > MOST_JOINT_STATES:
        states //= 2
    while states > 1 and CLASSICAL.training_bytes(*coding.sizes, states) > MOST_BYTES:
        states //= 2
    channel = fitter.channel(CLASSICAL, states)
    start = channel.starts(data.parts.train).fresh(stream(settings.seed, "delay"), 0)
    channel.assign(channel.start_points(start[None])[0])
    for aim, steps in dict(zip(("likelihood", objective), _QUICK_STEPS, strict=True)).items():
        schedule = BestEpoch(data.validation_of(aim), steps, data.tolerance, only_if_better=False)
        fitter.runner.run(
            f"delay{coding.delay:+}/{aim}", ChannelModule(channel, objective=aim), data, schedule
        )
    return channel


def choose_delay(fitters: list[Fitter]) -> Delays:
    """The first fitter's delay that validates within the noise of the best."""
    first, delays = fitters[0], [fitter.data.metadata.coding.delay for fitter in fitters]
    # Shots lose outputs to a delay, which would flatter a likelihood. The outputs alone say nothing of it.
    by_bound = first.objective == "lower-bound" or first.data.parts.train.is_shots
    aim = "lower-bound" if by_bound else "likelihood"
    scores: list[np.ndarray] = []
    for fitter in fitters:
        validation = fitter.data.validation_of(aim)
        trained = aim if not first.data.law.refusal else "likelihood"
        with fitter.runner.progress.part(_SHARE, f"comparing delay {fitter.data.metadata.coding.delay}"):
            models = memoryless.counted(fitter), _quick_fit(fitter, trained)
        scores.append(validation.best([validation.score(model) for model in models]))
    table = dict(sorted(zip(delays, map(first.validation.mean, scores), strict=True), key=lambda row: row[0]))
    return Delays(delays[first.validation.first_within_noise(scores)], table)
