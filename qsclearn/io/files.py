"""Settings files, and safe writes: a reader sees the old file or the whole new one, even after a kill."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from qsclearn.errors import InputError


class UnsavedError(OSError):
    """A file could not be written, after the work was done. `result` holds what the work gave."""

    result: Any = None


@contextmanager
def saving(result: Any) -> Iterator[None]:
    """A write that fails in this block doesn't take `result` with it."""
    try:
        yield
    except OSError as error:
        unsaved = UnsavedError(error.errno, error.strerror or str(error), error.filename)
        unsaved.result = result
        raise unsaved from error


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """The system's errors in this block name `path`. That of a full disk would name nothing."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a binary file that takes the place of `path` once the block ends without an error."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    with naming(target):
        try:
            with open(partial, "wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)


def is_among(path: Path, others: Iterable[Any]) -> bool:
    """Whether one of `others` names the same file, by any path or link. They need not all be paths."""
    for other in others:
        with suppress(OSError, ValueError):
            if isinstance(other, str | os.PathLike) and path.samefile(other):
                return True
    return False


def refuse_inputs(targets: Iterable[Path], inputs: Iterable[Any], flag: str = "--out") -> None:
    """Refuse to write to a file that the job reads."""
    inputs = list(inputs)
    for target in targets:
        if is_among(target, inputs):
            raise InputError(f"{target} is an input of this job, and would be lost. Choose another {flag}.")


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with atomic(path) as stream:
        stream.write(text.encode())


def read_yaml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keys and values of a YAML file. In a key, a hyphen is the same as an underscore."""
    import yaml

    from qsclearn.io.yamlloader import MAX_SIZE, LimitError, Loader

    try:
        with open(path, "rb") as stream:
            text = stream.read(MAX_SIZE + 1)
        if len(text) > MAX_SIZE:
            raise LimitError(f"is larger than the limit of {MAX_SIZE >> 20} MiB")
        content = yaml.load(text, Loader)
    except LimitError as error:
        raise InputError(f"{path} {error}.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold lines of the form 'key: value'.")
    return {str(key).replace("-", "_"): value for key, value in content.items()}
