"""What the text in a column means: numbers, booleans, labels or missing values."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any, NoReturn

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.guards import Budget
from qsclearn.io.reading.table import PREVIEW
from qsclearn.limits import MAX_SYMBOLS
from qsclearn.records.alphabets import MAX_LABELS

FEW = 64  # more distinct numbers than this are measurements, not labels
_NEVER_LABELS = {"nan", "-nan", "n/a", "#n/a", "<na>"}
GAPS = _NEVER_LABELS | {"", "na", "null", "none"}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_POINTS = 256  # text in an array with more distinct complex numbers than this holds measurements, not labels
_UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|nan)"
_COMPLEX = re.compile(
    rf"(?:(?P<real>[+-]?{_UNSIGNED}) ?(?=[+-]))?(?P<sign>\+ ?-|[+-]?) ?(?P<imag>{_UNSIGNED}) ?\*?(?:im|[ij])",
    re.IGNORECASE | re.ASCII,
)
_SPELLED = re.compile(r"[(-]?\d[\d.,'\s]*[)-]?")  # 1,234.5 or (12)
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_LONGEST_NUMBER = 15  # digits that a float64 keeps
_SPLIT = "If each is a shot, pass --bit-order left-to-right, or right-to-left for Qiskit's."
SHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{3,}$")


@dataclass
class Cells:
    """A column in pieces: each is an array of numbers, or a pandas Categorical of text.

    `typed` says that the source tells text from numbers, so that its words are labels as they stand.
    """

    pieces: list[Any]
    decimal: str = "."
    typed: bool = False
    lengths: np.ndarray | None = None


def number(cell: str, decimal: str = ".") -> int | float | None:
    """The number that a cell spells, if any."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    if decimal == ",":
        if "." in cell or cell.endswith(","):
            return None
        cell = cell.replace(",", ".")
    if not _NUMBER.fullmatch(cell):
        return None
    return int(cell) if len(cell) < 21 and cell.lstrip("+-").isdigit() else float(cell)


def _complex_parts(cell: str, decimal: str) -> re.Match[str] | None:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    if decimal == "," and "." in cell:
        return None
    bare = cell[1:-1].strip() if cell.startswith("(") and cell.endswith(")") else cell
    return _COMPLEX.fullmatch(bare.replace(decimal, "."))


def complex_number(cell: str, decimal: str = ".", *, both_parts: bool = False) -> complex | None:
    """The number that a cell spells with an imaginary part, as in 1+2j, (1 - 2i) or 2j, if any."""
    parts = _complex_parts(cell, decimal)
    if parts is None or (both_parts and parts["real"] is None):
        return None
    return complex(float(parts["real"] or 0), float("-" * ("-" in parts["sign"]) + parts["imag"]))


def _spells_a_number(cell: str, decimal: str) -> bool:
    # 2j alone may well be a label.
    return number(cell, decimal) is not None or complex_number(cell, decimal, both_parts=True) is not None


def numeric(cell: str) -> bool:
    return _spells_a_number(cell, ".") or _spells_a_number(cell, ",")


def decimal_mark(cells: Iterable[str]) -> str:
    """The mark under which more of the cells are numbers."""
    votes = sum(_spells_a_number(cell, ",") - _spells_a_number(cell, ".") for cell in cells)
    return "," if votes > 0 else "."


def unmark(cell: str) -> str:
    """Without the apostrophe that tells a spreadsheet that a cell is text. A 'quoted' word keeps it."""
    quoted = cell.endswith("'") and cell[1:2].isalnum()
    return cell[1:] if cell.startswith("'") and not quoted else cell


def bit_strings(cells: Iterable[str]) -> bool:
    return all(not cell.strip("01") for cell in cells)


def _may_be_numbers(bits: Collection[str]) -> bool:
    lengths = set(map(len, bits))
    if any(len(text) > 1 and text[0] == "0" for text in bits):
        return False
    return len(lengths) != 1 or (max(lengths) <= _LONGEST_NUMBER and len(bits) <= FEW)


