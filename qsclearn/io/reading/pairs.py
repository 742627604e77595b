"""Column names that mark the parts of one signal: I and Q, or the numbered samples of a use."""

import re
from collections import defaultdict
from typing import NamedTuple

from qsclearn.io.reading.names import key, kind

_PARTS = (("i", "q"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("inphase", "quadrature"))
# Words end at digits, and where lower case turns to upper: rxI, I1.
_WORD = re.compile(r"[Ii]n[- ][Pp]hase|[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|[^\W\d_]+")
_BRACKETS = re.compile(r"\s*[(\[](.*?)[)\]]")
_NUMBERED = re.compile(r"(.*)_(\d{1,6})of(\d{1,6})")


class Pair(NamedTuple):
    real: str
    imaginary: str
    stem: str  # what the two names share, such as rx; may be empty


def complex_pairs(names: list[str]) -> list[Pair]:
    """The names that differ only in a word such as I and Q, and perhaps in their units."""
    pairs: list[Pair] = []
    paired: set[str] = set()
    for with_units in (True, False):
        groups: dict[tuple[int, str], tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
        stems = {}
        for name in (name for name in names if name not in paired):
            text = name if with_units else _BRACKETS.sub("", name)
            for word in _WORD.finditer(text):
                part, rest = re.sub("[- ]", "", word[0].casefold()), text[: word.start()] + text[word.end() :]
                for spelling in (n for n, words in enumerate(_PARTS) if part in words):
                    groups[spelling, key(rest)][_PARTS[spelling].index(part)].append(name)
                    stems[spelling, key(rest)] = rest
        for group, (real, imaginary) in groups.items():
            if len(real) == len(imaginary) == 1 and len({*real, *imaginary} - paired) == 2:
                pairs.append(Pair(real[0], imaginary[0], _stem(stems[group])))
                paired.update(real, imaginary)
    return pairs


def _stem(rest: str) -> str:
    """Without the unit. In Re(y), the brackets hold the name."""
    inside = _BRACKETS.search(rest)
    stem = _BRACKETS.sub("", rest).strip(" _-./:")
    return inside[1] if not stem and inside and kind(inside[1]) in ("x", "y") else stem


def numbered_name(name: str, number: int, count: int) -> str:
    """The name of one of a use's samples. Plain y_1 and y_2 would be taken for an input and an output."""
    return f"{name}_{number}of{count}"


def numbered_sets(names: list[str]) -> dict[str, list[str]]:
    """The complete sets of names that `numbered_name` makes, each in order, by their stem."""
    found = {(match[1], int(match[3])) for name in names if (match := _NUMBERED.fullmatch(name))}
    sets = {
        stem: [numbered_name(stem, number + 1, count) for number in range(count)]
        for stem, count in sorted(found)
        if 1 < count <= len(names)
    }
    return {stem: members for stem, members in sets.items() if set(members) <= set(names)}
