"""A checksum of all the source that a kernel can take code or constants from."""

import hashlib
import re
from functools import cache
from pathlib import Path

# A regular expression, since parsing the files would add a noticeable time to every start.
_IMPORT = re.compile(rb"^ *(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)", re.MULTILINE)


@cache
def _read(path: Path) -> tuple[bytes, list[str]]:
    """The file's digest, and the dotted names that it imports, of modules or of their members."""
    source = path.read_bytes()
    names = []
    for origin, listed in _IMPORT.findall(source):
        words = re.findall(r"[\w.]+", listed.decode())
        if origin:
            names += [origin.decode(), *(f"{origin.decode()}.{word}" for word in words)]
        else:
            names += words
    return hashlib.sha256(source).digest(), names


@cache
def _imported(path: Path, package: Path) -> list[Path]:
    """The package's files that `path` imports. Its top `__init__` is left out: that names everything."""
    files: list[Path] = []
    for name in _read(path)[1]:
        top, *parts = name.split(".")
        if top == package.name and parts:
            module = package.joinpath(*parts)
            files += filter(Path.is_file, (module.with_suffix(".py"), module / "__init__.py"))
    return files


def sources_of(path: Path) -> list[Path]:
    """The file, and those of its package that it imports by absolute names, directly or not."""
    package = path.parent
    while (package.parent / "__init__.py").is_file():
        package = package.parent
    found, waiting = {path}, [path]
    while waiting:
        new = set(_imported(waiting.pop(), package)) - found
        found |= new
        waiting += new
    return sorted(found)


@cache
def stamp_of(path: Path) -> str:
    return hashlib.sha256(b"".join(_read(source)[0] for source in sources_of(path))).hexdigest()[:16]
