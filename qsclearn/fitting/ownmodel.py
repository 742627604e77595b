"""A user's own model as a fit's `model`: whether it is sound, and how it reads the record."""

from dataclasses import replace
from typing import Any

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.channels.parametric import ParametricChannel, own_model
from qsclearn.errors import InputError
from qsclearn.fitting.settings import Settings
from qsclearn.rates import scales
from qsclearn.rates.surface import Surface
from qsclearn.records.coding import Alphabet, Coding, Samples
from qsclearn.records.quantising import choose_coding
from qsclearn.records.record import Record
from qsclearn.records.splitting import Split
from qsclearn.records.symbols import Symbols

_STARTS = 6
_MOST_PARAMETERS = 200  # a step of Newton's method takes a gradient for each
_NUDGE = 1e-3  # of a parameter's scale
_OF_FREE_MODELS = (
    "constraint",
    "subject_to",
    "rank",
    "x_alphabet",
    "y_alphabet",
    "optimizer",
    "learning_rate",
    "batch_size",
    "devices",
)


def read_model(model: Any, start: Any) -> Channel | None:
    """A copy of the user's model, with a gradient at its values. None if `model` only names a kind."""
    if isinstance(model, type) and issubclass(model, ParametricChannel):
        raise InputError(f"model must be an instance, with the values to start from: {model.__name__}(...).")
    if not isinstance(model, Channel):
        return None
    if own_model(model) is None:
        raise InputError(
            f"model takes a ParametricChannel. To train a {type(model).__name__}, pass it as start."
        )
    if start is not None:
        raise InputError("A ParametricChannel starts from its own values: leave start out.")
    channel = model.copy().cpu()
    nothing = np.zeros(0, np.uint8)
    surface = Surface(channel, Symbols(nothing, nothing, nothing, None, 1, 1), hold_readout=True)
    point = surface.point()
    if len(point) > _MOST_PARAMETERS:
        raise InputError(f"A fit takes at most {_MOST_PARAMETERS} parameters of your own; got {len(point)}.")
    steps = scales.steps_of(surface, point)
    if not np.isfinite(surface.gradient_of(surface.law(point).sum())).all():  # as under a square root of 0
        point = surface.place(surface.within(point, _NUDGE * steps))
    scales.check_gradients(surface, point, steps)
    return channel


def settings_for(settings: Settings) -> Settings:
    """The free model beside it has as many starts. A function of tiny matrices is quickest on the CPU."""
    for name in _OF_FREE_MODELS:
        if getattr(settings, name) != getattr(Settings, name):
            raise InputError(f"{name} doesn't apply to a ParametricChannel: leave it out.")
    accelerator = "cpu" if settings.accelerator == "auto" else settings.accelerator
    return settings.changed(accelerator=accelerator, optimizer="lbfgs", starts=settings.starts or _STARTS)


def _alphabet(coding: Coding, record: Record, side: int) -> Alphabet:
    """The model's own labels for one column."""
    alone = Coding(coding.inputs, Alphabet((0,))) if side == 0 else Coding(Alphabet((0,)), coding.outputs)
    return alone.alphabets(record)[side]


def coding_for(model: Channel, record: Record, settings: Settings, split: Split) -> tuple[Coding, list[str]]:
    """The model's own labels; or levels, if they were asked for; or else samples, behind a readout."""
    own = model.metadata.coding
    found, notes = choose_coding(
        record, split, levels=settings.levels, x_levels=settings.x_levels, analogue=True
    )
    inputs = found.alphabets()[0] if settings.x_levels else _alphabet(own, record, 0)
    outputs: Alphabet | Samples | int = own.outputs
    if settings.levels:
        outputs = replace(found.alphabets()[1], has_loss=own.has_loss)
    elif not own.analogue:
        try:
            outputs = _alphabet(own, record, 1)
            outputs.encode(record.y, record.names[1], record.missing)
        except InputError:
            if not found.analogue:
                raise
            outputs = replace(Samples.of(record.y), has_loss=own.has_loss)
    coding = Coding(inputs, outputs)
    if len(inputs) != model.inputs or not (coding.analogue or coding.sizes[1] == model.outputs):
        raise InputError(
            f"The model has {model.inputs} inputs and {model.outputs} outputs, but the record was cut into "
            f"{coding.sizes[0]} and {coding.sizes[1]} levels."
        )
    if record.missing is not None and coding.has_loss != (settings.losses == "outcome"):
        raise InputError(
            "The record has missing outputs. If the channel lost them, end the model's list of outputs with "
            "None. If they are gaps in the logging, leave None out, and pass losses='gaps'."
        )
    return coding, notes if settings.levels or settings.x_levels else _about_labels(own, coding)


def _about_labels(own: Coding, coding: Coding) -> list[str]:
    """Where the model only numbers its symbols, and the record has other labels."""
    sides = ("inputs", own.inputs, coding.inputs), ("outputs", own.outputs, coding.outputs)
    return [
        f"The model's {side} 0, 1, ... are the record's {', '.join(map(str, read.labels))}. For another "
        f"order, give it the labels: {side}=[...]."
        for side, given, read in sides
        if isinstance(read, Alphabet) and read != given and read.labels != tuple(range(len(read.labels)))
    ]
