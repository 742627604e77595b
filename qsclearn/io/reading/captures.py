"""Raw captures: group samples into uses, and cut out the stretch that carries the sent pattern."""

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.selection import Selection
from qsclearn.records.columns import Column, read_column
from qsclearn.records.packing import UseError
from qsclearn.records.synchronising import Match, Stretch, find_pattern, period_of
from qsclearn.records.timing import FARTHEST, FEWEST_SYMBOLS
from qsclearn.records.waveforms import Waveform, waveform_of

_FEW = 0.02  # of the inputs, by which a capture that begins with them may be longer or shorter
_FEWEST_USES = 100  # of a pattern that can stand out from chance


def group_samples(selection: Selection, samples: float, notes: list[str]) -> None:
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
    inputs = len(y.values) // samples if x is None else len(x.values)
    if not isinstance(samples, int) or len(y.values) != inputs * samples:
        if len(lengths) == 1 and _by_clock(selection, x, y, samples, notes):
            return
        if not isinstance(samples, int):
            raise InputError(f"--samples {samples:.10g} needs one capture, not shots. Read each on its own.")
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


def _by_clock(selection: Selection, x: Column | None, y: Column, samples: float, notes: list[str]) -> bool:
    """Pair the inputs with a capture that begins with them, but has not exactly `samples` for each."""
    name, symbols = selection.names["y"], len(y.values) / samples
    if x is not None and abs(symbols - len(x.values)) > _FEW * len(x.values):
        if isinstance(samples, int):
            return False
        raise InputError(
            f"Unequal lengths: {selection.names['x']!r} has {len(x.values):,} values, and with --samples "
            f"{samples:.10g}, {name!r} has {symbols:,.0f} uses. Correct --samples, or pass --sync if the "
            "capture is free-running."
        )
    waveform = _waveform(y, samples, name)
    if waveform is None:
        if x is None or len(x.values) < FEWEST_SYMBOLS:
            return False
        raise InputError(
            f"Unequal lengths: {name!r} has {len(y.values):,} samples, not {samples} for each of "
            f"{len(x.values):,} inputs, and no timing line shows where its symbols are. Correct --samples, "
            "cut the capture to that length, or pass --sync."
        )
    if isinstance(samples, int) and not waveform.timing.drifts:
        uses = y.masked()[: int(symbols) * samples].reshape(int(symbols), -1)
        notes.append(f"Every {samples} consecutive samples are one use.")
    else:
        uses = _resampled(selection, waveform, notes).masked()
    length = len(uses) if x is None else min(len(uses), len(x.values))
    selection.values["y"], selection.lengths, selection.place = uses[:length], np.array([length]), None
    if x is not None:
        selection.values["x"] = x.masked()[:length]
        notes.append(f"The capture is taken to begin with the inputs, and holds {length:,} of them.")
    return True


def _waveform(y: Column, samples: float, name: str) -> Waveform | None:
    """Only a whole number of samples can do without a clock."""
    waveform = waveform_of(y.values, y.gaps, samples)
    if waveform is None and not isinstance(samples, int):
        raise InputError(
            f"The capture {name!r} has no timing line within {FARTHEST:.1%} of {samples:.10g} samples a "
            "symbol, so it can't be resampled. Check --samples, which is the sampling rate over the symbol "
            f"rate. A line needs pulses with some roll-off, and {FEWEST_SYMBOLS:,} symbols, or more in "
            f"noise; the capture has {len(y.values) / samples:,.0f}."
        )
    return waveform


def _resampled(selection: Selection, waveform: Waveform, notes: list[str]) -> Column:
    uses, eye, clock = waveform.resampled(waveform.eye())
    selection.timing = {"eye": eye, "clock": clock}
    notes.append(str(clock))
    return uses


def synchronise(selection: Selection, samples: float, notes: list[str]) -> None:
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
    waveform, nominal = _waveform(y, samples, name), samples
    if waveform is not None and (waveform.timing.drifts or not isinstance(samples, int)):
        y, samples = _in_a_row(_resampled(selection, waveform, notes), waveform.per_use), waveform.per_use
    samples = int(samples)
    match = find_pattern(pattern, y, samples)
    if match is None:
        raise InputError(
            f"The capture {name!r} does not contain the pattern {sent!r}: at no offset do they correlate "
            "beyond chance. Check the two files (the sent symbols come first), --dtype, and --samples (now "
            f"{nominal:.10g}), which must be the samples in a symbol"
            + (": exactly, since no timing line shows a clock." if waveform is None else ".")
            + f" A pattern needs {_FEWEST_USES} uses, and more in noise; this one has {len(pattern):,}."
            * (len(pattern) < 10 * _FEWEST_USES)
        )
    if selection.timing:
        match = _on_whole_uses(match, samples, len(y.values))
    start, first, uses = match.stretch
    inputs = np.roll(pattern, -first)[:uses]
    outputs = y.masked()[start : start + uses * samples].reshape(uses, -1)
    selection.values, selection.lengths, selection.place = {"x": inputs, "y": outputs}, None, None
    if len(pattern) < len(x.values):
        notes.append(f"{sent!r} repeats itself after {len(pattern):,} uses, so those are the pattern.")
    notes += _describe(match, len(pattern), len(y.values), samples, "resampled " * bool(selection.timing))
    if _is_inverted(inputs, outputs):
        notes.append(
            "The capture is inverted: it falls where the pattern rises. Its values are kept as they are."
        )


def _in_a_row(uses: Column, samples: int) -> Column:
    values = uses.values.reshape(len(uses.values) * samples, -1)
    gaps = None if uses.gaps is None else np.repeat(uses.gaps, samples)
    return Column(values, gaps, np.array([len(values)]))


def _on_whole_uses(match: Match, samples: int, size: int) -> Match:
    """From the nearest use of the resampled capture: its clock has chosen the sampling phase."""
    start, first, uses = match.stretch
    start = (start + (samples - 1) // 2) // samples * samples
    return match._replace(stretch=Stretch(start, first, min(uses, (size - start) // samples)))


def _describe(match: Match, period: int, size: int, samples: int, which: str) -> list[str]:
    start, first, uses = match.stretch
    notes = [
        f"Synchronised: use {first:,} of the pattern is at sample {start:,} of the {which}capture, "
        f"counting from 0. Kept {uses:,} of the pattern's {period:,} uses: {uses * samples:,} of the "
        f"{size:,} samples."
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


def _has_a_row_a_use(selection: Selection, uses: int, samples: float) -> bool:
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
