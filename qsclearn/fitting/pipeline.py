"""A fit from end to end: choose the delay and the model on validation, then evaluate the test part once."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

import torch

from qsclearn import engine
from qsclearn.channels.base import Channel
from qsclearn.fitting import analogue, caveats, choice, rolling
from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.fitting.choice import Choice
from qsclearn.fitting.interruption import keeping_the_best
from qsclearn.fitting.latency import nearby_delays
from qsclearn.fitting.preparation import Prepared
from qsclearn.fitting.result import Candidate, FitResult
from qsclearn.rates import allowances, bitwise, bounds, scoring
from qsclearn.records.splitting import Parts
from qsclearn.training import distributed
from qsclearn.training.module import ChannelModule
from qsclearn.training.monitor import quiet
from qsclearn.training.runner import Observers, Runner

_CHOICE_SHARES = {"held-out": 0.97, "rolling": 0.7}  # of the progress bar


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


def run(prepared: Prepared, out: Path | None, observers: Observers) -> FitResult | None:
    """Every process runs this. The first one gets the result."""
    settings, notes = prepared.settings, list(prepared.notes)
    device = distributed.local_device(prepared.device)
    with (
        quiet(),
        _cores_to_the_engine(settings.devices),
        closing(Runner(device, settings.devices, out, observers)) as runner,
        keeping_the_best(prepared, runner, out),
    ):
        nearby = nearby_delays(prepared)
        with runner.progress.part(_CHOICE_SHARES[settings.scoring]):
            found = (analogue if prepared.coding.analogue else choice).choose(prepared, runner, nearby)
        runner.leader.set(found.chosen.tuned, found.chosen.score, found.fitter.validation)
        runner.leader.is_chosen = True
        if settings.delay is None and prepared.whole.inputs > 1 and prepared.whole.weights is None:
            notes.append(caveats.about_delay(found.chosen.tuned.delay, bool(nearby), prepared.names))
        notes += found.notes
        rolled = None
        if settings.scoring == "rolling":
            with runner.progress.part(0.9, "retraining for each block"):
                rolled = rolling.roll(prepared, runner, found.chosen, found.fitter.objective)
        runner.save("model.ckpt", _final_module(found.fitter, rolled.final if rolled else found.chosen))
        with torch.no_grad(), runner.progress.part(1, "scoring the test part"):
            return _tested(prepared, found, rolled, notes, out) if distributed.rank() == 0 else None


def _final_module(fitter: Fitter, chosen: Fitted) -> ChannelModule:
    by_em = (fitter.optimizer, fitter.objective) == ("em", "lower-bound")
    return fitter.module(chosen.tuned.unrestricted(), "likelihood" if by_em else fitter.objective)


def _candidate(fitter: Fitter, fitted: Fitted, chosen: bool) -> Candidate:
    channel, score = fitted.tuned, fitter.validation.mean(fitted.score)
    return Candidate(
        channel.kind, channel.size, channel.free_parameters, score, fitted.converged, chosen, fitted.curves
    )


def _feedback(prepared: Prepared, channel: Channel, bound: bounds.Bound) -> allowances.Remark | None:
    law, whole = prepared.law, prepared.whole
    found = allowances.about_feedback(channel, whole, law, bound.estimate)
    ours = channel.delay > 0 and prepared.settings.delay is None
    if found or not ours or not bound.estimate or law.screen.generator:  # a generator can't react to outputs
        return found
    return allowances.Remark(
        caveats.about_positive_delay(channel.delay), not allowances.is_waveform(channel, whole)
    )


def _tested(
    prepared: Prepared, found: Choice, rolled: rolling.Rolled | None, notes: list[str], out: Path | None
) -> FitResult:
    """The only place where a fit scores the test part. Held-out figures are the saved files' own."""
    settings, law, fitter, chosen = prepared.settings, prepared.law, found.fitter, found.chosen
    final = rolled.final if rolled else chosen
    tuned, likelihood = final.tuned.as_saved(), final.likelihood.as_saved()
    tuned.metadata = replace(tuned.metadata, tuned=final.tuned is not final.likelihood)
    if not tuned.is_law:
        tuned.metadata = replace(tuned.metadata, likelihood=likelihood)

    @cache
    def parts_at(delay: int) -> Parts:
        return prepared.split.parts(prepared.whole, delay)

    def bound_of(channel: Channel) -> bounds.Bound:
        return bounds.bound(channel, parts_at(channel.delay).test, law, parts_at(channel.delay).train)

    parts, plain_parts = parts_at(tuned.delay), parts_at(found.memoryless.delay)
    drift = filter(None, [caveats.drift(parts, chosen.likelihood, plain_parts, found.memoryless)])
    scorers = (rolled.tuned, rolled.likelihood) if rolled else (None, None)
    if rolled:
        parts = parts._replace(test=rolled.scored)
        opening, blocks = parts.train.uses + parts.validation.uses, len(rolled.tuned.models) - 1
        notes.append(caveats.about_rolling(opening, blocks, found.equaliser is not None))
    bound = bounds.bound(tuned, parts.test, law, parts.train, scorer=scorers[0])
    cautions = [*bound.cautions, *drift, *caveats.about_model(likelihood, parts, chosen.converged)]
    if feedback := _feedback(prepared, tuned, bound):
        (cautions if feedback.is_warning else notes).append(feedback.text)
    if fitter.objective != settings.objective:
        notes.append("With no bound to maximise, the model was fitted and chosen by its likelihood.")
    if tuned.family.caution and len(settings.families) > 1:
        notes.append(tuned.family.caution)
    notes += caveats.about_constraints(settings.as_dict()["subject_to"])
    receiver = bitwise.Receiver()
    if prepared.coding.analogue:
        receiver = bitwise.receiver(tuned, parts.test, law, bound, scorers[0])
        notes += caveats.about_samples(tuned, law, prepared.names, receiver)
    return FitResult(
        lower_bound=bound.estimate,
        log_likelihood=scoring.likelihood_of(likelihood, parts.test, scorers[1]),
        memoryless_bound=bound_of(found.memoryless).estimate,
        memoryless_log_likelihood=scoring.likelihood_of(found.memoryless, plain_parts.test),
        model=tuned.kind,
        size=tuned.size,
        delay=tuned.delay,
        objective=fitter.objective,
        converged=chosen.converged,
        n_train=parts.train.uses,
        n_validation=parts.validation.uses,
        n_test=parts.test.uses,
        refusal=bound.refusal,
        cautions=tuple(cautions),
        notes=(*notes, *caveats.about_symbols(tuned, parts, prepared.names)),
        channel=tuned,
        likelihood_channel=likelihood,
        candidates=tuple(_candidate(fitter, fitted, fitted is chosen) for fitted in found.tried),
        delays=found.delays,
        out=out,
        test_part=parts.test,
        linear_equaliser_bound=None if found.equaliser is None else bound_of(found.equaliser).estimate,
        scoring=settings.scoring,
        subtracted=bound.subtracted,
        **vars(receiver),
    )
