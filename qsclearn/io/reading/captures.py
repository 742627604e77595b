"""Raw captures: group samples into uses, and cut out the stretch that carries the sent pattern."""

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.selection import Selection
from qsclearn.records.columns import Column, read_column
from qsclearn.records.packing import UseError
from qsclearn.records.synchronising import Match, find_pattern, period_of

_FEWEST_USES = 100  # of a pattern that can stand out from chance


def group_samples(selection: Selection, samples: int, notes: list[str]) -> None:
    """Make every `samples` consecutive outputs one use."""
    name, x = selection.names["y"], _inputs(selection)
    if x is not None and selection.lengths is None and len(x.lengths) == 1:
        x = _without_padding(x)
    one_sequence = x is not None and len(x.lengths) == 1
    if x is not None and one_sequence and _has_a_row_a_use(selection, len(x.values), samples):
        return
    y = _outputs(selection, one_sequence=selection.wide or one_sequence)
    lengths = y.lengths if selection.lengths is None else selection.lengths
    repeated = x is not None and len(x.values) == len(y.values)
    if repeated and y.values.shape[1:] == (samples,) and not selection.wide:
        return  # shots x time x samples
    if (odd := lengths % samples != 0).any():
        where = f" in sequence {odd.argmax()}" * (len(lengths) > 1)
        raise InputError(
            f"{name!r} has {lengths[odd.argmax()]:,} samples{where}, which --samples {samples} does not "
            "divide. Correct --samples, or pass --sync if the capture is free-running."
        )
    uses = len(y.values) // samples
    if x is not None and repeated and (x.values.reshape(uses, -1) == x.values[::samples, None]).all():
        x = Column(x.values[::samples], _any_gap(x.gaps, samples), x.lengths // samples)
        notes.append(f"{selection.names['x']!r} repeats each input for all its samples.")
    if x is not None:
        sent = x.lengths if selection.lengths is None else np.array([len(x.values)])
        if sent.sum() != uses or (selection.lengths is None and not np.array_equal(sent, lengths // samples)):
            raise InputError(
                f"Unequal lengths: {selection.names['x']!r} has {len(x.values):,} values, and with --samples "
                f"{samples}, {name!r} has {uses:,} uses, or other sequences. Correct --samples, or pass "
                "--sync if the capture is free-running."
            )
        selection.values["x"] = x.masked()
    selection.values["y"] = y.masked().reshape(uses, -1)
    selection.lengths = lengths // samples
    if (place := selection.place) is not None:
        selection.place = lambda index: place(index * samples if repeated else index)
    notes.append(f"Every {samples} consecutive samples are one use.")


def synchronise(selection: Selection, samples: int, notes: list[str]) -> None:
    """Keep the stretch of the capture that carries the sent pattern, for at most one period."""
    x = _inputs(selection)
    if x is None:
        raise InputError("--sync needs the sent pattern: give its file first, or name its column with --x.")
    sent, name = selection.names["x"], selection.names["y"]
    y = _outputs(selection, one_sequence=True)
    shots = selection.lengths is not None and len(selection.lengths) > 1
    if shots or "count" in selection.values or len(x.lengths) > 1 or len(y.lengths) > 1 or x.values.ndim > 1:
        raise InputError(
            "--sync needs one pattern and one capture, with a row for each sample, not shots or counts. "
            "It takes one stream."
        )
    x = _without_padding(x)
    if x.gaps is not None:
        where = (selection.place or "Index {}".format)(int(x.gaps.argmax()))
        raise UseError(f"{where}: the sent pattern {sent!r} has a gap (empty or NaN). Fill it in.")
    pattern = x.values[: period_of(x.values)]
    match = find_pattern(pattern, y, samples)
    if match is None:
        raise InputError(
            f"The capture {name!r} does not contain the pattern {sent!r}: at no offset do they correlate "
            "beyond chance. Check the two files (the sent symbols come first), --dtype, and --samples (now "
            f"{samples}), which must be exactly the samples in a symbol."
            + f" A pattern needs {_FEWEST_USES} uses, and more in noise; this one has {len(pattern):,}."
            * (len(pattern) < 10 * _FEWEST_USES)
        )
    start, first, uses = match.stretch
    inputs = np.roll(pattern, -first)[:uses]
    outputs = y.masked()[start : start + uses * samples].reshape(uses, -1)
    selection.values, selection.lengths, selection.place = {"x": inputs, "y": outputs}, None, None
    if len(pattern) < len(x.values):
        notes.append(f"{sent!r} repeats itself after {len(pattern):,} uses, so those are the pattern.")
    notes += _describe(match, len(pattern), len(y.values), samples)
    if _is_inverted(inputs, outputs):
        notes.append(
            "The capture is inverted: it falls where the pattern rises. Its values are kept as they are."
        )


def _describe(match: Match, period: int, size: int, samples: int) -> list[str]:
    start, first, uses = match.stretch
    notes = [
        f"Synchronised: use {first:,} of the pattern is at sample {start:,} of the capture, counting from 0. "
        f"Kept {uses:,} of the pattern's {period:,} uses: {uses * samples:,} of the {size:,} samples."
    ]
    if samples > 1:
        notes.append(f"Every {samples} consecutive samples are one use.")
    if match.loops:
        notes.append("The pattern loops. At most one period is kept, since repeats are not fresh test data.")
    if match.turning:
        notes.append(
            "The capture's phase turns, as with a frequency offset. Its values are kept as they are."
        )
    if match.fades:
        notes.append(
            "The pattern fades or is lost in part of the kept stretch, which lowers the rate. The two "
            "clocks may drift apart, or samples may have been dropped."
        )
    return notes


def _is_inverted(inputs: np.ndarray, outputs: np.ndarray) -> bool:
    if inputs.dtype.kind not in "biuf" or outputs.dtype.kind not in "biuf":
        return False
    levels = np.ma.masked_array(outputs).mean(axis=1, dtype=float)
    return bool(((inputs - inputs.mean()) * np.sign(levels - np.ma.median(levels))).sum() < 0)


def _has_a_row_a_use(selection: Selection, uses: int, samples: int) -> bool:
    return not selection.wide and getattr(selection.values["y"], "shape", None) == (uses, samples)


def _inputs(selection: Selection) -> Column | None:
    if "x" not in selection.values:
        return None
    return read_column(selection.values["x"], selection.names["x"], selection.place)


def _outputs(selection: Selection, one_sequence: bool) -> Column:
    """With `one_sequence`, a matrix that is taller than wide is [samples, columns], not shots x time."""
    data = selection.values["y"]
    shape: tuple[int, ...] = getattr(data, "shape", ())
    tall = len(shape) == 2 and (selection.wide or (one_sequence and shape[0] > shape[1]))
    return read_column(data, selection.names["y"], selection.place, np.array(shape[:1]) if tall else None)


def _without_padding(x: Column) -> Column:
    """Less the empty cells at the end of a column that is shorter than its table."""
    if x.gaps is None or x.gaps.all():
        return x
    size = len(x.gaps) - int(x.gaps[::-1].argmin())
    return Column(x.values[:size], x.gaps[:size] if x.gaps[:size].any() else None, np.array([size]))


def _any_gap(gaps: np.ndarray | None, samples: int) -> np.ndarray | None:
    return None if gaps is None else np.logical_or.reduce(gaps.reshape(-1, samples), 1)
