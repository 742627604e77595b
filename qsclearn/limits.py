"""Sizes past which a job is refused at once, with the memory that it would need. This imports no NumPy."""

from numbers import Integral

from qsclearn.errors import InputError

MAX_SYMBOLS = 1024
MAX_BYTES = 8 << 30


def whole(name: str, value: object, least: int = 1) -> int:
    """`value` as an int, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def check_memory(job: str, need: int, fix: str) -> None:
    if need > MAX_BYTES:
        raise InputError(f"{job} would need about {need / 2**30:,.1f} GiB of memory. {fix}")
