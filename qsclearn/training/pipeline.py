"""A fit from end to end: code and split the record, choose on validation, then score the test part once."""

import functools
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from qsclearn import engine, limits
from qsclearn.channels import modelfile
from qsclearn.channels.base import Channel
from qsclearn.files import atomic
from qsclearn.rates import scoring
from qsclearn.rates.conditions import InputLaw, input_law_of
from qsclearn.rates.estimates import Estimate, estimate
from qsclearn.rates.terms import terms
from qsclearn.records.alignment import likely_delays
from qsclearn.records.coding import Coding
from qsclearn.records.quantising import choose_coding
from qsclearn.records.record import Record
from qsclearn.records.splitting import Split
from qsclearn.records.symbols import Symbols
from qsclearn.training import caveats, distributed, selection
from qsclearn.training.candidate import Fitted
from qsclearn.training.data import RecordDataModule
from qsclearn.training.job import Job
from qsclearn.training.monitor import Monitor, quiet
from qsclearn.training.result import Candidate, FitResult
from qsclearn.training.runfolder import Journal
from qsclearn.training.settings import Settings

_FULL_BATCH = 5_000_000  # uses on each device; past that, "auto" trains with Adam on mini-batches
_MINI_BATCH = 500_000


@dataclass(frozen=True)
class Prepared:
    """A record that is coded, split and checked. Bad input is refused before anything is written."""

    settings: Settings
    whole: Symbols
    split: Split
    coding: Coding
    law: InputLaw
    device: str
    names: tuple[str, str]
    notes: tuple[str, ...]


def prepare(record: Record, settings: Settings) -> Prepared:
    device = distributed.choose_device(settings.accelerator, settings.devices)
    split = Split(record, (settings.validation, settings.test), settings.seed)
    options = {name: getattr(settings, name) for name in ("levels", "x_levels", "x_alphabet", "y_alphabet")}
    coding, notes = choose_coding(record, split, **options)
    limits.check_size(settings.kinds[0], *coding.sizes, settings.size or 1)
    whole = coding.encode(record)
    law = input_law_of(whole, split.parts(whole, settings.delay or 0), settings.input_law)
    return Prepared(
        settings,
        whole,
        split,
        coding,
        law,
        device,
        record.names,
        (*record.notes, *notes, *caveats.about_law(law)),
    )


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


def _as_saved(channel: Channel) -> Channel:
    """The channel that the model file holds, so that the figures are the file's own."""
    return modelfile.from_arrays(modelfile.to_arrays(channel))


def _likelihood(channel: Channel, symbols: Symbols) -> Estimate:
    return estimate(terms(channel._transfer(), symbols, "likelihood"), symbols)


def run(prepared: Prepared, out: Path | None, progress: bool) -> FitResult | None:
    """Every process runs this. The first one gets the result."""
    settings, law = prepared.settings, prepared.law
    objective = "likelihood" if law.refusal else settings.objective
    fingerprint = prepared.split.fingerprint(prepared.whole, law.estimated)

    with quiet(), _cores_to_the_engine(settings.devices), closing(Monitor(out, progress)) as monitor:

        @functools.cache
        def job_at(delay: int) -> Job:
            parts, batch = prepared.split.parts(prepared.whole, delay), settings.batch_size
            if (
                batch is None
                and settings.optimizer in ("auto", "adam")
                and len(parts.train) > _FULL_BATCH * distributed.world()
            ):
                batch = _MINI_BATCH * distributed.world()
            optimizer = settings.optimizer if settings.optimizer != "auto" else "adam" if batch else "lbfgs"
            data = RecordDataModule._of(
                parts,
                law,
                replace(prepared.coding, delay=delay),
                fingerprint,
                batch,
                settings.burn_in,
                settings.seed,
            )
            return Job(
                settings,
                objective,
                optimizer,
                data,
                distributed.local_device(prepared.device),
                Journal(out),
                monitor,
            )

        nearby = [
            delay
            for delay in likely_delays(job_at(0).data._parts.train)
            if prepared.split.allows(prepared.whole, delay)
        ]
        notes, table = list(prepared.notes), dict[int, Estimate]()
        if (delay := settings.delay) is None:
            delay, table = selection.choose_delay(job_at, nearby or [0])
            if prepared.whole.inputs > 1 and prepared.whole.weights is None:
                notes.append(caveats.about_delay(delay, bool(nearby), prepared.names))
        job = job_at(delay)
        chosen, tried = selection.choose_model(job)
        # The memoryless figure is at its own best delay, which is fair to it.
        rivals = [
            (other, selection.memoryless(other))
            for other in map(job_at, [delay] if law.refusal else [delay, *nearby])
        ]
        plain = max(
            rivals,
            key=lambda pair: (
                pair[0]
                .summary(pair[0].validate(pair[1], "likelihood" if law.refusal else "lower-bound"))
                .value
            ),
        )
        candidates = tuple(_candidate(fitted, fitted is chosen) for fitted in tried)
        if distributed.rank() > 0:
            return None
        if (source := job.journal.path(chosen.checkpoint)) is not None and source.exists():
            with atomic(source.parents[1] / "model.ckpt") as stream:
                stream.write(source.read_bytes())
        with torch.no_grad():
            return _scored(prepared, chosen, plain, notes, candidates=candidates, delays=table, out=out)


def _candidate(fitted: Fitted, chosen: bool) -> Candidate:
    channel, score = fitted.tuned, fitted.job.summary(fitted.validation())
    return Candidate(
        channel.kind, channel.size, channel._freedom(), score, fitted.converged, chosen, fitted.curves
    )


def _scored(
    prepared: Prepared, chosen: Fitted, plain: tuple[Job, Channel], notes: list[str], **rest: Any
) -> FitResult:
    """The only place where a fit reads the outputs of the test part."""
    job, law, parts = chosen.job, prepared.law, chosen.job.data._parts
    tuned, likelihood = _as_saved(chosen.tuned), _as_saved(chosen.likelihood)
    memoryless, its_test = selection.memoryless(job), plain[0].data._parts.test
    lower_bound, warnings = scoring.bound(tuned, parts.test, law)
    warnings += filter(None, [caveats.drift(parts, memoryless, likelihood)])
    if job.objective != prepared.settings.objective:
        notes.append("With no bound to maximise, the model was fitted and chosen by its likelihood.")
    if tuned.kind == "quantum" and len(prepared.settings.kinds) > 1:
        notes.append(
            "A quantum model was the best fit for its size. That is no evidence of quantum memory: "
            "a larger classical model may do as well."
        )
    return FitResult(
        lower_bound=lower_bound,
        log_likelihood=_likelihood(likelihood, parts.test),
        memoryless_bound=scoring.bound(plain[1], its_test, law)[0],
        memoryless_log_likelihood=_likelihood(plain[1], its_test),
        model=tuned.kind,
        size=tuned.size,
        delay=tuned.delay,
        objective=job.objective,
        converged=chosen.converged,
        n_train=parts.train.uses,
        n_validation=parts.validation.uses,
        n_test=parts.test.uses,
        warnings=(*warnings, *caveats.about_model(likelihood, parts, chosen.converged)),
        notes=(*notes, *caveats.about_symbols(tuned, parts, prepared.names)),
        channel=tuned,
        likelihood_channel=likelihood,
        _test=parts.test,
        _names=prepared.names,
        **rest,
    )
