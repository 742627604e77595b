"""Warnings about a record whose arrays may have been meant in another arrangement."""

import numpy as np

from qsclearn.records.cutting import EACH_A_SEQUENCE
from qsclearn.records.record import Record

# A record with this note is not doubted. The reader adds it where the file or an option settles the shots.
STATED_SHOTS = "The shots are as the file or --layout states them."

_FEWEST_ROWS = 16  # a smaller array is no capture
_INSPECTED_ROWS = 20_000
_MOST_LABELS = 16  # whole numbers with more values than this are a converter's codes
_CROSSTALK = 5  # standard errors
_HOW = (
    "If they are shots, pass --layout shots. In Python, give layout= to read_record, which also takes a "
    "mapping of arrays."
)


def doubts(record: Record) -> tuple[str, ...]:
    """A warning if the record's shots may well be I and Q, or the polarisations, of one long signal.

    Two axes mean shots x time, so such arrays give a rate for half a symbol, with no memory between symbols.

    >>> levels = np.random.default_rng(0).choice([-3, -1, 1, 3], (100, 2))
    >>> doubts(Record(levels, levels + 0.1))[0][:50]
    'The arrays are taken as 100 shots of 2 uses. If th'
    >>> doubts(Record(levels > 0, levels > 0))
    ()
    """
    if record.counts is not None or record.y.ndim > 1 or {STATED_SHOTS, EACH_A_SEQUENCE} & set(record.notes):
        return ()
    shots, uses = len(record.lengths), int(record.lengths[0])
    if max(shots, uses) < _FEWEST_ROWS or (record.lengths != uses).any():
        return ()
    advice = _other_reading(record, shots, uses)
    if advice is None:
        return ()
    return (f"The arrays are taken as {shots:,} shots of {uses:,} uses. {advice} {_HOW}",)


def _other_reading(record: Record, shots: int, uses: int) -> str | None:
    """What else arrays of shots x uses may plausibly be, and how to read them so."""
    if uses not in (2, 4) and shots != 2:
        return None
    x = None if record.x is None else _tall(record.x, shots)
    y = _tall(record.y, shots)
    if not _may_be_signals(x, y):
        return None
    real = y.dtype.kind != "c" and (x is None or x.dtype.kind != "c")
    no_input = " --x none" if x is None else ""
    wrong = "the figures are not those of the link"
    if shots == 2:
        return f"If the two rows are I and Q, {wrong}: pass --layout rows{no_input}." if real else None
    if not real:
        return f"If each column is a polarisation or a mode, {wrong}: pass --layout columns."
    if uses == 2:
        return (
            f"If the columns are I and Q, {wrong}: pass --layout columns{no_input}. If each is a signal of "
            "its own, such as a polarisation, pass --layout shot-columns."
        )
    return f"If the columns are I and Q of two polarisations, {wrong}: pass --layout columns."


def _tall(values: np.ndarray, shots: int) -> np.ndarray:
    """The start of the array that the values came from, with its long axis first."""
    matrix = values.reshape(shots, -1)
    return (matrix.T if shots == 2 else matrix)[:_INSPECTED_ROWS]


def _may_be_signals(x: np.ndarray | None, y: np.ndarray) -> bool:
    """Whether the columns may be those of a link's symbols and samples, and not shots of labels."""
    if y.dtype.kind == "U" or (x is not None and x.dtype.kind == "U"):
        return False
    if y.shape[1] > 2:  # four columns are more often shots, so only a constellation speaks against that
        return x is not None and (x.dtype.kind == "c" or bool(x.min() < 0)) and _is_amplitude(y)
    if x is None:
        return _is_amplitude(y)
    if np.isin(x, (0, 1)).all():
        return _is_amplitude(y) and _has_crosstalk(x, y)
    return _is_amplitude(x) or _is_amplitude(y)


def _is_amplitude(values: np.ndarray) -> bool:
    if values.dtype.kind in "fc":  # a record keeps whole numbers as integers
        return True
    levels = np.unique(values)
    signed_levels = len(levels) > 2 and levels[0] < 0
    return bool(signed_levels or len(levels) > _MOST_LABELS)


def _has_crosstalk(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether the first output depends on the second input, which in a shot is sent after it."""
    known = np.column_stack([np.ones(len(x)), x[:, 0]])
    pair = np.column_stack([x[:, 1], y[:, 0]]).astype(complex)
    second_input, first_output = (pair - known @ np.linalg.lstsq(known, pair)[0]).T
    if np.allclose(second_input, 0):  # the first input fixes the second
        return False
    products = second_input * first_output
    return bool(abs(products.sum()) > _CROSSTALK * np.linalg.norm(products))
