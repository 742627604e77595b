"""Time a GPU beside all cores of the CPU: `python -m experiments.cuda [gradients] [fits]`.

"plain" is CUDA without graphs. A gradient is the lower bound's, and its time the shortest of a few.
"""

import sys
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch

import qsclearn
from experiments.speed_cases import field
from experiments.tables import Row, complete
from qsclearn import engine
from qsclearn.channels.base import Channel, source_of
from qsclearn.channels.readout.known import behind_iq_readout
from qsclearn.checking.cases import Model
from qsclearn.fitting import placement
from qsclearn.fitting.preparation import prepare
from qsclearn.fitting.settings import Settings
from qsclearn.training import probe

CORES = torch.get_num_threads()
DEVICES = "cpu", "cuda"
SIDES = {"cpu": "cpu", "plain": "cuda", "cuda": "cuda"}


def _quantum(size: int) -> Channel:
    return qsclearn.QuantumStateChannel(2, 2, size, seed=0)


def _readout(size: int) -> Channel:
    return behind_iq_readout(_quantum(size), (-1, 1j), 0.5)


def _link(memory: int) -> Channel:
    return qsclearn.example("gaussian-interference", taps=0.5 ** np.arange(memory + 1))


MODELS = {
    case.name: case
    for case in (
        Model("quantum 2", partial(_quantum, 2), 1_000_000),
        Model("quantum 4", partial(_quantum, 4), 1_000_000),
        Model("quantum 8", partial(_quantum, 8), 1_000_000, truth=partial(_quantum, 2)),
        Model("quantum 16", partial(_quantum, 16), 200_000, truth=partial(_quantum, 2)),
        Model("readout 2", partial(_readout, 2), 1_000_000),
        Model("readout 8", partial(_readout, 8), 250_000, truth=partial(_readout, 2)),
        Model("trellis 4", partial(_link, 2), 500_000),
        Model("trellis 64", partial(_link, 6), 100_000),
        Model("phase", partial(qsclearn.example, "phase-noise"), 50_000),
    )
}
_SIZED = {"model": "quantum", "constraint": "normalize", "delay": 0}
FITS: dict[str, tuple[str, int, dict[str, Any]]] = {
    "default": ("quantum-gilbert-elliott", 100_000, {}),
    "quantum 8": ("quantum-gilbert-elliott", 200_000, _SIZED | {"size": 8}),
    "quantum 16": ("quantum-gilbert-elliott", 50_000, _SIZED | {"size": 16, "starts": 4, "max_steps": 50}),
    "readout": ("qubit-iq-readout", 1_000_000, {}),
    "link": ("epr4", 1_000_000, {}),
}


def _machine() -> Row:
    return {"card": torch.cuda.get_device_name(), "cpu": field("/proc/cpuinfo", "model name"), "cores": CORES}


def gradient(model: str) -> Row:
    case = MODELS[model]
    symbols, row, values = case.symbols(), {"uses": case.uses}, []
    torch.cuda.reset_peak_memory_stats()
    for side, device in SIDES.items():
        channel = case.build()
        channel.set_floor(1 / case.uses)
        source = source_of(channel, "uniform").frozen()
        with engine.threads(CORES):
            step = probe.gradient_step(
                channel.to(device), symbols, "lower-bound", source, graphs=side != "plain"
            )
            row[f"{side}_ms"] = 1e3 * probe.seconds_of(step)
            values.append(step()[0])
    return row | {"difference": np.ptp(values), "mb": torch.cuda.max_memory_allocated() / 1e6} | _machine()


def fit(case: str, device: str) -> Row:
    example, uses, settings = FITS[case]
    record = qsclearn.simulate(qsclearn.example(example), uses, seed=1)
    auto = placement.device_for(prepare(record, Settings.of(settings)), None).kind
    start = time.perf_counter()
    bound = qsclearn.fit(record, accelerator=device, progress=False, **settings).lower_bound
    return {
        "uses": uses,
        "auto": auto,
        "seconds": time.perf_counter() - start,
        "bound": bound.value,
    } | _machine()


def gradients() -> None:
    torch.set_num_threads(1)  # as in a fit: its idle workers would spin against the engine's
    complete("cuda_gradients", ({"model": name} for name in MODELS), gradient)
    torch.set_num_threads(CORES)


def fits() -> None:
    for example in {example for example, _, _ in FITS.values()}:  # compile and import before any clock runs
        for device in DEVICES:
            record = qsclearn.simulate(qsclearn.example(example), 2000, seed=0)
            qsclearn.fit(record, accelerator=device, starts=1, max_steps=10, progress=False)
    complete("cuda_fits", ({"case": name, "device": device} for name in FITS for device in DEVICES), fit)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ["gradients", "fits"]:
        {"gradients": gradients, "fits": fits}[part]()
