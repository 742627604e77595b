"""The symbols of one column: labels, the points of a constellation, or the levels of a quantiser."""

from collections.abc import Iterable, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.limits import MAX_SYMBOLS
from qsclearn.records.symbols import CHUNK, compact

Label = bool | int | float | complex | str

MAX_LABELS = 1 << 16  # in a column that is read; a model takes fewer
ROUNDING = 1e-6  # relative: several roundings to float32, or one to the seven digits that it prints as
_CANCELLED = 1e-12  # relative to the largest label: what float64 arithmetic leaves of a zero
_SEPARATION = 100  # a rounded value is this many times closer to its label than to any other
_SORTED_DIGITS = 5  # coarser than float32's rounding, finer than any constellation
_JOINER = "_"  # between the columns of an outcome; neither a delimiter nor part of a number


def distinct(values: np.ndarray, missing: np.ndarray | None = None, limit: int | None = None) -> np.ndarray:
    """The sorted distinct values, or rows, that are present. Gives up early once it has more than `limit`."""
    found = values[:0]
    step = CHUNK if values.ndim == 1 else CHUNK >> 6  # rows sort slowly, so give up sooner
    for start in range(0, len(values), step):
        piece = values[start : start + step]
        piece = piece if missing is None else piece[~missing[start : start + step]]
        found = np.unique(np.concatenate([found, piece]), axis=None if values.ndim == 1 else 0)
        if limit is not None and len(found) > limit:
            break
    return found


def constellation(found: np.ndarray, limit: int) -> np.ndarray:
    """Distinct complex values, by real and then imaginary part, less those that differ only by rounding.

    Gives up once it has more than `limit`.
    """
    points, zero = list[complex](), _CANCELLED * np.abs(found).max()
    found, is_new = np.sort(found), np.ones(len(found), bool)
    reals = found.real.copy()
    for index, point in enumerate(found):
        if len(points) > limit:
            break
        if is_new[index]:
            points.append(point)
            reach = ROUNDING / 2 * abs(point) + zero
            near = slice(index, reals.searchsorted(point.real + 2 * reach, "right"))
            is_new[near] &= np.abs(found[near] - point) > reach
    # Sorted on a coarse grid, so that rounding errors in the real parts don't decide the order.
    kept = np.array(points, found.dtype)
    return kept[
        np.argsort(np.round(kept.astype(complex) / (np.abs(kept).max() or 1), _SORTED_DIGITS), kind="stable")
    ]


def _plain(value: Any) -> Any:
    """A Python value. A float32 becomes the decimal that it prints as, which is what its owner means.

    The columns of one outcome become one label, such as '0_1'.
    """
    if isinstance(value, np.ndarray) and value.ndim == 1:
        parts = (_plain(part) + 0 for part in value)
        return _JOINER.join(str(int(part.real) if part == int(part.real) else part) for part in parts)
    if isinstance(value, np.complexfloating):
        return complex(_plain(value.real) + 0.0, _plain(value.imag) + 0.0)  # adding 0.0 turns -0.0 into 0.0
    if isinstance(value, np.floating):
        return float(str(value))
    return value.item() if isinstance(value, np.generic) else value


def _listed(labels: Iterable[Any]) -> str:
    names = [repr(label) for label in labels]
    return ", ".join(names if len(names) <= 12 else [*names[:12], "..."])


def _key(label: Label) -> complex | str:
    """The value of a label that was stored as text: files don't keep 1, True and '1' apart."""
    if not isinstance(label, str):
        return label
    text = label.strip()
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        return float(text) if text in (str(float(text)), f"{float(text):.0f}") else text
    except ValueError:
        return text


