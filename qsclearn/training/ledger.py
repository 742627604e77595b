"""The list of the files that a run wrote in its folder. It replaces and removes no others."""

import os
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

from qsclearn.errors import InputError
from qsclearn.io.files import write_text

LEDGER = "checkpoints/written.txt"
_HEADING = "# qsclearn wrote these files, and --overwrite removes no others."


class Ledger:
    """An entry is a path within the folder, with * for what TensorBoard adds to a name.

    It is made before its file is written, so a kill leaves no file unlisted.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def entries(self) -> list[str]:
        """These include the ledger itself. There are none if the folder has no ledger."""
        try:
            heading, *lines = (self.folder / LEDGER).read_text(encoding="utf-8").splitlines()
        except (OSError, ValueError):
            return []
        return [LEDGER, *filter(_stays_inside, lines)] if heading == _HEADING else []

    def write(self, entries: Iterable[str]) -> None:
        lines = [entry for entry in dict.fromkeys(entries) if entry != LEDGER]
        write_text(self.folder / LEDGER, "\n".join([_HEADING, *lines, ""]))

    def existing(self, entries: Iterable[str]) -> list[Path]:
        """What the folder holds under these names, broken links included."""
        paths: list[Path] = []
        for entry in entries:
            paths += self.folder.glob(entry) if "*" in entry else [self.folder / entry]
        return [path for path in paths if os.path.lexists(path)]

    def enter(self, *names: str) -> None:
        """Announce files that are about to be written, or refuse if somebody else's have these names."""
        entries = self.entries()
        new = [name for name in names if name not in entries]
        refuse_to_replace(self.existing(new))
        if new:
            self.write([*entries, *new])

    def remove(self, name: str) -> None:
        """Delete this file, if the run wrote it."""
        entries = self.entries()
        if name in entries:
            (self.folder / name).unlink(missing_ok=True)
            self.write(entry for entry in entries if entry != name)


def _stays_inside(entry: str) -> bool:
    path = PurePosixPath(entry)
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts


def refuse_to_replace(paths: list[Path]) -> None:
    if paths:
        raise InputError(
            f"The run would replace {', '.join(map(str, paths))}, which no fit wrote there. "
            "Choose another --out."
        )