def _is_fragment(text: str) -> bool:
    """Whether a cell is a piece of a list, an object or markup, which the delimiter has cut."""
    unbalanced = sum(map(text.count, "[{(")) != sum(map(text.count, "]})"))
    return (unbalanced and bool(re.match(r"[\[{].", text))) or bool(
        re.match(r"""["']\w+["']:|<\w+>.*</""", text)
    )


@dataclass
class Interpreter:
    """Reads one column. `role` is x, y, sequence or count; `verbatim` makes every cell a label."""

    cells: Cells
    name: str
    role: str
    place: Callable[[int], str]
    notes: list[str]
    missing: tuple[str, ...] = ()
    verbatim: bool = False

    def values(self) -> np.ndarray:
        """The column as an array, masked where it is missing."""
        tally: Counter[str] = Counter()
        for piece in self.cells.pieces:
            if not isinstance(piece, np.ndarray):
                self._check_number_of_labels(piece.categories)
                counts = np.bincount(piece.codes[piece.codes >= 0], minlength=len(piece.categories))
                tally.update({c: n for c, n in zip(piece.categories, counts.tolist(), strict=True) if n})
                self._check_number_of_labels(tally)
        meaning = self._meaning(tally)
        found = np.array(list(meaning.values()) or [0])
        dtype = found.dtype if found.dtype != object else np.dtype(float)
        if dtype.kind == "i":
            dtype = np.min_scalar_type(min(int(found.min()), -int(found.max()) - 1))
        dtype = np.result_type(dtype, *{p.dtype for p in self.cells.pieces if isinstance(p, np.ndarray)})
        size, start = sum(map(len, self.cells.pieces)), 0
        Budget(f"The column {self.name!r}").spend(size * dtype.itemsize)
        values, gaps, filler = np.empty(size, dtype), np.zeros(size, bool), dtype.type()
        while self.cells.pieces:
            # Consumed as it is copied, so that a long column is not held twice.
            piece = self.cells.pieces.pop(0)
            span = slice(start, start := start + len(piece))
            if isinstance(piece, np.ndarray):
                values[span], gaps[span] = piece, np.isnan(piece)
            else:
                texts = [*piece.categories, ""]  # an empty cell has the code -1
                values[span] = np.array([meaning.get(text, filler) for text in texts], dtype)[piece.codes]
                gaps[span] = np.array([text not in meaning for text in texts])[piece.codes]
        return np.ma.array(values, mask=gaps) if gaps.any() else values

    def _check_number_of_labels(self, found: Collection[str]) -> None:
        """Refuse from a sample, since interpreting each of a million labels takes long."""
        if len(found) <= MAX_LABELS or self.role == "sequence":
            return
        sample = list(islice(found, PREVIEW))
        words = (
            sample if self.verbatim or bit_strings(sample) else [c for c in sample if not numeric(c.strip())]
        )
        if 2 * len(words) > len(sample):
            fix = "If they are numbers, remove units and thousands separators."
            raise InputError(
                f"{self.place(self._first(words[:1])[0])}: column {self.name!r} has over "
                f"{MAX_LABELS:,} different labels, such as {words[0][:60]!r}, and a model takes at most "
                f"{MAX_SYMBOLS:,}. Check --x and --y. {_SPLIT if bit_strings(sample) else fix}"
            )

    def _meaning(self, tally: Counter[str]) -> dict[str, Any]:
        """The value of each distinct cell, leaving out those that are missing."""
        declared = {"", *(word.casefold() for word in self.missing)}
        texts = {raw: unicodedata.normalize("NFC", raw.strip()) for raw in tally}
        texts = {raw: text for raw, text in texts.items() if text.casefold() not in declared}
        labels = texts if self.cells.typed else {raw: unmark(text) for raw, text in texts.items()}
        if self.verbatim:
            return labels
        marked = labels != texts
        present = {raw: text for raw, text in texts.items() if text.casefold() not in GAPS}
        numbers: dict[str, complex] = {
            raw: n for raw, text in present.items() if (n := number(text, self.cells.decimal)) is not None
        }
        words = [raw for raw in present if raw not in numbers]
        if words and not marked and (len(words) > _POINTS or not self.cells.typed):
            numbers |= self._complex_numbers({raw: present[raw] for raw in words}, among_real=bool(numbers))
            words = [raw for raw in words if raw not in numbers]
        many = any(isinstance(piece, np.ndarray) for piece in self.cells.pieces)
        if not words:
            if not many and bit_strings(present.values()) and not _may_be_numbers(present.values()):
                return self._bit_labels(present, tally)
            return numbers
        if self.role == "sequence" and not (many or numbers):
            return {raw: labels[raw] for raw in present}
        if numbers or many:
            whole = all(isinstance(value, int) for value in numbers.values())
            # 0, 1, + and - are the usual names of a qubit's states.
            symbols = marked or (whole and (self.cells.typed or "+" in present.values()))
            if many or len(numbers) > FEW or not symbols or self.role == "count":
                self._stray(words, list(numbers), tally, few=not many and len(numbers) <= FEW and whole)
            self.notes.append(f"{self.name!r} mixes numbers and words, so all are taken as labels.")
        if marked or self.cells.typed:
            return labels
        if all(text.casefold() in ("true", "false") for text in present.values()):
            return {raw: text.casefold() == "true" for raw, text in present.items()}
        self._check_labels(present)
        self._note_lookalikes(present.values())
        return self._one_spelling(self._without_gaps(texts), tally)

    def _bit_labels(self, texts: dict[str, str], tally: Counter[str]) -> dict[str, str]:
        if self.role not in ("x", "y"):
            return texts
        if max(map(len, texts.values())) > _LONGEST_NUMBER and 2 * len(texts) > tally.total():
            raise InputError(
                f"{self.place(0)}: column {self.name!r} holds long strings of bits, most of them different. "
                f"{_SPLIT} If each is one label, pass --text {_argument(self.name)}."
            )
        self.notes.append(f"{self.name!r} holds bit strings, which are kept as labels. {_SPLIT}")
        return texts

    def _complex_numbers(self, words: dict[str, str], among_real: bool) -> dict[str, complex]:
        """Those of the words that are complex numbers. Words such as 1j and 2j alone stay labels."""
        decimal = self.cells.decimal
        found = {raw: z for raw, text in words.items() if (z := complex_number(text, decimal)) is not None}
        sure = among_real and len(found) == len(words)
        return found if sure or any(_spells_a_number(words[raw], decimal) for raw in found) else {}

    def _stray(self, words: list[str], numbers: list[str], tally: Counter[str], few: bool) -> NoReturn:
        spelled = [raw for raw in words if _SPELLED.fullmatch(raw.strip())]
        rare = (
            few and not spelled and sum(map(tally.__getitem__, numbers)) < sum(map(tally.__getitem__, words))
        )
        row, cell = self._first(numbers if rare else words)
        fix = "Correct it, or remove the row."
        if numeric(cell) and not rare:
            fix = f"Use one decimal mark throughout, or pass --decimal '{'.' if '.' in cell else ','}'."
        elif _SPELLED.fullmatch(cell) and not rare:
            fix = "Save plain numbers, with no thousands separators and any minus sign in front."
        elif self.role == "y":
            fix = f"Remove the row, or pass --missing {_argument(cell)}."
        if few and self.role != "count":
            fix += f" If it is a symbol, pass --text {_argument(self.name)}."
        if row == 0 and self.name.isdigit():
            fix += " If this is the header, pass its line number as --header."
        among = "words" if rare else "numbers"
        raise InputError(f"{self.place(row)}: column {self.name!r} holds {cell!r} among {among}. {fix}")

    def _check_labels(self, texts: dict[str, str]) -> None:
        spelled = len(texts) > FEW and all(re.match(r"\W{0,2}\d", text) for text in texts.values())
        for raw, text in texts.items():
            if complex_number(text, both_parts=True) is not None:
                problem = "written with another decimal mark. Correct --decimal"
            elif spelled:
                problem = "not a plain number. Remove units and thousands separators"
            elif "\n" in text:
                problem = "several lines long. Close its quotation mark"
            elif _is_fragment(text):
                problem = "a piece of JSON, XML or a printed list. Save a table, or valid JSON alone"
            elif text == self.name and len(text) > 1:
                problem = "the header again. Remove the row"
            elif SHEET_ERROR.match(text):
                problem = "a spreadsheet error. Correct it, declare it with --missing"
            else:
                continue
            row, cell = self._first([raw])
            raise InputError(
                f"{self.place(row)}: column {self.name!r} holds {cell!r}, which is {problem}, "
                f"or pass --text {_argument(self.name)} to take it as a label."
            )

    def _note_lookalikes(self, labels: Iterable[str]) -> None:
        """Name two labels that differ only in a full stop, the letters' width, or a terminal's colours."""
        first: dict[str, str] = {}
        for label in labels:
            plain = _COLOUR.sub("", unicodedata.normalize("NFKC", label)).rstrip(".")
            if plain and first.setdefault(plain, label) != label:
                self.notes.append(f"In {self.name!r}, {first[plain]!r} and {label!r} are different labels.")
                return

    def _without_gaps(self, texts: dict[str, str]) -> dict[str, str]:
        gaps = {text for text in texts.values() if text.casefold() in _NEVER_LABELS}
        if "NA" in texts.values():
            # R writes NA for a missing value, but it is also one of many two-letter codes.
            if self.role == "y" and not all(len(text) == 2 and text.isupper() for text in texts.values()):
                gaps.add("NA")
                flag = f"--text {_argument(self.name)}"
                self.notes.append(f"'NA' in {self.name!r} is taken as missing; {flag} makes it a label.")
            else:
                flag = "; --missing NA makes it a missing output" if self.role == "y" else ""
                self.notes.append(f"'NA' in {self.name!r} is taken as a label{flag}.")
        return {raw: text for raw, text in texts.items() if text not in gaps}

    def _one_spelling(self, texts: dict[str, str], tally: Counter[str]) -> dict[str, str]:
        """Make yes, Yes and YES one label, unless letter case seems to carry meaning, as in h and H."""
        texts = {raw: " ".join(text.split()) for raw, text in texts.items()}
        spellings: dict[str, Counter[str]] = defaultdict(Counter)
        for raw, text in texts.items():
            spellings[text.casefold()][text] += tally[raw]
        varied = [sorted(group) for group in spellings.values() if len(group) > 1]
        if not varied:
            return texts
        example = f"In {self.name!r}, {' and '.join(map(repr, varied[0]))}"
        if any(
            sum(map(str.isalpha, text)) < 2
            or text not in (text.lower(), text.upper(), text.capitalize(), text.title())
            for group in varied
            for text in group
        ):
            self.notes.append(f"{example} are different labels.")
            return texts
        self.notes.append(f"{example} are one label; --text {_argument(self.name)} keeps them apart.")
        return {raw: spellings[text.casefold()].most_common(1)[0][0] for raw, text in texts.items()}

    def _first(self, wanted: list[str]) -> tuple[int, str]:
        start = 0
        for piece in self.cells.pieces:
            if not isinstance(piece, np.ndarray) and (hits := piece.isin(wanted)).any():
                break
            start += len(piece)
        return start + int(hits.argmax()), piece[hits.argmax()].strip()[:60]


def _argument(text: str) -> str:
    return text if re.fullmatch(r"\w[\w./-]*", text) else f'"{text}"'
