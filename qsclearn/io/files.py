"""Settings files, and atomic writes: a reader sees the old file or the whole new one, even after a kill."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from qsclearn.errors import InputError


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a binary file that takes the place of `path` once the block ends without an error."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with open(partial, "wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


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
