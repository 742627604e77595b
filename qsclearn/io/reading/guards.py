"""Refusals that all formats share: a file is damaged, would expand too far, or needs a missing library."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from qsclearn.errors import InputError

LIMIT = 8 * 2**30
BEST_DEFLATE_RATIO = 1032


class Budget:
    """Counts the bytes that one file expands to, before they are allocated."""

    def __init__(self, origin: str) -> None:
        self.origin, self.spent = origin, 0.0

    def spend(self, size: float) -> None:
        self.spent += size
        if self.spent > LIMIT:
            raise InputError(
                f"{self.origin} would need about {self.spent / 2**30:,.1f} GiB of memory once expanded, "
                f"and the limit is {LIMIT / 2**30:g} GiB. Save less of it, or use .npy, which is mapped."
            )


def check_deflated(path: Path, pieces: Iterable[bytes], consumed: Callable[[], int]) -> None:
    """Refuse a file by what its deflated `pieces` add up to: the size that it declares may be false."""
    size, expanded = path.stat().st_size, 0
    if size * BEST_DEFLATE_RATIO <= LIMIT:
        return
    for piece in pieces:
        expanded += len(piece)
        # Extrapolated once a fair share is seen, so that the refusal is quick.
        if expanded > LIMIT / 16:
            Budget(str(path)).spend(expanded * size / consumed())


def library(module: str, package: str, needed_by: str) -> Any:
    """An optional dependency."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{needed_by} need {package}, which is not installed: pip install {package}"
        ) from error


@contextmanager
def readable(origin: str, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises into an InputError; on damaged files they raise nearly every type."""
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"{origin} is damaged, or too large for this machine's memory: {error}") from error
    except Exception as error:
        raise InputError(
            f"{origin} cannot be read as {kind}: it is damaged or cut short ({error}). Save or copy it again."
        ) from error
