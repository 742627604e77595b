"""Another capture, sampled at the instants that a model was fitted to."""

import torch

from qsclearn.channels.base import Channel, source_of
from qsclearn.rates.terms import terms
from qsclearn.records.clock import Eye
from qsclearn.records.record import Record
from qsclearn.records.retiming import moved, retimed
from qsclearn.records.timing import FEWEST_SYMBOLS

NO_LINE = (
    "The model's own capture was resampled on its clock. This one shows no timing line, so it was read as it "
    "is, perhaps at other instants."
)
_SLIPS = (-1, 1, -2, 2)  # symbols by which a capture may begin later than the model's
_CERTAIN = 40  # bits. Inputs that the outputs say nothing of give so many with a chance of 2**-40 at most


def _eye_of(channel: Channel) -> Eye | None:
    fitted = channel.metadata.provenance
    return None if fitted is None else fitted.eye


def sampled_for(channel: Channel | None, record: Record) -> Record:
    """The record on its own clock, with the eye where the model has it. Two steady clocks change nothing."""
    if not isinstance(record, Record):  # the coding says what is wrong
        return record
    if channel is None or (channel.metadata.provenance is None and channel.metadata.coding.analogue):
        return retimed(record)
    own = _eye_of(channel)
    if own is None:
        return record
    record = retimed(record, always=own.resampled)
    if record.eye is None or not record.eye.resampled:
        return record
    eye = record.eye
    slip = round(own.first - eye.first)
    if record.x is not None:
        slip += _further_slip(channel, record, eye, eye.place - own.place + slip)
    shift = eye.place - own.place + slip
    return moved(record, shift, eye._replace(place=own.place, first=eye.first + slip)) if shift else record


@torch.no_grad()
def _further_slip(channel: Channel, record: Record, eye: Eye, shift: float) -> int:
    """The line can't tell one symbol from the next, so the opening inputs do, if they leave no doubt."""
    opening, source = record[: FEWEST_SYMBOLS + abs(channel.delay)], source_of(channel, None)

    def bits(slip: int) -> float:
        symbols = channel.metadata.coding.encode(moved(opening, shift + slip, eye))
        return float(terms(channel.distribution(), symbols, "lower-bound", source).sum())

    found = {slip: bits(slip) for slip in (0, *_SLIPS)}
    best = max(found, key=lambda slip: found[slip])
    return best if found[best] > max(found[0], 0) + _CERTAIN else 0


def about_sampling(channel: Channel, record: Record) -> list[str]:
    """Notes on a record that `sampled_for` gave."""
    own = _eye_of(channel)
    if own is not None and own.resampled and record.eye is None:
        return [NO_LINE]
    return [] if record.clock is None else [str(record.clock)]
