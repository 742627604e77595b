"""Sizes past which a job is refused at once, with the memory that it would need. This imports no NumPy."""

import os
from numbers import Integral

from qsclearn.errors import InputError

MAX_SYMBOLS = 1024
MAX_STREAMS = 16
MAX_STARTS = 100_000  # of a search, which keeps the curve of each in every checkpoint
MAX_BYTES = 8 << 30
_PROCESSES = 16  # that any machine may start: each needs about half a GiB


def whole(name: str, value: object, least: int = 1) -> int:
    """`value` as an int, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def check_devices(devices: int) -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    most = max(cores, _PROCESSES)
    if devices > most:
        raise InputError(
            f"devices must be at most {most} here; got {devices}. Each is a process of its own, and the "
            f"limit is {_PROCESSES} or the number of cores, whichever is larger."
        )


def check_memory(job: str, need: int, fix: str) -> None:
    if need > MAX_BYTES:
        raise InputError(f"{job} would need about {need / 2**30:,.1f} GiB of memory. {fix}")
