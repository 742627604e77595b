"""The program of each further process of `--devices N`: python -m qsclearn.training.worker FOLDER PARENT."""

import os
import pickle
import shutil
import sys
import threading
import time
import traceback
from pathlib import Path

from qsclearn.errors import InputError
from qsclearn.io.files import atomic


def _follow(parent: int, folder: Path) -> None:
    """End this process once the first has gone, even by a kill."""
    while os.getppid() == parent:
        time.sleep(0.1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def _serve(folder: Path, rank: int) -> None:
    from qsclearn.training import distributed  # seconds, during which the parent is followed

    with open(folder / "job", "rb") as stream:
        job, kind = pickle.load(stream)  # the first process wrote it, in a folder only this user can open
    (folder / f"ready-{rank}").touch()
    with distributed.group(kind, folder / "store"):
        try:
            job()
        except Exception as error:
            _fail(folder, rank, error)  # before the others lose their connection, and fail too


def _fail(folder: Path, rank: int, error: Exception) -> None:
    """Leave the error for the first process to raise."""
    if not isinstance(error, InputError | MemoryError):
        told = "".join(traceback.format_exception(error))
        error = ChildProcessError(f"Training process {rank} failed with {error!r}.")
        error.add_note(told)
    try:
        if folder.exists():
            with atomic(folder / f"error-{time.time_ns()}") as stream:
                pickle.dump(error, stream)
        sys.stdout.flush()
    finally:
        os._exit(1)


def main() -> None:
    folder, rank = Path(sys.argv[1]), int(os.environ["RANK"])
    if os.name == "posix":
        threading.Thread(target=_follow, args=(int(sys.argv[2]), folder), daemon=True).start()
    try:
        _serve(folder, rank)
    except Exception as error:
        _fail(folder, rank, error)


if __name__ == "__main__":
    main()
