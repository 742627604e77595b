"""The error that bad input raises."""


class InputError(ValueError):
    """A record, model, file or setting cannot be used. The message names the cause."""


class InvalidChannel(InputError):
    """Numbers break a condition on a channel or a state. An optimiser takes that for a step too far."""
