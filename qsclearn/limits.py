"""Sizes past which a job is refused at once, with the memory that it would need."""

import numpy as np

from qsclearn.errors import InputError

MAX_SYMBOLS = 1024
MAX_SIZE = {"quantum": 16, "classical": 256}
MAX_BYTES = 8 << 30
_COPIES = 80  # of the transfer tensor: the optimiser's history, the gradients and autograd's intermediates


def whole(name: str, value: object, least: int = 1) -> int:
    """`value` as an int, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def dimension(kind: str, size: int) -> int:
    """D, the length of the state vector."""
    return size * size if kind == "quantum" else size


def parameters(kind: str, inputs: int, outputs: int, size: int) -> int:
    """The number of free parameters of a law of full rank."""
    return inputs * dimension(kind, size) * (outputs * dimension(kind, size) - 1)


def training_bytes(kind: str, inputs: int, outputs: int, size: int) -> int:
    return inputs * outputs * dimension(kind, size) ** 2 * (16 if kind == "quantum" else 8) * _COPIES


def check_memory(job: str, need: int, fix: str) -> None:
    if need > MAX_BYTES:
        raise InputError(f"{job} would need about {need / 2**30:,.1f} GiB of memory. {fix}")


def check_size(kind: str, inputs: int, outputs: int, size: int) -> None:
    need = min(training_bytes(kind, inputs, outputs, size), 1 << 100)  # so that it fits a float
    if max(inputs, outputs) > MAX_SYMBOLS or size > MAX_SIZE[kind] or need > MAX_BYTES:
        raise InputError(
            f"A {kind} model of size {size} with {inputs} input and {outputs} output symbols is too large: "
            f"training it would need about {need / 2**30:,.1f} GiB of memory. The limits are {MAX_SYMBOLS} "
            f"symbols a column, size {MAX_SIZE[kind]} and {MAX_BYTES >> 30} GiB. Use a smaller --size, or "
            "fewer symbols (--levels)."
        )
