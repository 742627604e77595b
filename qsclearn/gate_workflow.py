"""`fit` for a file of gate strings: its settings, and its run folder."""

import json
import os
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from qsclearn.errors import InputError
from qsclearn.fitting import runfolder
from qsclearn.fitting.jobs import Job
from qsclearn.fitting.settings import Settings
from qsclearn.gates import fitting
from qsclearn.gates.circuits import Circuits
from qsclearn.gates.reading import read_circuits
from qsclearn.gates.result import GateFit
from qsclearn.io.files import saving, write_text
from qsclearn.training.accelerator import Device
from qsclearn.training.board import Board
from qsclearn.training.interrupts import stoppable
from qsclearn.training.ledger import Ledger
from qsclearn.training.pictures import picture_of
from qsclearn.training.runner import Observers

_SETTINGS = "size", "validation", "test", "starts", "max_steps", "seed"
# What every fit of gate strings does anyway.
_IMPLIED = {"model": "quantum", "objective": "likelihood", "constraint": "normalize", "accelerator": "cpu"}


@dataclass(frozen=True)
class GateJob(Job):
    """A job whose record is circuits."""

    record: Circuits  # type: ignore[assignment]

    def __post_init__(self) -> None:
        fitting.check(self.record, self.settings)

    @classmethod
    def read(cls, origin: Mapping[str, Any], settings: Settings, config: Any = None) -> "GateJob":
        """Read the file that `origin` names, and refuse the options that don't apply to it."""
        path, plain = origin["record"], Settings().as_dict()
        refused = [name for name, value in origin.items() if name != "record" and value is not None]
        for name, value in settings.as_dict().items():
            if name not in _SETTINGS and value not in (plain[name], _IMPLIED.get(name)):
                refused.append(name)
        if refused:
            raise InputError(
                f"{path} holds gate strings, for which these make no sense: {_flags(refused)}. The settings "
                f"that apply are {_flags(_SETTINGS)}."
            )
        circuits, path = read_circuits(path), os.path.abspath(os.path.expanduser(path))
        return cls(circuits, settings, {"record": path}, inputs=(path, config))

    @cached_property
    def identity(self) -> dict[str, Any]:
        return {"data": self.record.digest(), **{name: getattr(self.settings, name) for name in _SETTINGS}}

    def changes_from(self, folder: Path) -> list[str]:
        return [change for change in super().changes_from(folder) if change.split()[0] in _SETTINGS]


def _flags(names: Any) -> str:
    flags = (f"--{name.replace('_', '-')}" for name in names)
    return ", ".join("a second file" if flag == "--outputs" else flag for flag in flags)


def fit_gates(job: GateJob, out: Path | None, resume: bool, overwrite: bool, observers: Observers) -> GateFit:
    if resume and (out is None or overwrite):
        raise InputError("resume needs the run's folder (out), and can't go with overwrite.")
    observers = replace(observers, settings={name: job.settings.as_dict()[name] for name in _SETTINGS})
    with stoppable(), ExitStack() as stack:
        if out is None:
            return fitting.fit_circuits(job.record, job.settings, None, observers)
        stack.enter_context(runfolder.locked(out))
        runfolder.claim(out, job, Device("cpu"), resume=resume, overwrite=overwrite, tell=observers.tell)
        board = stack.enter_context(closing(Board(out / "tensorboard", "fit", "", Ledger(out))))
        result = fitting.fit_circuits(job.record, job.settings, out, observers, board)
        with saving(result):
            title = Path(job.origin["record"]).name
            _write(result, out, title)
            _conclude(board, result, {"record": title, **observers.settings})
        return result


def _write(result: GateFit, out: Path, title: str) -> None:
    from qsclearn.report.gates import write_report

    Ledger(out).enter("model.npz", "result.json", "report.html")
    result.channel.save(out / "model.npz")
    write_text(out / "result.json", json.dumps(result.to_dict(), indent=2, allow_nan=False) + "\n")
    write_report(result, out / "report.html", title)


def _conclude(board: Board, result: GateFit, settings: dict[str, Any]) -> None:
    board.mark_chosen(f"size-{result.size}")
    figures = {"result/deviance": result.deviance, "result/expected_deviance": result.expected_deviance}
    row = {"chosen_model": f"quantum-{result.size}", **settings}
    board.conclude(result, figures, picture_of(result.channel), row)
