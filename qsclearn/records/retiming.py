"""A record with several samples a use, put on the clock of its symbols. No input is read."""

import copy
from itertools import pairwise
from typing import Any

import numpy as np

from qsclearn.records.clock import Eye
from qsclearn.records.record import Record, assemble, joined
from qsclearn.records.symbols import MANY
from qsclearn.records.timing import FEWEST_SYMBOLS
from qsclearn.records.waveforms import Waveform, bridged, interpolated, waveform_of


def retimed(record: Record, *, always: bool = False) -> Record:
    """The record with its `eye`, if it shows a clock; resampled if that drifts, or `always`.

    Row t keeps its input. The last rows go if the capture ends before their symbols.
    """
    if record.eye is not None or record.y.ndim == 1 or record.counts is not None:
        return record
    if len(record.lengths) >= MANY or record.lengths.min() < FEWEST_SYMBOLS:
        return record
    parts = [record] if len(record.lengths) == 1 else [record[rows] for rows in _sequences(record)]
    found = list(filter(None, map(_waveform, parts)))
    if len(found) < len(parts):
        return record
    if not always and not any(waveform.timing.drifts for waveform in found):
        return _with(record, eye=found[0].as_recorded())
    near = found[0].eye()
    parts = [_resampled(part, waveform, near) for part, waveform in zip(parts, found, strict=True)]
    if len(parts) == 1:
        return parts[0]
    notes = [f"Sequence {index}: {part.clock}" for index, part in enumerate(parts)]
    return _with(joined(parts), eye=parts[0].eye, notes=(*record.notes, *notes))


def moved(record: Record, symbols: float, eye: Eye) -> Record:
    """The same inputs, with every sample taken so many symbols later, which gives this `eye`."""
    count, parts = record.y.shape[1] // eye.signals, []
    for rows in _sequences(record):
        signal = record.y[rows].reshape(-1, eye.signals)
        gaps = None if record.missing is None else np.repeat(record.missing[rows], count)
        places = np.arange(len(signal)).reshape(-1, count) + symbols * count
        parts.append(interpolated(bridged(signal, gaps), gaps, places).masked())
    shifted = assemble(record.x, np.ma.concatenate(parts), lengths=record.lengths, names=record.names)
    return _with(shifted, notes=record.notes, clock=record.clock, eye=eye)


def _sequences(record: Record) -> list[slice]:
    return [slice(*span) for span in pairwise([0, *np.cumsum(record.lengths).tolist()])]


def _waveform(record: Record) -> Waveform | None:
    count = record.y.shape[1]
    gaps = None if record.missing is None else np.repeat(record.missing, count)
    return waveform_of(record.y.reshape(-1), gaps, count)


def _resampled(record: Record, waveform: Waveform, near: float) -> Record:
    uses, eye, clock = waveform.resampled(waveform.eye(near))
    length = min(len(record), len(uses.values))
    x = None if record.x is None else record.x[:length]
    fresh = assemble(x, uses.masked()[:length], lengths=np.array([length]), names=record.names)
    return _with(fresh, eye=eye, clock=clock, notes=(*record.notes, str(clock)))


def _with(record: Record, **attributes: Any) -> Record:
    other = copy.copy(record)
    other.__setstate__(attributes)
    return other
