"""What each command does. Each gives its JSON object and its text, and imports torch as late as it can."""

import os
import secrets
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsclearn.cli import outputs
from qsclearn.cli.arguments import READING
from qsclearn.errors import InputError
from qsclearn.fitting.settings import Settings, is_law_file, parse_list
from qsclearn.io.files import UnsavedError, read_yaml, saving
from qsclearn.rates.figures import figures, plain_labels
from qsclearn.summaries import UNITS, Remarks, Table, as_text, bound_row, row

if TYPE_CHECKING:
    from qsclearn.channels.base import Channel
    from qsclearn.fitting.jobs import Job
    from qsclearn.fitting.result import FitResult
    from qsclearn.records.record import Record
    from qsclearn.training.runner import Observers

Output = tuple[dict[str, Any], str]
_FILES = ("record", "outputs")
_SETTINGS = Settings.names()


def _given(arguments: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    given = {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
    return given | {name: given[name][0] for name in "xy" if len(given.get(name, ())) == 1}


def _read(origin: dict[str, Any]) -> "Record":
    from qsclearn.gates.reading import is_gate_file
    from qsclearn.io.reading import read_record

    if is_gate_file(origin["record"]):
        raise InputError(f"{origin['record']} holds gate strings, which only `qsclearn fit` reads.")
    options = {name: origin[name] for name in READING if origin.get(name) is not None}
    return read_record(origin["record"], origin.get("outputs"), **options)


def _is_file(name: str) -> bool:
    return os.path.exists(name) or bool({".", os.sep} & set(name))


def _channel(name: str) -> "Channel":
    from qsclearn.channels.examples import example
    from qsclearn.channels.loading import load

    return load(name) if _is_file(name) else example(name)


def _law(arguments: Namespace, channel: "Channel") -> Any:
    """The value of --input-law. A file's source is matched to the channel's inputs by their labels."""
    if not is_law_file(arguments.input_law):
        return parse_list(arguments.input_law)
    from qsclearn.channels.loading import saved_source

    labelled = not isinstance(channel.metadata.coding.inputs, int)
    return saved_source(arguments.input_law, channel.input_labels if labelled else None)[0]


def _new_file(arguments: Namespace) -> None:
    from qsclearn.io.writing import table_format

    table_format(arguments.out)
    outputs.check_file(arguments)


def _config(arguments: Namespace) -> dict[str, Any]:
    """The config file's keys, overridden by the flags. Its paths are relative to itself."""
    if arguments.config is None and arguments.record is None and arguments.resume and arguments.out:
        arguments.config = Path(arguments.out, "config.yaml")
    path = arguments.config
    config = {} if path is None else read_yaml(path)
    for name in _FILES:
        value = config.pop(name, None)
        if value is not None and arguments.record is None:
            config[name] = os.path.abspath(Path(path).parent / str(value))
    if config.get("start") is not None:
        config["start"] = os.path.abspath(Path(path).parent / str(config["start"]))
    if (out := config.pop("out", None)) is not None:
        arguments.out = arguments.out or str(Path(path).parent / str(out))
    return config | _given(arguments, (*_FILES, *READING, *_SETTINGS, "start"))


def _output(result: Any) -> Output:
    return result.to_dict(), str(result)


@contextmanager
def _shown_even_if_unsaved() -> Iterator[None]:
    try:
        yield
    except UnsavedError as error:
        error.result = _output(error.result)
        raise


def _observers(arguments: Namespace) -> "Observers":
    from qsclearn.training.runner import Observers

    return Observers(progress=not arguments.quiet, at_terminal=True)


def _fit(job: "Job", arguments: Namespace) -> "FitResult | None":
    out = outputs.run_folder(arguments, job)
    from qsclearn.workflow import fit_record

    with _shown_even_if_unsaved():
        return fit_record(job, out, arguments.resume, arguments.overwrite, _observers(arguments))


def _fit_gates(origin: dict[str, Any], settings: Settings, arguments: Namespace) -> Any:
    from qsclearn.gate_workflow import GateJob, fit_gates

    job = GateJob.read(origin, settings, arguments.config)
    out = outputs.run_folder(arguments, job)
    with _shown_even_if_unsaved():
        return fit_gates(job, out, arguments.resume, arguments.overwrite, _observers(arguments))


def _divided(config: dict[str, Any]) -> tuple[dict[str, Any], Settings, Any]:
    """How the record is read, the settings, and the start's file or None."""
    origin = {name: config.pop(name) for name in (*_FILES, *READING) if name in config}
    start = config.pop("start", None)
    settings = Settings.of(config)
    if "record" not in origin:
        raise InputError("Name a RECORD, or a --config file that has the key 'record'.")
    return origin, settings, start


def _job(origin: dict[str, Any], settings: Settings, start: Any, *others: Any) -> "Job":
    """`others` are further files that the job has read."""
    from qsclearn.fitting.jobs import Job
    from qsclearn.fitting.start import read_start

    record = _read(origin)
    files = {name: os.path.abspath(origin[name]) for name in _FILES if name in origin}
    read = (*files.values(), start, *others)
    start_file = start and os.path.abspath(start)
    return Job(record, settings, origin | files, read, start=read_start(start), start_file=start_file)


def fit(arguments: Namespace) -> Output | None:
    config = _config(arguments)
    origin, settings, start = _divided(config)
    from qsclearn.gates.reading import is_gate_file

    if is_gate_file(origin["record"]):
        return _output(_fit_gates(origin | {"start": start}, settings, arguments))
    result = _fit(_job(origin, settings, start, arguments.config, config.get("input_law")), arguments)
    return None if result is None else _output(result)


def track(arguments: Namespace) -> Output:
    job = _job(*_divided(_given(arguments, (*_FILES, *READING, *_SETTINGS))), arguments.input_law)
    out = Path(arguments.out or outputs.new_folder(f"track-{outputs.stem_of(arguments.record)}"))
    from qsclearn.series import track_record

    with _shown_even_if_unsaved():
        return _output(track_record(job, arguments.blocks, out, arguments.overwrite, _observers(arguments)))


def demo(arguments: Namespace) -> Output:
    settings = Settings.of({"model": "quantum", "size": 2, **_given(arguments, _SETTINGS)})
    from qsclearn.channels.examples import example
    from qsclearn.fitting.jobs import Job
    from qsclearn.rates import known

    truth = example("quantum-gilbert-elliott", alpha=0.3)
    record = known.simulate(truth, 100_000, seed=settings.seed)
    result = _fit(Job(record, settings, {"record": "demo.csv"}, is_simulated=True), arguments)
    assert result is not None
    rates = known.rate(truth, auxiliary=result.channel, length=4_000_000, seed=settings.seed)
    keys = figures("rate", rates.rate) | figures("fresh_lower_bound", rates.lower_bound)
    assert rates.lower_bound is not None
    gap = f"{rates.rate.value - rates.lower_bound.value:.5f} under the true rate"
    return result.to_dict() | keys, as_text(
        "Simulated 100,000 uses of the one-qubit quantum Gilbert-Elliott channel (alpha 0.3; its\n"
        "Hamiltonian is a fit to the paper's curves), and fitted a one-qubit model to the data alone.",
        Table(
            f"{UNITS}, on the record's test part",
            [bound_row(result.lower_bound), row("Memoryless model", result.memoryless_bound)],
        ),
        Table(
            "On 4,000,000 fresh uses, which only a simulation can give",
            [row("True rate", rates.rate), row("Lower bound", rates.lower_bound, gap)],
        ),
        Remarks("Warnings", result.warnings),
        result.places,
    )


def score(arguments: Namespace) -> Output:
    record = _read(_given(arguments, (*_FILES, *READING)))
    from qsclearn.rates import scoring

    baseline = None if arguments.baseline is None else _channel(arguments.baseline)
    law = _law(arguments, model := _channel(arguments.model))
    found = scoring.score(model, record, input_law=law, baseline=baseline, skip=arguments.skip)
    notes = [note for note in (*record.notes, *found.notes) if note not in found.warnings]
    found = replace(found, notes=tuple(notes))
    return found.to_dict(), str(found)


def decode(arguments: Namespace) -> Output:
    import numpy as np

    from qsclearn.io.writing import write_table
    from qsclearn.rates import decoding

    _new_file(arguments)
    record = _read(_given(arguments, (*_FILES, *READING)))
    bits = arguments.bit_labels and arguments.bit_labels.split(",")
    law = _law(arguments, model := _channel(arguments.model))
    decoded = decoding.decode(model, record, input_law=law, bit_labels=bits)
    columns = {}
    if len(record.lengths) > 1:
        columns["sequence"] = np.repeat(np.arange(len(record.lengths)), record.lengths)
    found = {"decision": decoded.decisions.T}
    labels = plain_labels(decoded.labels)
    if not arguments.llr:
        found |= {f"p_{label}": column for label, column in zip(labels, decoded.posteriors.T, strict=True)}
    elif decoded.llrs is None:
        raise InputError("The inputs are no PAM, QAM or PSK constellation of 2**m points. Give --bit-labels.")
    else:
        found |= {f"llr_{bit}": column for bit, column in enumerate(decoded.llrs.T)}
    for name, values in found.items():
        streams = enumerate(values, 1) if values.ndim > 1 else ()
        columns |= {f"{name}_stream_{number}": column for number, column in streams} or {name: values}
    write_table(arguments.out, columns)
    return decoded.to_dict() | {"out": arguments.out}, as_text(*decoded.summary(arguments.out))


def simulate(arguments: Namespace) -> Output:
    from qsclearn.io.reading.inputs import read_inputs
    from qsclearn.io.writing import write_record
    from qsclearn.rates import known

    _new_file(arguments)
    seed = secrets.randbelow(2**31) if arguments.seed is None else arguments.seed
    law = _law(arguments, channel := _channel(arguments.channel))
    if arguments.x is not None and arguments.inputs is None:
        raise InputError("--x names a column in the file of --inputs. Give that too, or leave it out.")
    given = None if arguments.inputs is None else read_inputs(arguments.inputs, arguments.x)
    record, warnings = known.simulated(channel, arguments.length, arguments.shots, law, seed, given)
    write_record(arguments.out, record)
    keys = {"n": len(record), "seed": seed, "warnings": warnings, "out": arguments.out}
    line = f"Wrote {len(record):,} uses to {arguments.out}, with seed {seed}."
    return keys, as_text(line, Remarks("Warnings", warnings))


def rate(arguments: Namespace) -> Output:
    from qsclearn.rates import known

    others = {name: _channel(path) for name, path in _given(arguments, ("auxiliary", "backward")).items()}
    law = _law(arguments, channel := _channel(arguments.channel))
    rates = known.rate(channel, input_law=law, length=arguments.length, seed=arguments.seed, **others)
    return rates.to_dict(), str(rates)


def capacity(arguments: Namespace) -> Output:
    name, out, order, cost = arguments.channel, arguments.out, arguments.order, arguments.cost
    if out is not None:
        if not out.lower().endswith(".npz"):
            raise InputError(f"--out must name a file that ends in .npz; got {out}.")
        outputs.check_file(arguments)
    picture = outputs.capacity_picture(arguments)
    logs = picture.parent
    from qsclearn.report.capacity import write_picture
    from qsclearn.signalling import optimising

    found = optimising.capacity(
        name if _is_file(name) else _channel(name),
        order=int(order) if order.isdecimal() else order,
        cost=cost if cost == "power" else parse_list(cost),
        input_law=parse_list(arguments.input_law),
        logs=logs,
        progress=not arguments.quiet,
        **_given(arguments, ("forbid", "max_cost", "block", "length", "seed")),
    )

    def output(saved: str | None) -> Output:
        places = f"Plots: {picture}    Curves: tensorboard --logdir {logs}"
        if saved is not None:
            sending = f"qsclearn inputs {saved} --length N --out FILE"
            places = f"Saved {saved}. For inputs to send: {sending}\n{places}"
        return found.to_dict() | {"out": saved, "logs": str(logs)}, as_text(*found.summary(), places)

    if out is not None:
        with saving(output(None)):
            found.save(out)
    with saving(output(out)):
        write_picture(found, picture)
    return output(out)


def inputs(arguments: Namespace) -> Output:
    from qsclearn.io.writing import write_table
    from qsclearn.signalling.sending import input_columns

    _new_file(arguments)
    seed = secrets.randbelow(2**31) if arguments.seed is None else arguments.seed
    law = _law(arguments, channel := _channel(arguments.channel))
    columns = input_columns(channel, law, arguments.length, arguments.shots, seed)
    write_table(arguments.out, columns)
    uses = arguments.length * arguments.shots
    line = f"Wrote {uses:,} inputs to {arguments.out}, with seed {seed}."
    if law is None and channel.source is None:
        line += f" They are uniform, since {arguments.channel} has no source."
    else:
        line += f" Fit or score their record with --input-law {arguments.input_law or arguments.channel}"
    return {"n": uses, "seed": seed, "out": arguments.out}, line


def check(arguments: Namespace) -> Output:
    from qsclearn.checking import comparing

    outcome = comparing.check(arguments.accelerator)
    return outcome.to_dict(), outcome.text()
