"""The usual names of columns, and how names are compared."""

import re
import unicodedata
from collections import Counter

_USUAL = {
    "x": "x sent send tx input inputs in setting settings transmitted transmit stimulus prepared preparation",
    "y": "y received receive recv rx output outputs out outcome outcomes response measured result readout",
    "sequence": "sequence shot sequenceid shotid shotnumber shotindex",
    "count": "count counts",
    "time": "index idx time times timestamp date datetime unnamed",
    "remark": "remark remarks note notes comment comments",
    # These name data as often as they name an index, so the values decide.
    "step": "t n i k id no nr row step sample samples use seq second seconds position",
}
_KINDS = {name: kind for kind, names in _USUAL.items() for name in names.split()}


def key(name: str) -> str:
    """A name without its letter case and spaces."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name)).casefold()


def _words(name: str) -> list[str]:
    bare = re.sub(r"[(\[].*[)\]]", "", unicodedata.normalize("NFKC", name).rsplit("/", 1)[-1] or name)
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", bare).casefold())


def kind(name: str) -> str | None:
    """What a whole name, without its unit or group, usually stands for."""
    return _KINDS.get("".join(_words(name)))


def hints(name: str) -> set[str]:
    """What the words of a name such as `tx_bits` or `t/ns` usually stand for."""
    return {_KINDS[word] for word in _words(name) + _words(name.replace("/", " ")) if word in _KINDS}


def is_among(name: str, wanted: list[str]) -> bool:
    """Whether a variable is one of those wanted, with or without its group."""
    return bool({key(name), key(name.rsplit("/", 1)[-1])} & {key(other.lstrip("/")) for other in wanted})


def distinct(names: list[str]) -> list[str]:
    """Names for all columns: a blank or repeated one gets the column's number."""
    counts = Counter(names)
    return [
        f"{name or 'unnamed'} ({number})" if not name or counts[name] > 1 else name
        for number, name in enumerate(names, 1)
    ]


def quoted(names: list[str]) -> str:
    return ", ".join(map(repr, names[:20])) + (f" and {len(names) - 20:,} more" if len(names) > 20 else "")
