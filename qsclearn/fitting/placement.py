"""Where a prepared fit trains, by its settings, its run's folder, and timings on its record."""

import math
from functools import partial

from qsclearn.fitting.preparation import Prepared
from qsclearn.training import accelerator, distributed, probe
from qsclearn.training.accelerator import Device
from qsclearn.training.data import FULL_BATCH, MINI_BATCH


def device_for(prepared: Prepared, earlier: Device | None) -> Device:
    """Under torchrun, the first process chooses for all. `earlier` is the device of a resumed run."""
    device = Device(*distributed.decided_by_first(partial(_chosen, prepared, earlier)))
    if device.kind == "cuda":
        accelerator.require_cuda(prepared.settings.devices)  # on this node too
    return device


def _chosen(prepared: Prepared, earlier: Device | None) -> Device:
    settings = prepared.settings
    uses = whole = math.ceil(len(prepared.whole) * (1 - sum(settings.held_out)))
    if settings.batch_size is not None:
        uses = min(uses, settings.batch_size)
    elif settings.optimizer in ("auto", "adam") and uses > FULL_BATCH * settings.devices:
        uses = MINI_BATCH * settings.devices
    timer = partial(_seconds, prepared, graphs=uses == whole and settings.devices == 1)
    return accelerator.choose_device(settings, uses, timer, earlier)


def _seconds(prepared: Prepared, kind: str, uses: int, graphs: bool) -> float:
    symbols = prepared.whole.between(0, uses)
    channel = probe.typical_model(prepared.settings.families, prepared.settings.size, symbols)
    channel.set_floor(1 / (uses + 2))
    channel.to(distributed.local_device(kind))
    step = probe.gradient_step(channel, symbols, prepared.objective, prepared.law.source, graphs=graphs)
    return probe.seconds_of(step)
