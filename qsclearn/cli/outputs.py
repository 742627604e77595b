"""Where a command writes. Each place is checked before the work, so that none is lost."""

import itertools
import os
import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsclearn.errors import InputError
from qsclearn.io.files import refuse_inputs

if TYPE_CHECKING:
    from qsclearn.fitting.jobs import Job

_RUNS = Path("runs")
_READ = "record", "outputs", "inputs", "model", "channel", "input_law"  # the arguments that may name a file
_SUFFIXES = re.compile(r"(\.[A-Za-z][\w-]*|\.01)?(\.(gz|bz2|xz|zip|zst))?$")
_PICTURE_HEIGHT = (440).to_bytes(4)  # of capacity.png, as bytes 20 to 24 of a PNG file give it


def stem_of(path: Any) -> str:
    """snr_0.5 for snr_0.5.csv, and for snr_0.5.csv.gz."""
    return _SUFFIXES.sub("", Path(path).name, count=1).strip(".") or "run"


def new_folder(stem: str, first: int = 1) -> Path:
    names = (stem if number == 1 else f"{stem}-{number}" for number in itertools.count(first))
    return next(_RUNS / name for name in names if not os.path.lexists(_RUNS / name))


def _numbered_folders(stem: str) -> dict[Path, int]:
    """Those that `new_folder` may have named, with their numbers, from the first to the latest."""
    numbers = {}
    for path in _RUNS.glob("*"):
        match = re.fullmatch(rf"{re.escape(stem)}(?:-([1-9][0-9]*))?", path.name)
        if match:
            numbers[path] = int(match[1] or 1)
    return dict(sorted(numbers.items(), key=lambda item: item[1]))


def run_folder(arguments: Namespace, job: "Job") -> Path:
    """The folder that was named; else a new one under runs/, or this record's to resume or overwrite."""
    if arguments.out is None:
        if "TORCHELASTIC_RUN_ID" in os.environ:
            raise InputError("Under torchrun, name the run's folder with --out.")
        arguments.out = _default_folder(arguments, job)
    return Path(arguments.out)


def _default_folder(arguments: Namespace, job: "Job") -> Path:
    stem = stem_of(job.origin["record"])
    former_stem = Path(job.origin["record"]).name.split(".")[0] or "run"  # of versions 0.1 and 0.2
    folders = _numbered_folders(former_stem) | _numbered_folders(stem)
    own = [folder for folder in folders if job.has_record_of(folder)]
    if own and (arguments.resume or arguments.overwrite):
        same = [folder for folder in own if job.has_data_of(folder) and not job.changes_from(folder)]
        return (same or own)[-1]
    # Numbers only rise, so that the highest is a record's latest run even after some were deleted.
    numbers = [number for folder, number in _numbered_folders(stem).items() if folder in own]
    folder = new_folder(stem, max(numbers, default=1))
    if arguments.resume and folders:
        print(f"qsclearn: {_RUNS} has no run of this record, so one starts in {folder}.", file=sys.stderr)
    return folder


def _inputs(arguments: Namespace) -> list[Any]:
    return [getattr(arguments, name, None) for name in _READ]


def _check_writable(folder: Path, target: Any) -> None:
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write {target}: {nearest} is no folder that can be written.")


def check_file(arguments: Namespace) -> None:
    """The file of --out must be no input, and may exist only with --overwrite."""
    out = Path(arguments.out)
    refuse_inputs([out], _inputs(arguments))
    if out.is_dir():
        raise InputError(f"--out must name a file, but {out} is a folder.")
    if os.path.lexists(out) and not arguments.overwrite:
        raise InputError(f"{out} exists. Choose another --out: with --overwrite, its content would be lost.")
    _check_writable(out.absolute().parent, out)


def _is_capacity_picture(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as stream:
        header = stream.read(100)
    return header[20:24] == _PICTURE_HEIGHT and b"Matplotlib" in header


def capacity_picture(arguments: Namespace) -> Path:
    """Its place in the folder of --logs. It replaces only an earlier picture of its kind."""
    folder = Path(arguments.logs or new_folder(f"capacity-{stem_of(arguments.channel)}"))
    picture = folder / "capacity.png"
    refuse_inputs([folder, picture], _inputs(arguments), flag="--logs")
    if os.path.lexists(picture) and not _is_capacity_picture(picture):
        raise InputError(f"{picture} exists, and capacity did not draw it. Choose another --logs.")
    _check_writable(folder.absolute(), picture)
    return picture
