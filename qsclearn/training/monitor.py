"""What a user watches during a fit: TensorBoard, and silence from the dependencies."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger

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


class StageLogger(TensorBoardLogger):
    """One TensorBoard run, without the curve of the epoch, which would push the real ones out of view."""

    def __init__(self, folder: Path, name: str, settings: Mapping[str, Any]) -> None:
        super().__init__(folder, name=name, version="", default_hp_metric=False)
        self.hparams = dict(settings)  # Lightning writes hparams.yaml once, at the start

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        super().log_metrics({tag: value for tag, value in metrics.items() if tag != "epoch"}, step)
