"""`fit`: a record goes in; a learned channel, a bound and a run folder come out."""

import json
import os
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from qsclearn.errors import InputError
from qsclearn.fitting import pipeline, runfolder
from qsclearn.fitting.result import FitResult
from qsclearn.fitting.settings import Settings
from qsclearn.io.files import write_text
from qsclearn.io.reading import read_record
from qsclearn.records.record import Record
from qsclearn.training import distributed


def fit(
    record: Any,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    **settings: Any,
) -> FitResult:
    """Learn a channel from `record`, and bound its information rate on a test part that chose nothing.

    `record` is a `Record`, or whatever `read_record` takes. The settings are those of `qsclearn fit --help`
    with underscores: `model`, `size`, `objective`, `constraint`, `levels`, `delay`, `seed` and so on.
    Nothing is written unless `out` names a folder; one that exists needs `resume` or `overwrite`.

    >>> from qsclearn import example, simulate
    >>> record = simulate(example("binary-symmetric", p=0.11), 20_000, seed=0)
    >>> round(fit(record, model="classical", size=1, progress=False).lower_bound.value, 1)
    0.5
    """
    checked, origin = Settings.of(settings), {}
    if isinstance(record, str | os.PathLike):
        origin = {"record": os.path.abspath(record)}
    record = record if isinstance(record, Record) else read_record(record)
    result = fit_record(
        record, checked, origin, None if out is None else Path(out), resume, overwrite, progress
    )
    if result is None:
        raise SystemExit(0)  # under torchrun, only the first process has a result to go on with
    return result


def fit_record(
    record: Record,
    settings: Settings,
    origin: dict[str, Any],
    out: Path | None,
    resume: bool,
    overwrite: bool,
    progress: bool,
) -> FitResult | None:
    """`origin` holds the config keys that say how the record was read."""
    if resume and (out is None or overwrite):
        raise InputError("resume needs the run's folder (out), and can't go with overwrite.")
    prepared = pipeline.prepare(record, settings)
    if out is not None and distributed.is_first():
        runfolder.claim(out, record, settings, resume=resume, overwrite=overwrite)
        config = yaml.safe_dump({**origin, **settings.as_dict()}, sort_keys=False, allow_unicode=True)
        write_text(out / "config.yaml", config)
    result = distributed.run(
        partial(pipeline.run, prepared, out, progress), prepared.device, settings.devices
    )
    if out is not None and result is not None:
        from qsclearn.report.page import write_report

        result.channel.save(out / "model.npz")
        result.likelihood_channel.save(out / "likelihood.npz")
        write_text(out / "result.json", json.dumps(result.to_dict(), indent=2, allow_nan=False) + "\n")
        write_report(result, out / "report.html", Path(origin.get("record", out.resolve())).name)
    return result
