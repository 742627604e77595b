"""The folder of a run: who may write to it, and whether it can be resumed."""

import hashlib
import json
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from qsclearn.errors import InputError
from qsclearn.fitting.settings import Settings
from qsclearn.io.files import write_text
from qsclearn.records.record import Record
from qsclearn.version import __version__

# Version 0.1 ran as these values do.
_ADDED_SETTINGS = {"subject_to": [], "bit_labels": "auto", "scoring": "held-out", "skip": "auto"}
BEST_SO_FAR = "best-so-far.npz"  # of a fit that was interrupted
_OURS = (
    BEST_SO_FAR,
    "result.json",
    "model.npz",
    "likelihood.npz",
    "config.yaml",
    "report.html",
    "tensorboard",
    "checkpoints",
)


def _digest(record: Record) -> str:
    digest = hashlib.sha256()
    for column in (record.x, record.y, record.missing, record.lengths, record.counts):
        digest.update(b"-" if column is None else np.ascontiguousarray(column).view(np.uint8).data)
    return digest.hexdigest()


def is_from_first_release(folder: Path) -> bool:
    try:
        return bool(json.loads((folder / "checkpoints" / "run.json").read_text())["qsclearn"] == "0.1.0")
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _keep_earlier_results(folder: Path) -> None:
    """That release's stages can't be taken over, so the fit is redone and may come out a little apart."""
    kept = folder / "checkpoints" / "results-0.1.0"
    if is_from_first_release(folder) and (folder / "result.json").exists() and not kept.exists():
        kept.mkdir()
        for name in (*_OURS, "checkpoints/model.ckpt"):
            if (folder / name).is_file():
                shutil.copy2(folder / name, kept)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Refuse a folder in which another fit is running, as when srun starts one command several times."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            try:
                folder.mkdir(parents=True, exist_ok=True)
                stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                stack.callback(fcntl.flock, handle, fcntl.LOCK_UN)  # a forked process would keep it
            except BlockingIOError:
                raise InputError(
                    f"Another fit is running in {folder}. Give each its own --out; to divide one fit among "
                    "processes, start it once with --devices."
                ) from None
            except OSError:
                pass  # some file systems have no locks, and `claim` explains a folder that is unusable
        yield


def claim(folder: Path, record: Record, settings: Settings, *, resume: bool, overwrite: bool) -> None:
    """Make `folder` this run's, or refuse. Files that a run doesn't write are never touched."""
    identity = json.loads(json.dumps({"data": _digest(record), **settings.as_dict()}))
    del identity["accelerator"]
    manifest = folder / "checkpoints" / "run.json"
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, so it can't be the run's folder.")
    if resume and manifest.exists():
        try:
            earlier = json.loads(manifest.read_text())["run"]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"Can't resume: {manifest} is damaged. Start again with --overwrite.") from None
        if earlier.get("data") != identity["data"]:
            raise InputError(f"Can't resume {folder}: it was started on other data.")
        if changed := [
            f"{key} was {value!r}, is {identity[key]!r}"
            for key, value in (_ADDED_SETTINGS | earlier).items()
            if identity[key] != value
        ]:
            raise InputError(f"Can't resume {folder} with other settings: {'; '.join(changed)}.")
        _keep_earlier_results(folder)
        return
    if any(path.is_file() and path.suffix != ".partial" for path in folder.rglob("*")) and not overwrite:
        hint = "It holds no run to resume." if resume else "--resume continues its run."
        raise InputError(
            f"The folder {folder} exists and is not empty. {hint} Choose another --out, or pass --overwrite."
        )
    try:
        for path in (folder / name for name in _OURS):
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(missing_ok=True)
        write_text(
            manifest, json.dumps({"format_version": 1, "qsclearn": __version__, "run": identity}, indent=2)
        )
    except OSError as error:
        raise InputError(f"Can't write to {folder}: {error.strerror}.") from None
