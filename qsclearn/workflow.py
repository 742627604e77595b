"""`fit`: a record goes in; a learned channel, a bound and a run folder come out."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from qsclearn.channels.base import Channel
from qsclearn.errors import InputError
from qsclearn.fitting import oldruns, pipeline, placement, runfolder, stored
from qsclearn.fitting.jobs import START, Job
from qsclearn.fitting.ownmodel import read_model
from qsclearn.fitting.preparation import Prepared, prepare
from qsclearn.fitting.result import FitResult
from qsclearn.fitting.settings import Settings
from qsclearn.gate_workflow import GateJob, fit_gates
from qsclearn.gates.reading import is_gate_file
from qsclearn.gates.result import GateFit
from qsclearn.io.files import saving
from qsclearn.io.writing import write_record
from qsclearn.training import distributed, launcher
from qsclearn.training.board import Board
from qsclearn.training.interrupts import stoppable
from qsclearn.training.ledger import Ledger
from qsclearn.training.objectives import TAGS
from qsclearn.training.runner import Observers

Auto = Literal["auto"] | None
Constraint = Literal["unital", "ppt"] | Callable[[Any], Any]


def fit(
    record: Any,
    *,
    start: Any = None,
    model: str | Channel = "auto",
    size: int | Auto = "auto",
    objective: Literal["lower-bound", "likelihood", "output"] = "lower-bound",
    constraint: Literal["auto", "normalize", "cvxpylayers"] = "auto",
    subject_to: Constraint | Sequence[Constraint] = (),
    rank: int | Auto = "auto",
    levels: int | Auto = "auto",
    x_levels: int | Auto = "auto",
    delay: int | Auto = "auto",
    x_alphabet: Any = "auto",
    y_alphabet: Any = "auto",
    bit_labels: Sequence[str] | Auto = "auto",
    input_law: Any = "auto",
    losses: Literal["outcome", "gaps"] = "outcome",
    validation: float = 0.1,
    test: float = 0.2,
    scoring: Literal["held-out", "rolling"] = "held-out",
    skip: int | str | Sequence[int | str] | None = None,
    optimizer: Literal["auto", "lbfgs", "adam", "projected-gradient", "em"] = "auto",
    starts: int | Auto = "auto",
    max_steps: int = 1000,
    learning_rate: float | Auto = "auto",
    batch_size: int | Auto = "auto",
    burn_in: int = 1000,
    seed: int = 0,
    accelerator: Literal["auto", "cpu", "cuda"] = "auto",
    devices: int = 1,
    callbacks: Callback | Sequence[Callback] | None = None,
    logger: Logger | Sequence[Logger] | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    **unknown: Any,
) -> FitResult | GateFit:
    """Learn a channel A from a record, and bound the information rate from below on held-out data.

    The bound is (log2 A(y | x) - log2 (QA)(y)) / n, the paper's eq. (76), with Q the law of the inputs. It is
    evaluated once, on n uses that the model which scores them has not seen.

    Args:
        record: a `Record`, or whatever `read_record` takes. A list of records or files is taken as several
            sequences, in that order. The path of a pyGSTi file of gate strings gives a `GateFit`.
        start: a channel, its file or a fit's result, to be trained further. The fit keeps its kind, size,
            delay and symbols, and searches only if `starts` is given. Rows that it was fitted to are kept
            out of the test part.
        model: the kind of memory: "classical", "quantum", "trellis" or "equaliser"; "auto" chooses on the
            validation part. For analogue outputs the first two get a Gaussian readout, a trellis is a filter
            with a shift register of inputs, and an equaliser a long filter. Or a `ParametricChannel`: a copy
            of it is trained, and the result has its `parameters`.
        size: the dimension of a quantum memory, or the number of states; "auto" chooses.
        objective: what the model is tuned for, after the likelihood.
        constraint: how a quantum model keeps its trace. "normalize" is a closed form, and "cvxpylayers" a
            convex projection. "auto" searches with the first, and ends with the second for up to two qubits.
        subject_to: further convex constraints on a quantum model, as in `QuantumStateChannel`: "unital",
            "ppt", a function of `choi[x][y]` that gives cvxpy constraints, or a list of these.
        rank: the number of Kraus operators for each input and output; "auto" is all size**2.
        levels, x_levels: quantise the output, or the input, to this many levels. By default, an analogue
            output is kept as it is.
        delay: pair x[t + delay] with y[t], so that a latency is negative; "auto" chooses.
        x_alphabet, y_alphabet: all the labels, if the record lacks some. `bit_labels` and `input_law` follow
            the order of `x_alphabet`, and without it the sorted labels.
        bit_labels: the bits of each input, such as "01", in the order of the labels; "auto" is the Gray code
            of a PAM, QAM or PSK constellation.
        input_law: Q, as "uniform", a `Source` or its table; "auto" estimates it on the training part.
        losses: a missing output is an "outcome" that the receiver sees, whose chance the model learns; or
            one of the "gaps" in the logging, which is summed over.
        validation, test: the fractions of the record that choose the model, and that give the figures.
        scoring: "rolling" chooses the model on the first 30% of the record, and scores each later block with
            that model trained on all that precedes the block. The result's channels have seen everything.
        skip: rows to leave out: N for the first N, -N for the last N, "A-B" for rows A to B counted from 1,
            or a list of these. Idle stretches and preambles are found without it.
        optimizer: of the stages after the search. "projected-gradient" and "em" are the paper's baselines,
            and replace the search too.
        starts: how many starts each search tries; "auto" goes on while they find better optima.
        max_steps: the most gradient evaluations in a stage.
        learning_rate: of "adam" or "projected-gradient".
        batch_size: the uses in a mini-batch of windows, for "adam".
        burn_in: the uses before each window, which only prepare the memory.
        seed: the same seed gives the same result.
        accelerator: where to train. Beside a CUDA device, "auto" times a gradient to choose.
        devices: the processes or GPUs on each node, which divide the data among them.
        callbacks: Lightning callbacks. They see every stage of every model, each as one `Trainer.fit` of a
            `ChannelModule`, whose `name` says which stage it is.
        logger: Lightning loggers, which get the figures of all stages on one axis of steps.
        out: a folder for the models, the report, the checkpoints and TensorBoard. Without it, nothing is
            written.
        resume: continue the interrupted run in that folder.
        overwrite: replace this record's run in that folder. Another record's is moved to `earlier/` there,
            and files that no fit wrote are kept.
        progress: show a progress bar and, after Ctrl-C, the best model so far, which `out` keeps in any case.
        **unknown: refused, with the list of settings.

    Returns:
        The result: `lower_bound` (None if none may be claimed), `log_likelihood`, `warnings` and `notes`;
        `channel` for bounds and decoding, and `likelihood_channel` to describe the data.

    >>> from qsclearn import example, simulate
    >>> record = simulate(example("binary-symmetric", p=0.11), 20_000, seed=0)
    >>> round(fit(record, model="classical", size=1, progress=False).lower_bound.value, 1)
    0.5
    """
    given = dict(locals())
    own = read_model(model, start)
    if own is not None:
        given["model"] = own.kind
    checked = Settings.of({name: given[name] for name in Settings.names()} | unknown)
    observers = Observers.of(callbacks, logger, progress)
    folder = None if out is None else Path(out)
    if is_gate_file(record):
        gates = GateJob.read({"record": record, "start": start or own}, checked)
        return fit_gates(gates, folder, resume, overwrite, observers)
    job = Job.of(record, checked, start, input_law, own)
    result = fit_record(job, folder, resume, overwrite, observers)
    if result is None:
        raise SystemExit(0)  # under torchrun, only the first process has a result to go on with
    return result


def fit_record(
    job: Job, out: Path | None, resume: bool, overwrite: bool, observers: Observers
) -> FitResult | None:
    if resume and (out is None or overwrite):
        raise InputError("resume needs the run's folder (out), and can't go with overwrite.")
    # A run goes on reading its record as it began to, or its checkpoints would have seen the test part.
    quantise = resume and out is not None and oldruns.is_from_first_release(out)
    older = resume and out is not None and oldruns.predates_losses(out)
    if older and job.record.missing is not None:
        job = replace(job, settings=replace(job.settings, losses="gaps"))
    record, settings = job.record, job.settings
    observers = replace(observers, settings=settings.as_dict())
    with stoppable(), ExitStack() as stack:
        prepared = prepare(record, settings, job.start or job.model, quantise=quantise, older=older)
        earlier = runfolder.stored_device(out) if resume and out is not None else None
        device = placement.device_for(prepared, earlier)
        notes = prepared.notes if device.note is None else (*prepared.notes, device.note)
        prepared = replace(prepared, device=device.kind, notes=notes)
        if out is not None and distributed.is_first():
            stack.enter_context(runfolder.locked(out))
            runfolder.claim(out, job, device, resume=resume, overwrite=overwrite, tell=observers.tell)
            if job.is_simulated:
                Ledger(out).enter(job.origin["record"])
                write_record(out / job.origin["record"], record)
            if job.start is not None and job.start_file is None:
                Ledger(out).enter(START)
                job.start.save(out / START)
        work = partial(_fit_and_write, prepared, job.config(), out, observers)
        return launcher.run(work, prepared.device, settings.devices)


def _fit_and_write(
    prepared: Prepared, config: dict[str, Any], out: Path | None, observers: Observers
) -> FitResult | None:
    """Every process runs this, so the results are written before the processes shut down."""
    if out is None or distributed.rank() > 0:
        return pipeline.run(prepared, out, observers)
    from qsclearn.report import board as final
    from qsclearn.report.page import write_report

    ledger, title = Ledger(out), Path(config.get("record", out.resolve())).name
    score = f"validation/{TAGS[prepared.objective]}"
    with closing(Board(out / "tensorboard", "fit", score, ledger)) as board:
        result = pipeline.run(prepared, out, observers, board)
        assert result is not None
        with saving(result):
            stored.write_result(result, out)
            ledger.remove(runfolder.BEST_SO_FAR)
            ledger.enter("report.html")
            write_report(result, out / "report.html", title)
            files = {name: Path(config.get(name, "none")).name for name in ("record", "start")}
            final.conclude(board, result, files | dict(observers.settings))
    return result
