"""The folder of a run: who may write to it, and whether it can be resumed."""

import itertools
import json
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import yaml

from qsclearn.errors import InputError
from qsclearn.fitting import oldruns
from qsclearn.fitting.jobs import CONFIG, MANIFEST, START, Job, stored_config, stored_identity
from qsclearn.fitting.stored import DETAILS
from qsclearn.io.files import is_among, refuse_inputs, write_text
from qsclearn.training.accelerator import Device
from qsclearn.training.ledger import LEDGER, Ledger, refuse_to_replace
from qsclearn.version import __version__

BEST_SO_FAR = "best-so-far.npz"  # of a fit that was interrupted
_MODELS = "model.npz", "likelihood.npz", "checkpoints/model.ckpt", BEST_SO_FAR
_RESULTS = "result.json", "report.html", DETAILS, *_MODELS
_SUBFOLDERS = "checkpoints", "tensorboard"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Refuse a folder in which another fit is running, as when srun starts one command several times."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            try:
                folder.mkdir(parents=True, exist_ok=True)
                handle = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, handle)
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


def stored_device(folder: Path) -> Device | None:
    """Where the folder's run trained last, if its manifest says so."""
    try:
        device = Device(**json.loads((folder / MANIFEST).read_bytes())["device"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return device if device.kind in ("cpu", "cuda") else None


def claim(
    folder: Path, job: Job, device: Device, *, resume: bool, overwrite: bool, tell: Callable[[str], None]
) -> None:
    """Make `folder` this job's, or refuse before anything in it has changed."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, so it can't be the run's folder.")
    ledger = Ledger(folder)
    entries = ledger.entries() or oldruns.entries(folder, stored_config(folder).get("record") == "demo.csv")
    resumes = resume and MANIFEST in entries and (folder / MANIFEST).exists()
    keeps_config = is_among(folder / CONFIG, job.inputs) and (resumes or job.has_config_of(folder))
    _check_names(ledger, entries, job, keeps_config)
    if resumes:
        _check_resumable(folder, job)
    elif not overwrite:
        _check_empty(folder, job, MANIFEST in entries)
    try:
        if resumes:
            if oldruns.is_from_first_release(folder) and not ledger.entries():
                tell(f"{folder} is from version 0.1, whose stages can't be resumed. They are done again.")
            ledger.write(entries)
            oldruns.keep_first_results(folder)
            manifest = json.loads((folder / MANIFEST).read_bytes())
        else:
            _clear(ledger, entries, job, tell)
            kept = [entry for entry in entries if is_among(folder / entry, job.inputs)]
            ledger.write([MANIFEST, *kept])
            manifest = {"format_version": 1, "qsclearn": __version__, "run": job.identity}
        write_text(folder / MANIFEST, json.dumps(manifest | {"device": device._asdict()}, indent=2))
        if not keeps_config:
            ledger.enter(CONFIG)
            config = job.config()
            if device.note is not None:  # "auto" might choose otherwise in a repeat of the run
                config["accelerator"] = device.kind
            write_text(folder / CONFIG, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
    except OSError as error:
        raise InputError(f"Can't write to {folder}: {error.strerror}.") from None


def _check_names(ledger: Ledger, entries: list[str], job: Job, keeps_config: bool) -> None:
    """Refuse if a name that the run needs is taken by one of its inputs, or by a user's file."""
    names = [*_RESULTS, MANIFEST, LEDGER]
    if not keeps_config:
        names.append(CONFIG)
    if job.is_simulated:
        names.append(job.origin["record"])
    if job.start is not None and job.start_file is None:
        names.append(START)
    refuse_inputs(ledger.existing(names), job.inputs)
    taken = [path for path in ledger.existing(_SUBFOLDERS) if not path.is_dir()]
    taken += [path for path in ledger.existing(names) if path.is_dir()]
    refuse_to_replace(taken or ledger.existing(name for name in names if name not in entries))


def _check_resumable(folder: Path, job: Job) -> None:
    if not stored_identity(folder):
        raise InputError(f"Can't resume: {folder / MANIFEST} is damaged. Start again in another --out.")
    if not job.has_data_of(folder):
        raise InputError(f"Can't resume {folder}: it was started on other data.")
    changes = job.changes_from(folder)
    if changes:
        raise InputError(f"Can't resume {folder} with other settings: {'; '.join(changes)}.")


def _is_own(folder: Path, job: Job) -> bool:
    return job.has_data_of(folder) or job.has_origin_of(folder)


def _check_empty(folder: Path, job: Job, has_run: bool) -> None:
    files = (path for path in folder.rglob("*") if path.is_file())
    if all(path.suffix == ".partial" or path == folder / LEDGER for path in files):
        return
    if not has_run:
        hint = "It holds no run. Choose another --out, or pass --overwrite, which keeps the files there."
    elif _is_own(folder, job):
        hint = "It holds a run of this record, which --resume continues. For a new run, choose another --out."
    else:
        hint = "It holds the run of another record. Choose another --out."
    raise InputError(f"The folder {folder} exists and is not empty. {hint}")


def _clear(ledger: Ledger, entries: list[str], job: Job, tell: Callable[[str], None]) -> None:
    """Delete this record's earlier run, and move another record's aside. The job's inputs stay."""
    folder = ledger.folder
    unfinished = [Path(entry).with_name(f".{Path(entry).name}.*.partial").as_posix() for entry in entries]
    files = [path for path in ledger.existing([*entries, *unfinished]) if not path.is_dir()]
    files = [path for path in dict.fromkeys(files) if not is_among(path, job.inputs)]
    # These go last, so that the rest is still known as a run's if this is interrupted.
    files.sort(key=lambda path: path in (folder / CONFIG, folder / MANIFEST, folder / LEDGER))
    has_other_data = bool(stored_identity(folder)) and not job.has_data_of(folder)
    if (_is_own(folder, job) and not has_other_data) or files in ([], [folder / LEDGER]):
        for path in files:
            path.unlink()
    else:
        places = (folder / "earlier" / str(number) for number in itertools.count(1))
        aside = next(place for place in places if not os.path.lexists(place))
        for path in files:
            target = aside / path.relative_to(folder)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(path, target)
        tell(f"{folder} held the run of another record, which is now in {aside}.")
    emptied = {parent for path in files for parent in path.relative_to(folder).parents[:-1]}
    for parent in sorted(emptied, reverse=True):
        with suppress(OSError):  # it holds a user's files
            (folder / parent).rmdir()
