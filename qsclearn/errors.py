"""The one error that bad input raises."""


class InputError(ValueError):
    """A record, model, file or setting cannot be used. The message names the cause."""
