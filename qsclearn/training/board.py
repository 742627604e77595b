"""TensorBoard: a run for each candidate, with its stages end to end, and one run for the whole job."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.loggers import TensorBoardLogger

from qsclearn.channels.base import Channel
from qsclearn.summaries import Remarks, as_text
from qsclearn.training.ledger import Ledger
from qsclearn.training.pictures import picture_of

_SUFFIX = ".qsclearn"  # of our event files, which tells them from a user's in the same folder
EVENTS = f"events.out.tfevents.*{_SUFFIX}"
_FLUSH_SECONDS = 2

Entry = tuple[int, float, dict[str, float]]  # the Trainer's step, the time, and the figures by their tags
Tagging = Callable[[str], str | None]  # gives a figure's tag on the board, or None to leave it out


class Board:
    """The runs of one job.

    Args:
        folder: holds a folder for each run.
        name: of the job's own run.
        score: the tag whose best value so far is that run's curve.
        ledger: of a job that owns its folder. Its earlier events are deleted, since a resumed fit gives
            them again from its checkpoints.
    """

    def __init__(self, folder: Path, name: str, score: str, ledger: Ledger | None = None) -> None:
        self.folder, self.name, self._score, self._ledger = folder, name, score, ledger
        self._writers: dict[str, Any] = {}
        self._lengths: dict[str, int] = {}  # the steps in each candidate's run
        self._best = -math.inf
        if ledger is not None:
            for path in ledger.existing(entry for entry in ledger.entries() if entry.endswith(EVENTS)):
                path.unlink()
                with suppress(OSError):  # it holds other files
                    path.parent.rmdir()

    def _enter(self, run: str) -> None:
        if self._ledger is not None:
            self._ledger.enter((self.folder / run / EVENTS).relative_to(self._ledger.folder).as_posix())

    def writer(self, run: str) -> Any:
        from torch.utils.tensorboard import SummaryWriter

        if run not in self._writers:
            self._enter(run)
            # The purge makes a TensorBoard that is open already forget what was deleted.
            options = {"purge_step": 0, "flush_secs": _FLUSH_SECONDS, "filename_suffix": _SUFFIX}
            self._writers[run] = SummaryWriter(str(self.folder / run), **options)
        return self._writers[run]

    def length(self, run: str) -> int:
        return self._lengths.get(run, 0)

    @property
    def _last_step(self) -> int:
        """On the job's axis, which counts the steps of all candidates."""
        return max(sum(self._lengths.values()) - 1, 0)

    def add(self, run: str, step: int, figures: Mapping[str, float], when: float | None = None) -> None:
        for tag, value in figures.items():
            self.writer(run).add_scalar(tag, value, step, when)
        if run != self.name:
            self._lengths[run] = max(self.length(run), step + 1)

    def compete(self, figures: Mapping[str, float], when: float | None = None) -> None:
        """Extend the curve of the best score so far."""
        if math.isfinite(figures.get(self._score, math.nan)):
            self._best = max(self._best, figures[self._score])
            self.add(self.name, self._last_step, {self._score: self._best}, when)

    def settle(self, run: str, score: float) -> None:
        """End a candidate's curve at the model that it kept, which need not be its last step's."""
        self.add(run, self.length(run), {self._score: score})
        self.compete({self._score: score})

    def mark_chosen(self, run: str) -> None:
        """Rename the winner's run, which is then complete."""
        if run not in self._writers:
            return
        self._writers.pop(run).close()
        self._enter(f"{run}-chosen")
        (self.folder / f"{run}-chosen").mkdir(exist_ok=True)
        for path in (self.folder / run).glob(EVENTS):
            path.rename(self.folder / f"{run}-chosen" / path.name)
        with suppress(OSError):  # it holds other files
            (self.folder / run).rmdir()

    def conclude(
        self,
        result: Any,
        figures: Mapping[str, float],
        pictures: Mapping[str, np.ndarray],
        hparams: Mapping[str, Any],
    ) -> None:
        """Write the result's summary and warnings, its figures and pictures, and its row in HParams.

        The row comes last of all, since TensorBoard lets none be revised.
        """
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb

        writer, step = self.writer(self.name), self._last_step
        self.add(self.name, step, figures)
        texts = {"summary": str(result), "warnings": as_text(Remarks("", result.warnings)) or "None."}
        for tag, text in texts.items():  # indented, so that Markdown leaves it as it is
            writer.add_text(tag, "\n".join(f"    {line}" for line in text.splitlines()), step)
        for tag, picture in pictures.items():
            writer.add_image(tag, picture, step, dataformats="HWC")
        cells = {key: _cell(value) for key, value in hparams.items()} | {"warnings": len(result.warnings)}
        # With no name of its own, the row is named after its run, and is never averaged with another.
        writer.file_writer.add_summary(hparams_pb(cells, trial_id=""))

    def close(self) -> None:
        while self._writers:
            self._writers.popitem()[1].close()


def _cell(value: Any) -> bool | int | float | str:
    return value if isinstance(value, bool | int | float | str) else str(value)


class StageLogger(TensorBoardLogger):
    """Adds one stage to the end of a candidate's run.

    Args:
        run: the candidate; None for a stage that belongs to none, and is not shown.
        competes: whether its scores count for the best so far.
        earlier: the entries of the same stage, before it was interrupted.

    Attributes:
        entries: all that it has logged, for the stage's checkpoint.
    """

    def __init__(
        self,
        board: Board,
        run: str | None,
        tagging: Tagging = lambda tag: tag,
        *,
        competes: bool = True,
        earlier: Sequence[Entry] = (),
    ) -> None:
        super().__init__(board.folder, name=run or board.name, version="", default_hp_metric=False)
        self._board, self._is_shown, self._tagging, self._competes = board, run is not None, tagging, competes
        self._offset = board.length(self.name)
        self.entries: list[Entry] = []
        for entry in earlier:
            self._write(entry)

    @property
    def experiment(self) -> Any:
        return self._board.writer(self.name)

    def _write(self, entry: Entry) -> None:
        self.entries.append(entry)
        step, when, logged = entry
        tags = {tag: self._tagging(tag) for tag in logged}
        figures = {shown: logged[tag] for tag, shown in tags.items() if shown is not None}
        if self._is_shown:
            self._board.add(self.name, self._offset + max(step - self.entries[0][0], 0), figures, when)
            if self._competes:
                self._board.compete(figures, when)

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        """Without the curve of the epoch, which would push the real ones out of view."""
        if step is None:
            step = self.entries[-1][0] if self.entries else 0
        figures = {tag: float(value) for tag, value in metrics.items() if tag != "epoch"}
        self._write((int(step), time.time(), figures))

    def draw(self, channel: Channel) -> None:
        for tag, picture in picture_of(channel).items() if self._is_shown else ():
            step = max(self._board.length(self.name) - 1, 0)
            self.experiment.add_image(tag, picture, step, dataformats="HWC")

    def log_hyperparams(self, *arguments: Any, **options: Any) -> None:
        """The table has one row for the whole job, which `Board.conclude` writes."""

    def save(self) -> None:
        """The settings are in the job's own run, so there is no hparams.yaml."""

    def finalize(self, status: str) -> None:
        """The run goes on with the next stage, and the board closes it."""
