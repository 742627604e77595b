"""`track`: a record goes in; a bound for each of its blocks comes out."""

import json
import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, cast

from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger
from matplotlib.image import imsave

from qsclearn import limits
from qsclearn.channels.base import Channel
from qsclearn.errors import InputError
from qsclearn.fitting import oldruns, placement, runfolder
from qsclearn.fitting.jobs import Job
from qsclearn.fitting.pipeline import running
from qsclearn.fitting.settings import NOT_FOR_TRACKING, Settings
from qsclearn.fitting.tracked import TrackedBlock, TrackResult
from qsclearn.fitting.tracking import Tracker, prepare_blocks
from qsclearn.gates.reading import is_gate_file
from qsclearn.io.files import atomic, refuse_inputs, saving, write_text
from qsclearn.rates import losses
from qsclearn.report.board import rendered
from qsclearn.report.track import rate_against_time
from qsclearn.training.board import Board
from qsclearn.training.interrupts import stoppable
from qsclearn.training.ledger import Ledger
from qsclearn.training.runner import Observers

_FILES = "track.json", "track.png"
_INCHES = 8, 3.6


def track(
    record: Any,
    blocks: int = 10,
    *,
    callbacks: Callback | Sequence[Callback] | None = None,
    logger: Logger | Sequence[Logger] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **settings: Any,
) -> TrackResult:
    """Bound the information rate in each block of a record, with a model that has seen only earlier uses.

    The bound of a block of n uses is (log2 A(y | x) - log2 (QA)(y)) / n, as in `fit`. A is the last block's
    model, trained further on the latest blocks. So the first block has no bound.

    Args:
        record: as in `fit`.
        blocks: how many, of equal length.
        callbacks, logger, progress: as in `fit`.
        out: a folder for track.json, track.png and TensorBoard. Without it, nothing is written.
        overwrite: replace what an earlier `track` wrote there.
        **settings: those of `fit`, but for `validation`, `test`, `scoring` and `devices`.

    Returns:
        The result. Each of its `blocks` has `rows`, `lower_bound` (or None), `log_likelihood`, `warnings`
        and `channel`.

    >>> from qsclearn import example, simulate
    >>> record = simulate(example("binary-symmetric", p=0.11), 20_000, seed=0)
    >>> last = track(record, blocks=2, size=1, progress=False).blocks[-1]
    >>> last.rows, f"{last.lower_bound:.1f}"
    ((10000, 20000), '0.5')
    """
    for name in {"start", "resume", *NOT_FOR_TRACKING} & set(settings):
        raise InputError(f"{name} is a setting of fit, which track doesn't take.")
    if isinstance(settings.get("model"), Channel):
        raise InputError(
            "track trains free models. For your own, call fit(record[a:b], model=...) on each block."
        )
    if is_gate_file(record):
        raise InputError(f"{record} holds gate strings, which have no order in time.")
    job = Job.of(record, Settings.of(settings), None, settings.get("input_law"))
    observers = Observers.of(callbacks, logger, progress)
    return track_record(job, blocks, None if out is None else Path(out), overwrite, observers)


def track_record(
    job: Job, blocks: int, out: Path | None, overwrite: bool, observers: Observers
) -> TrackResult:
    blocks = limits.whole("blocks", blocks, 2)
    with stoppable(), ExitStack() as stack:
        prepared = prepare_blocks(job.record, job.settings, blocks)
        prepared, board = replace(prepared, device=placement.device_for(prepared, None).kind), None
        if out is not None:
            stack.enter_context(runfolder.locked(out))
            ledger = _claimed(out, job, overwrite)
            board = stack.enter_context(closing(Board(out / "tensorboard", "track", "", ledger)))
        found = []
        with running(prepared, None, observers) as runner:
            for block in Tracker(prepared, runner, blocks):
                found.append(block)
                if board is not None:
                    board.add(board.name, sum(block.rows) // 2, _by_tags(block))
        cautions = (
            *prepared.doubts,
            *losses.warnings_about(prepared.coding, prepared.whole, found[-1].lower_bound),
        )
        result = TrackResult(tuple(found), cautions, prepared.notes, out)
        if out is not None and board is not None:
            with saving(result):
                _write(result, out, board, job)
        return result


def _claimed(out: Path, job: Job, overwrite: bool) -> Ledger:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, so it can't be the run's folder.")
    ledger = Ledger(out)
    entries = ledger.entries() or oldruns.entries(out, is_demo=False)
    if entries and _FILES[0] not in entries:
        raise InputError(f"The folder {out} holds a fit. Choose another --out.")
    if entries and (out / _FILES[0]).exists() and not overwrite:
        raise InputError(f"The folder {out} holds an earlier track. Choose another --out, or --overwrite it.")
    refuse_inputs(ledger.existing(_FILES), job.inputs)
    try:
        ledger.enter(*_FILES)
    except OSError as error:
        raise InputError(f"Can't write to {out}: {error.strerror}.") from None
    return ledger


def _by_tags(block: TrackedBlock) -> dict[str, float]:
    figures = {} if block.log_likelihood is None else {"test/log_likelihood": block.log_likelihood.value}
    if block.lower_bound is not None:
        low, high = block.lower_bound.interval()
        figures["test/lower_bound"] = block.lower_bound.value
        figures |= {"test/lower_bound_interval_low": low, "test/lower_bound_interval_high": high}
    return figures


def _write(result: TrackResult, out: Path, board: Board, job: Job) -> None:
    write_text(out / "track.json", json.dumps(result.to_dict(), indent=2, allow_nan=False) + "\n")
    picture = rendered(partial(rate_against_time, result), _INCHES)
    with atomic(out / "track.png") as stream:
        imsave(cast(BinaryIO, stream), picture, format="png")
    settings = {key: value for key, value in job.settings.as_dict().items() if key not in NOT_FOR_TRACKING}
    row = {"record": Path(job.origin.get("record", "none")).name, "blocks": len(result.blocks)}
    board.conclude(result, {}, {"result/rate_against_time": picture}, row | settings)