@dataclass(frozen=True)
class Alphabet:
    """The symbols of one column. With `cuts`, symbol k stands for cuts[k - 1] < value <= cuts[k].

    With complex labels, the cuts divide both axes, and the real part's level is the leading digit.

    With `has_loss`, one more symbol follows those of the `labels`, and stands for a lost output.
    """

    labels: tuple[Label, ...]
    cuts: tuple[float, ...] | None = None
    has_loss: bool = False

    def __post_init__(self) -> None:
        if not self.labels or not all(isinstance(label, Label) for label in self.labels):
            raise InputError(f"An alphabet needs numbers or strings as labels; got {self.labels!r}.")
        if len(set(self.labels)) != len(self.labels):
            raise InputError(f"An alphabet repeats a label: {_listed(self.labels)}.")
        if self.cuts is not None and not (
            (len(self.cuts) + 1) ** (1 + self.is_grid) == len(self.labels)
            and (np.diff([-np.inf, *self.cuts, np.inf]) > 0).all()
        ):
            raise InputError(f"{len(self.labels)} levels need {len(self.labels) - 1} increasing cuts.")

    def __len__(self) -> int:
        return len(self.names)

    @property
    def is_grid(self) -> bool:
        """Whether it cuts the complex plane."""
        return self.cuts is not None and isinstance(self.labels[0], complex)

    def on_both_axes(self) -> "Alphabet":
        """The grid of these cuts."""
        levels = self.decode(np.arange(len(self)))
        return Alphabet(tuple((levels[:, None] + 1j * levels).ravel().tolist()), self.cuts)

    @property
    def names(self) -> tuple[Label | None, ...]:
        """The label of each symbol, with None for a loss."""
        return (*self.labels, None) if self.has_loss else self.labels

    @classmethod
    def of(cls, labels: Iterable[Any]) -> "Alphabet":
        """The alphabet of these labels, in their order. A last one of None stands for a loss."""
        if isinstance(labels, Sized) and len(labels) > MAX_LABELS:
            raise InputError(
                f"A column has over {MAX_LABELS:,} different labels, and a model takes at most "
                f"{MAX_SYMBOLS:,}. Check that it is the right column."
            )
        plain = tuple(map(_plain, labels))
        if plain and plain[-1] is None:
            return cls(plain[:-1], has_loss=True)
        return cls(plain)

    def encode(self, values: np.ndarray, name: str, missing: np.ndarray | None = None) -> np.ndarray:
        """The index of each value, up to the rounding of floats.

        A missing one gets the index after the labels: the loss if there is one, and else no symbol.
        """
        columns = 1 if values.ndim == 1 else values.shape[1]
        if columns > 1 and any(str(label).count(_JOINER) != columns - 1 for label in self.labels):
            raise InputError(
                f"{name!r} has {columns} samples a use, but the model was not made for that many. Its "
                f"symbols are {_listed(self.labels)}. Check --y and --samples."
            )
        if self.cuts is not None and values.dtype.kind == "c" and not self.is_grid:
            raise InputError(f"Column {name!r} is complex, but the model quantises real numbers there.")
        if self.cuts is not None and values.dtype.kind == "U":
            raise InputError(f"Column {name!r} holds text, but the model quantises numbers there.")
        indices = np.empty(len(values), compact(len(self) + 1))
        for start in range(0, len(values), CHUNK):
            piece = slice(start, start + CHUNK)
            if self.cuts is not None:
                index = np.searchsorted(self.cuts, values[piece].real)
                if self.is_grid:
                    index = index * (len(self.cuts) + 1) + np.searchsorted(self.cuts, values[piece].imag)
            elif columns == 1:
                found = np.unique(values[piece])
                index = self._look_up(found)[np.searchsorted(found, values[piece])]
            else:
                found, which = np.unique(values[piece], axis=0, return_inverse=True)
                index = self._look_up(found)[which.reshape(-1)]
            if missing is not None:
                index[missing[piece]] = len(self.labels)
            if index.min() < 0:
                place = start + int(index.argmin())
                raise InputError(
                    f"Column {name!r} holds {values[place].tolist()!r} at use {place + 1}, a symbol that the "
                    f"model has never seen. Its symbols are {_listed(self.labels)}. To allow more, declare "
                    "them when fitting (--x-alphabet, --y-alphabet)."
                )
            indices[piece] = index
        return indices

    def _look_up(self, found: np.ndarray) -> np.ndarray:
        """The index of each distinct value, or -1."""
        known = {
            key(label): index for key in (_key, lambda own: own) for index, label in enumerate(self.labels)
        }
        table = np.array([known.get(label, known.get(_key(label), -1)) for label in map(_plain, found)])
        if table.min() < 0 and found.ndim == 1 and (points := self.points) is not None:
            kinds = {found.dtype.kind, np.array(self.labels).dtype.kind}
            if "U" not in kinds and kinds & {"f", "c"}:
                table[table < 0] = _rounded_from(points, found[table < 0])
        return table

    @property
    def points(self) -> np.ndarray | None:
        """The real or complex value of each label; None for text."""
        if any(isinstance(label, str) for label in self.labels):
            return None
        values = self.decode(np.arange(len(self.labels)))
        return values.astype(complex if values.dtype.kind == "c" else float)

    def decode(self, indices: np.ndarray) -> np.ndarray:
        """A value for each index that `encode` maps back to it: the label, or a point of the level.

        An index after the labels, of a loss or a gap, gets the last label's value as a filler.
        """
        if not self.cuts or self.is_grid:
            labels = np.array(self.labels)
            if labels.dtype.kind == "i":
                labels = labels.astype(np.min_scalar_type(-int(np.abs(labels).max()) - 1))
            return labels.take(indices, mode="clip")
        cuts = np.array(self.cuts)
        step = float(np.diff(cuts).mean()) if len(cuts) > 1 else 1.0
        edges = np.concatenate([[cuts[0] - step], cuts, [cuts[-1] + step]])
        return ((edges[:-1] + edges[1:]) / 2).take(indices, mode="clip")


def _rounded_from(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The index of the point that each value equals but for rounding, or -1."""
    from scipy.spatial import KDTree

    known, asked = (np.stack([a.real, a.imag], axis=1).astype(float) for a in (points, values))
    distances, indices = KDTree(known).query(asked, k=2)
    nearest = np.minimum(indices[:, 0], len(points) - 1)
    tolerance = ROUNDING * np.abs(points[nearest]) + _CANCELLED * np.abs(points).max()
    return np.where(distances[:, 0] <= np.minimum(tolerance, distances[:, 1] / _SEPARATION), nearest, -1)


def positional(size: int, values: np.ndarray, missing: np.ndarray | None, name: str) -> Alphabet:
    """The alphabet of a channel with no labels: 0 to size - 1, or else the column's `size` values, sorted."""
    if values.ndim > 1:
        raise InputError(
            f"{name!r} has {values.shape[1]} samples a use, but the channel has one symbol there."
        )
    found = distinct(values, missing, limit=size)
    indices = Alphabet.of(range(size))
    if all(label in indices.labels for label in found.tolist()):
        return indices
    if len(found) != size:
        raise InputError(
            f"Column {name!r} holds {_listed(found.tolist())}, but the channel has {size} symbols there, "
            f"0 to {size - 1}: it has never seen the others. Give the channel the labels, or quantise."
        )
    return Alphabet.of(found)
