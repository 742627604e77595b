"""Choosing the delay, the kind of memory and its size, all on the validation part."""

from functools import partial

import numpy as np
import torch

from qsclearn import limits
from qsclearn.channels.base import Channel
from qsclearn.channels.starts.quantum import ClassicalStarts
from qsclearn.channels.starts.spectrum import memoryless_law
from qsclearn.fitting.candidate import Fitted, fit_candidate
from qsclearn.fitting.job import Job
from qsclearn.rates.estimates import Estimate
from qsclearn.search.population import Population
from qsclearn.training.data import full_batch

LADDERS = {"classical": (1, 2, 3, 4, 8, 16, 32), "quantum": (1, 2, 3, 4, 6)}
_BUDGET, _LADDER_BUDGET = 22.0, 10.0  # the work of one search, for a given size and on a ladder
_USES_EACH = 3  # training uses for each parameter, at least, on a ladder
_MOST_BYTES = 1 << 28  # of a model that nobody asked for by its size
_WORTH_WAITING = 0.002  # bits per use
_PROBE_USES = 60_000


def memoryless(job: Job) -> Channel:
    channel = job.channel("classical", 1)
    law = torch.from_numpy(memoryless_law(job.data._parts.train.head(4_000_000)))
    channel._assign(law.sqrt()[..., None, None].to(job.device), channel.initial_factor)
    return channel


def _probe(job: Job, objective: str) -> Channel:
    """A quick fit at the job's delay, of a model that remembers the last few inputs."""
    coding, size = job.data._coding, job.settings.size
    states = min(coding.sizes[0] ** 4, 16) if coding.sizes[0] <= 16 else 4
    if size is not None:
        states = min(states, max(limits.dimension(kind, size) for kind in job.settings.kinds))
    while states > 1 and limits.training_bytes("classical", *coding.sizes, states) > _MOST_BYTES:
        states //= 2
    channel, train = job.channel("classical", states), job.data._parts.train.head(_PROBE_USES)
    batch = full_batch(train, job.data._law, job.settings.burn_in)
    first, second = (
        Population(channel, batch, aim, learn_start=train.is_shots) for aim in ("likelihood", objective)
    )

    def compute() -> dict[str, torch.Tensor]:
        starts, show = (
            ClassicalStarts(train, states),
            partial(job.monitor.show, f"trying delay {coding.delay}"),
        )
        point = first.join(starts.parameters(starts.fresh(job.rng("delay"), 0)), channel.initial_factor)
        for population, steps in ((first, 15), (second, 40)):
            point = population.race(point[None], [(1, steps)], job.tolerance, show)[0][0].point
        return {"point": point}

    channel._assign(*first.split(job.journal.once(f"delay{coding.delay}", compute)["point"].to(job.device)))
    return channel


def _first_within_noise(job: Job, scores: list[np.ndarray]) -> int:
    best = job.best(scores)
    return next(index for index, per_use in enumerate(scores) if not job.beats(best, per_use))


def choose_delay(jobs: list[Job]) -> tuple[int, dict[int, Estimate]]:
    """The delay of the first job that validates within the noise of the best, and every delay's score."""
    delays = [job.data._coding.delay for job in jobs]
    # Shots lose outputs to a delay, which would flatter a likelihood. The outputs alone say nothing of it.
    shots = jobs[0].data._parts.train.is_shots
    aim = "likelihood" if jobs[0].objective != "lower-bound" and not shots else "lower-bound"
    scores = [
        job.best([job.validate(model, aim) for model in (memoryless(job), _probe(job, aim))]) for job in jobs
    ]
    table = {delay: job.summary(per_use) for delay, job, per_use in zip(delays, jobs, scores, strict=True)}
    return delays[_first_within_noise(jobs[0], scores)], dict(sorted(table.items()))


def _affordable(job: Job, kind: str, size: int) -> bool:
    """Whether a ladder may go on to this size: it must have data for its parameters, and run in fair time."""
    dimension, (inputs, outputs) = limits.dimension(kind, size), job.data._coding.sizes
    slow = job.settings.constraint == "cvxpylayers" or job.optimizer == "projected-gradient"
    return (
        limits.parameters(kind, inputs, outputs, size) * _USES_EACH <= job.data._parts.train.uses
        and limits.training_bytes(kind, inputs, outputs, size) <= _MOST_BYTES
        and (job.objective == "likelihood" or dimension * job.data._law.source.states <= 64)
        and not (slow and dimension > 9)
    )


def _climb(job: Job, kind: str, first: Fitted) -> list[Fitted]:
    """Larger and larger sizes after the memoryless `first`, until two in a row gain nothing."""
    tried, best, misses = list[Fitted](), first.validation(), 0
    for size in LADDERS[kind][1:-1]:
        if misses == 2 or not _affordable(job, kind, size):
            break
        tried.append(fit_candidate(job, kind, size, tried[-1] if tried else None, _LADDER_BUDGET))
        score = tried[-1].validation()
        best, misses = (score, 0) if job.beats(score, best) else (best, misses + 1)
    return tried


def _ranked(job: Job, tried: list[Fitted]) -> list[Fitted]:
    """The best last."""
    return sorted(tried, key=lambda fitted: job.summary(fitted.validation()).value)


def _top_rung(job: Job, tried: list[Fitted]) -> list[Fitted]:
    """A ladder's last size is slow, so it is tried only if the one before it clearly leads all models."""
    *others, leader = _ranked(job, tried)
    kind = leader.tuned.kind
    before, last = LADDERS[kind][-2:]
    if leader.tuned.size != before or not _affordable(job, kind, last):
        return []
    score, second = leader.validation(), others[-1].validation()
    clear = job.beats(score, second) and job.summary(score - second).value > _WORTH_WAITING
    return [fit_candidate(job, kind, last, leader, _LADDER_BUDGET / 2)] if clear else []


def choose_model(job: Job) -> tuple[Fitted, list[Fitted]]:
    """The smallest model within the noise of the best, and all that were tried, smallest first."""
    kinds, size = job.settings.kinds, job.settings.size
    if size is None:
        tried = [fit_candidate(job, kinds[0], 1, None, _LADDER_BUDGET)]
        for kind in kinds:
            tried += _climb(job, kind, tried[0])
    else:
        fitting = [kind for kind in kinds[1:] if size > 1 and size <= max(LADDERS[kind])]
        tried = [fit_candidate(job, kind, size, None, _BUDGET) for kind in (kinds[0], *fitting)]
    for fitted in _ranked(job, tried)[-2:]:
        fitted.refine()
    tried += _top_rung(job, tried) if size is None else []
    tried.sort(key=lambda fitted: limits.dimension(fitted.tuned.kind, fitted.tuned.size))
    chosen = tried[_first_within_noise(job, [fitted.validation() for fitted in tried])]
    chosen.through_layer()
    return chosen, tried
