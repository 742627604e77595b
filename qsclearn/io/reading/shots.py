"""Shots as Qiskit saves them in JSON: counts, per-shot bit strings, and the packed bits of its samplers."""

import base64
import io
import re
import zlib
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading import guards
from qsclearn.io.reading.bits import bare

_BITS = re.compile(r"(0b)?[01][01 ]*")
_HEXADECIMAL = re.compile("0x[0-9a-f]+", re.IGNORECASE)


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


def shots_in(value: Any, origin: str) -> Shots | None:
    """The shots that an object or list of a JSON document is, if any."""
    if is_counts(value):
        return _counted(value, None, origin)
    if isinstance(value, list):
        return _circuits(value, origin)
    if not isinstance(value, dict) or not value:
        return None
    if all(map(_BITS.fullmatch, value)) and all(map(is_counts, value.values())):
        return _circuits([{"sent": sent, "counts": counts} for sent, counts in value.items()], origin)
    if value.get("__type__") == "BitArray":
        return Shots(_unpacked(value["__value__"], origin))
    data, header = value.get("data"), value.get("header")
    if isinstance(data, dict) and isinstance(header, dict) and (width := header.get("memory_slots")):
        if (memory := data.get("memory")) and isinstance(memory[0], str):
            return Shots(_binary(memory, width, origin))
        if is_counts(data.get("counts")):
            return _counted(data["counts"], width, origin)
    return None


def _counted(counts: dict[str, Any], width: int | None, origin: str) -> Shots:
    """In the order of the strings, since that of the keys means nothing."""
    for string, count in counts.items():
        if not str(count).removesuffix(".0").isdecimal():
            raise InputError(
                f"{origin}: the count of {string!r} is {count!r}. Save whole numbers, and not probabilities."
            )
    pairs = sorted(zip(_binary(list(counts), width, origin), counts.values(), strict=True), key=itemgetter(0))
    return Shots([string for string, _ in pairs], [int(float(count)) for _, count in pairs])


def _binary(strings: list[str], width: int | None, origin: str) -> list[str]:
    if not any(map(_HEXADECIMAL.fullmatch, strings)):
        return [bare(text) for text in strings]
    if width is None:
        raise InputError(
            f"{origin} holds hexadecimal outcomes, which don't say how many bits a shot has. Save "
            "get_counts(), get_memory(), or the whole of result.to_dict()."
        )
    width = int(width)
    guards.Budget(origin).spend(width * len(strings))
    return [format(int(text, 16), f"0{width}b") for text in strings]


def _circuits(rows: list[Any], origin: str) -> Shots | None:
    """Objects that each hold the counts of one circuit beside its settings."""
    if not rows or not isinstance(rows[0], dict):
        return None
    fields = [field for field, value in rows[0].items() if is_counts(value)]
    if len(fields) != 1 or not all(isinstance(row, dict) and is_counts(row.get(fields[0])) for row in rows):
        return None
    parts = [_counted(row[fields[0]], None, origin) for row in rows]
    others = {
        field: [row.get(field) for row in rows for _ in row[fields[0]]]
        for field, value in rows[0].items()
        if not isinstance(value, dict)
    }
    strings = [text for part in parts for text in part.strings]
    return Shots(strings, [count for part in parts for count in part.counts or ()], others)


def _unpacked(bit_array: dict[str, Any], origin: str) -> list[str]:
    """A BitArray as the runtime's JSON encoder writes it: a deflated .npy of big-endian bytes, in base 64."""
    inflater = zlib.decompressobj()
    content = inflater.decompress(base64.b64decode(bit_array["array"]["__value__"]), guards.LIMIT // 16 + 1)
    guards.Budget(origin).spend(16 * len(content))
    packed, width = np.load(io.BytesIO(content), allow_pickle=False), bit_array["num_bits"]
    if packed.size != packed.shape[-2] * packed.shape[-1]:
        raise InputError(
            f"{origin} holds shots for several sets of parameters. Save get_bitstrings(k) of one."
        )
    bits = np.unpackbits(packed.reshape(packed.shape[-2:]), axis=1)[:, -width:] + ord("0")
    return bits.view(f"S{width}").ravel().astype(str).tolist()
