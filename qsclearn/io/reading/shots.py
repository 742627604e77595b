"""Shots as Qiskit saves them in JSON: counts, per-shot bit strings, and the packed bits of its samplers."""

import base64
import io
import re
import zlib
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.bits import bare
from qsclearn.io.reading.guards import Budget
from qsclearn.io.reading.npy import check_header, read_header

_BITS = re.compile(r"(0b)?[01][01 ]*")
_HEXADECIMAL = re.compile("0x[0-9a-f]+", re.IGNORECASE)
_BYTES_PER_BIT = 8  # on its way from a string to a record
_WIDEST = 1 << 20  # bits of a shot that is saved without its leading zeros
_LONGEST_HEADER = 1 << 14  # NumPy reads none longer


class Shots(NamedTuple):
    """Strings of bits, how often each occurred if they are counted, and other values of each."""

    strings: list[str]
    counts: list[int] | None = None
    others: dict[str, list[Any]] | None = None


def is_counts(value: Any) -> bool:
    """Whether an object maps strings of bits to numbers."""
    return (
        isinstance(value, dict)
        and all(_BITS.fullmatch(key) or _HEXADECIMAL.fullmatch(key) for key in value)
        and not any(isinstance(count, dict | list) for count in value.values())
        and any(isinstance(count, int | float) or str(count).isdecimal() for count in value.values())
    )


def shots_in(value: Any, budget: Budget) -> Shots | None:
    """The shots that an object or list of a JSON document is, if any."""
    if is_counts(value):
        return _counted(value, None, budget)
    if isinstance(value, list):
        return _circuits(value, budget)
    if not isinstance(value, dict) or not value:
        return None
    if all(map(_BITS.fullmatch, value)) and all(map(is_counts, value.values())):
        return _circuits([{"sent": sent, "counts": counts} for sent, counts in value.items()], budget)
    if value.get("__type__") == "BitArray":
        return Shots(_unpacked(value["__value__"], budget))
    if value.get("meas_return") == "avg" and value.get("meas_level") in (0, 1) and "data" in value:
        raise InputError(f"{budget.origin} holds averages over shots. Run it with meas_return='single'.")
    data, header = value.get("data"), value.get("header")
    if isinstance(data, dict) and isinstance(header, dict) and (width := header.get("memory_slots")):
        if (memory := data.get("memory")) and isinstance(memory[0], str):
            return Shots(_binary(memory, width, budget))
        if is_counts(data.get("counts")):
            return _counted(data["counts"], width, budget)
    return None


def _counted(counts: dict[str, Any], width: int | None, budget: Budget) -> Shots:
    """In the order of the strings, since that of the keys means nothing."""
    for string, count in counts.items():
        if not str(count).removesuffix(".0").isdecimal():
            raise InputError(
                f"{budget.origin}: the count of {string!r} is {count!r}. Save whole numbers, and not "
                "probabilities."
            )
    pairs = sorted(zip(_binary(list(counts), width, budget), counts.values(), strict=True), key=itemgetter(0))
    return Shots([string for string, _ in pairs], [int(float(count)) for _, count in pairs])


def _binary(strings: list[str], width: int | None, budget: Budget) -> list[str]:
    if not any(map(_HEXADECIMAL.fullmatch, strings)):
        return [bare(text) for text in strings]
    if width is None:
        raise InputError(
            f"{budget.origin} holds hexadecimal outcomes, which don't say how many bits a shot has. Save "
            "get_counts(), get_memory(), or the whole of result.to_dict()."
        )
    width = int(width)
    budget.spend(_BYTES_PER_BIT * width * len(strings))
    if width > _WIDEST:
        raise InputError(
            f"{budget.origin} declares {width:,} memory slots, and the limit is {_WIDEST:,}. Correct "
            "memory_slots in its header, or save get_counts() or get_memory()."
        )
    return [format(int(text, 16), f"0{width}b") for text in strings]


def _circuits(rows: list[Any], budget: Budget) -> Shots | None:
    """Objects that each hold the counts of one circuit beside its settings."""
    if not rows or not isinstance(rows[0], dict):
        return None
    fields = [field for field, value in rows[0].items() if is_counts(value)]
    if len(fields) != 1 or not all(isinstance(row, dict) and is_counts(row.get(fields[0])) for row in rows):
        return None
    parts = [_counted(row[fields[0]], None, budget) for row in rows]
    others = {
        field: [row.get(field) for row in rows for _ in row[fields[0]]]
        for field, value in rows[0].items()
        if not isinstance(value, dict)
    }
    strings = [text for part in parts for text in part.strings]
    return Shots(strings, [count for part in parts for count in part.counts or ()], others)


def decoded_array(encoded: str, budget: Budget, expansion: int = 1) -> np.ndarray:
    """An array as the runtime's JSON encoder writes it: a deflated .npy, in base 64.

    Each of its bytes counts `expansion` times in the budget.
    """
    deflated = base64.b64decode(encoded)
    start = io.BytesIO(zlib.decompressobj().decompress(deflated, _LONGEST_HEADER))
    header = read_header(start)
    budget.spend(expansion * header.size)
    content = zlib.decompressobj().decompress(deflated, start.tell() + header.size)
    check_header(header, len(content) - start.tell(), budget.origin)
    return np.load(io.BytesIO(content), allow_pickle=False)


def _unpacked(bit_array: dict[str, Any], budget: Budget) -> list[str]:
    """The shots of a BitArray, whose bytes are big-endian."""
    packed = decoded_array(bit_array["array"]["__value__"], budget, 8 * _BYTES_PER_BIT)
    if packed.size != packed.shape[-2] * packed.shape[-1]:
        raise InputError(
            f"{budget.origin} holds shots for several sets of parameters. Save get_bitstrings(k) of one."
        )
    width = bit_array["num_bits"]
    bits = np.unpackbits(packed.reshape(packed.shape[-2:]), axis=1)[:, -width:] + ord("0")
    return bits.view(f"S{width}").ravel().astype(str).tolist()
