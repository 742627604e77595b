"""A fit from end to end: choose the delay and the model on validation, then evaluate the test part once."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import torch

from qsclearn import engine
from qsclearn.fitting import caveats, delays, selection
from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.fitting.preparation import Prepared
from qsclearn.fitting.result import Candidate, FitResult
from qsclearn.rates import scoring
from qsclearn.rates.estimates import Estimate
from qsclearn.records.alignment import likely_delays
from qsclearn.training import distributed
from qsclearn.training.module import ChannelModule
from qsclearn.training.monitor import quiet
from qsclearn.training.runner import Observers, Runner


@contextmanager
def _cores_to_the_engine(processes: int) -> Iterator[None]:
    """Torch's matrices are tiny here, and its idle workers would spin on the cores that the kernel needs."""
    cores = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with engine.threads(max(1, cores // processes)), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(cores)


def _nearby_delays(prepared: Prepared) -> list[int]:
    split, whole, nearby = prepared.split, prepared.whole, list[int]()
    for delay in likely_delays(split.parts(whole).train):
        nearby += [delay] * split.allows(whole, [*nearby, delay])
    return nearby


def _memoryless_score(fitter: Fitter) -> float:
    validation = fitter.data.validation_of("lower-bound")
    return validation.mean(validation.score(delays.memoryless(fitter))).value


def run(prepared: Prepared, out: Path | None, observers: Observers) -> FitResult | None:
    """Every process runs this. The first one gets the result."""
    settings, notes = prepared.settings, list(prepared.notes)
    device = distributed.local_device(prepared.device)
    with (
        quiet(),
        _cores_to_the_engine(settings.devices),
        closing(Runner(device, settings.devices, out, observers)) as runner,
    ):
        nearby, table = _nearby_delays(prepared), dict[int, Estimate]()
        if (delay := settings.delay) is None:
            delay = nearby[0] if nearby else 0
            if len(nearby) > 1:
                delay, table = delays.choose_delay([prepared.fitter(runner, each, nearby) for each in nearby])
            if prepared.whole.inputs > 1 and prepared.whole.weights is None:
                notes.append(caveats.about_delay(delay, bool(nearby), prepared.names))
        fitter = prepared.fitter(runner, delay)
        chosen, tried = selection.choose_model(fitter)
        # The memoryless figure is at its own best delay, which is fair to it.
        others = (
            prepared.fitter(runner, each) for each in nearby if each != delay and not prepared.law.refusal
        )
        plain = max(chain([fitter], others), key=_memoryless_score)
        runner.save("model.ckpt", _final_module(fitter, chosen))
        if distributed.rank() > 0:
            return None
        candidates = tuple(_candidate(fitter, fitted, fitted is chosen) for fitted in tried)
        with torch.no_grad():
            return _tested(
                prepared, fitter, chosen, plain, notes, candidates=candidates, delays=table, out=out
            )


def _final_module(fitter: Fitter, chosen: Fitted) -> ChannelModule:
    by_em = (fitter.optimizer, fitter.objective) == ("em", "lower-bound")
    return fitter.module(chosen.tuned.unrestricted(), "likelihood" if by_em else fitter.objective)


def _candidate(fitter: Fitter, fitted: Fitted, chosen: bool) -> Candidate:
    channel, score = fitted.tuned, fitter.validation.mean(fitted.score)
    return Candidate(
        channel.kind, channel.size, channel.free_parameters, score, fitted.converged, chosen, fitted.curves
    )


def _tested(
    prepared: Prepared, fitter: Fitter, chosen: Fitted, plain: Fitter, notes: list[str], **rest: Any
) -> FitResult:
    """The only place where a fit reads the outputs of the test part. The figures are the saved files' own."""
    settings, law, parts = prepared.settings, prepared.law, fitter.data.parts
    tuned, likelihood = chosen.tuned.as_saved(), chosen.likelihood.as_saved()
    memoryless, its = delays.memoryless(plain), plain.data.parts
    bound = scoring.bound(tuned, parts.test, law, parts.train)
    drift = filter(None, [caveats.drift(parts, delays.memoryless(fitter), likelihood)])
    if fitter.objective != settings.objective:
        notes.append("With no bound to maximise, the model was fitted and chosen by its likelihood.")
    if tuned.family.caution and len(settings.families) > 1:
        notes.append(tuned.family.caution)
    notes += caveats.about_constraints(settings.as_dict()["subject_to"])
    return FitResult(
        lower_bound=bound.estimate,
        log_likelihood=scoring.likelihood_of(likelihood, parts.test),
        memoryless_bound=scoring.bound(memoryless, its.test, law, its.train).estimate,
        memoryless_log_likelihood=scoring.likelihood_of(memoryless, its.test),
        model=tuned.kind,
        size=tuned.size,
        delay=tuned.delay,
        objective=fitter.objective,
        converged=chosen.converged,
        n_train=parts.train.uses,
        n_validation=parts.validation.uses,
        n_test=parts.test.uses,
        refusal=bound.refusal,
        cautions=(*bound.cautions, *drift, *caveats.about_model(likelihood, parts, chosen.converged)),
        notes=(*notes, *caveats.about_symbols(tuned, parts, prepared.names)),
        channel=tuned,
        likelihood_channel=likelihood,
        test_part=parts.test,
        **rest,
    )
