"""A fit from end to end: code and split the record, choose on validation, then score the test part once."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import Any

import torch

from qsclearn import engine, limits
from qsclearn.channels import modelfile
from qsclearn.channels.base import Channel
from qsclearn.fitting import caveats, selection
from qsclearn.fitting.candidate import Fitted
from qsclearn.fitting.job import Job
from qsclearn.fitting.result import Candidate, FitResult
from qsclearn.fitting.runfolder import Journal
from qsclearn.fitting.settings import Settings
from qsclearn.io.files import atomic
from qsclearn.rates import scoring
from qsclearn.rates.conditions import InputLaw, input_law_of
from qsclearn.rates.estimates import Estimate
from qsclearn.records.alignment import likely_delays
from qsclearn.records.coding import Coding
from qsclearn.records.quantising import choose_coding
from qsclearn.records.record import Record
from qsclearn.records.splitting import Split
from qsclearn.records.symbols import Symbols
from qsclearn.training import distributed
from qsclearn.training.data import RecordDataModule
from qsclearn.training.monitor import Monitor, quiet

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

    @cached_property
    def fingerprint(self) -> dict[str, Any]:
        return self.split.fingerprint(self.whole, self.law.estimated)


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


def _job(
    prepared: Prepared, journal: Journal, monitor: Monitor, delay: int, rivals: Sequence[int] = ()
) -> Job:
    settings, law, devices = prepared.settings, prepared.law, distributed.world()
    parts, batch = prepared.split.parts(prepared.whole, delay, rivals), settings.batch_size
    if batch is None and settings.optimizer in ("auto", "adam") and len(parts.train) > _FULL_BATCH * devices:
        batch = _MINI_BATCH * devices
    optimizer = settings.optimizer if settings.optimizer != "auto" else "adam" if batch else "lbfgs"
    coding, options = replace(prepared.coding, delay=delay), (batch, settings.burn_in, settings.seed)
    data = RecordDataModule._of(parts, law, coding, prepared.fingerprint, *options)
    objective = "likelihood" if law.refusal else settings.objective
    return Job(
        settings, objective, optimizer, data, distributed.local_device(prepared.device), journal, monitor
    )


def _nearby_delays(prepared: Prepared) -> list[int]:
    split, whole, delays = prepared.split, prepared.whole, list[int]()
    for delay in likely_delays(split.parts(whole).train):
        delays += [delay] * split.allows(whole, [*delays, delay])
    return delays


def _memoryless_score(job: Job) -> float:
    return job.summary(job.validate(selection.memoryless(job), "lower-bound")).value


def run(prepared: Prepared, out: Path | None, progress: bool) -> FitResult | None:
    """Every process runs this. The first one gets the result."""
    settings, notes = prepared.settings, list(prepared.notes)
    with quiet(), _cores_to_the_engine(settings.devices), closing(Monitor(out, progress)) as monitor:
        job_at = partial(_job, prepared, Journal(out), monitor)
        nearby, table = _nearby_delays(prepared), dict[int, Estimate]()
        if (delay := settings.delay) is None:
            delay = nearby[0] if nearby else 0
            if len(nearby) > 1:
                delay, table = selection.choose_delay([job_at(other, nearby) for other in nearby])
            if prepared.whole.inputs > 1 and prepared.whole.weights is None:
                notes.append(caveats.about_delay(delay, bool(nearby), prepared.names))
        job = job_at(delay)
        chosen, tried = selection.choose_model(job)
        # The memoryless figure is at its own best delay, which is fair to it.
        others = (job_at(other) for other in nearby if other != delay and not prepared.law.refusal)
        plain = max(chain([job], others), key=_memoryless_score)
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


def _scored(prepared: Prepared, chosen: Fitted, plain: Job, notes: list[str], **rest: Any) -> FitResult:
    """The only place where a fit reads the outputs of the test part."""
    job, law, parts = chosen.job, prepared.law, chosen.job.data._parts
    tuned, likelihood = _as_saved(chosen.tuned), _as_saved(chosen.likelihood)
    memoryless, its = selection.memoryless(plain), plain.data._parts
    lower_bound, warnings = scoring.bound(tuned, parts.test, law, parts.train)
    warnings += filter(None, [caveats.drift(parts, selection.memoryless(job), likelihood)])
    if job.objective != prepared.settings.objective:
        notes.append("With no bound to maximise, the model was fitted and chosen by its likelihood.")
    if tuned.kind == "quantum" and len(prepared.settings.kinds) > 1:
        notes.append(
            "A quantum model was the best fit for its size. That is no evidence of quantum memory: "
            "a larger classical model may do as well."
        )
    return FitResult(
        lower_bound=lower_bound,
        log_likelihood=scoring.likelihood_of(likelihood, parts.test),
        memoryless_bound=scoring.bound(memoryless, its.test, law, its.train)[0],
        memoryless_log_likelihood=scoring.likelihood_of(memoryless, its.test),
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
