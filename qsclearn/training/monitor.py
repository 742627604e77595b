"""Silence from the dependencies during a fit."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_CHATTY = ("lightning", "lightning.pytorch", "lightning.fabric", "pytorch_lightning")


@contextmanager
def silenced(*names: str, level: int = logging.CRITICAL) -> Iterator[None]:
    """These loggers drop what is below `level`."""
    loggers = [logging.getLogger(name) for name in names]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(level)
        yield
    finally:
        for logger, before in zip(loggers, levels, strict=True):
            logger.setLevel(before)


@contextmanager
def quiet() -> Iterator[None]:
    with warnings.catch_warnings(), silenced(*_CHATTY, level=logging.ERROR):
        warnings.filterwarnings("ignore", module=r"(lightning|torch|tensorboard|cvxpy|diffcp)")
        warnings.filterwarnings("ignore", message=".*Solution may be inaccurate")
        yield
