"""How the time and the memory of a gradient grow with the length of a memory-mapped record."""

import math
import resource
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch

import qsclearn
from experiments.speed_cases import Row, field, in_new_process, module_step, once
from experiments.speed_links import behind, link, output_law_step
from qsclearn import engine

LENGTHS = 20_000, 50_000, 100_000, 200_000, 500_000, 1_000_000, 2_000_000, 5_000_000, 20_000_000, 50_000_000
MODELS = {
    "one qubit": (lambda: qsclearn.QuantumStateChannel(2, 2, 2, seed=0), 50_000_000),
    "two qubits": (lambda: qsclearn.QuantumStateChannel(2, 2, 4, seed=0), 50_000_000),
    "readout, one qubit": (lambda: behind(qsclearn.QuantumStateChannel(2, 2, 2, seed=0)), 20_000_000),
    "readout, two qubits": (lambda: behind(qsclearn.QuantumStateChannel(2, 2, 4, seed=0)), 20_000_000),
    "trellis, PAM2, 64 states": (lambda: link("pam2", 64)[0], 20_000_000),
}
_SIMULATED = 1_000_000  # a longer record repeats these uses
_ROUNDS, _BLOCK_MS = 3, 200


def long() -> Iterator[Row]:
    """Nanoseconds a use, and the worst ratio over a decade. Each model has a process of its own."""
    for name, (build, longest) in MODELS.items():
        record = qsclearn.simulate(build(), _SIMULATED, seed=0)
        with tempfile.TemporaryDirectory() as folder:
            for column, values in ("x", record.x), ("y", record.y):
                np.save(Path(folder, f"{column}.npy"), np.resize(values, longest))
            times, peak = in_new_process(_measure, name, Path(folder), engine.pool.thread_count())
        ratios = {uses: times[10 * uses] / time for uses, time in times.items() if 10 * uses in times}
        worst = max(ratios, key=ratios.__getitem__)
        yield {
            "model": name,
            **{f"{uses:,}": 1e6 * times[uses] / uses for uses in (20_000, 200_000, 2_000_000, 20_000_000)},
            "ten times the uses, at worst": ratios[worst],
            "from": worst,
            "longest": longest,
            "peak, MB": peak,
            "milliseconds": times,
        }


def _measure(name: str, folder: Path, threads: int) -> tuple[dict[int, float], float]:
    """The milliseconds at each length, and the peak of this process's memory in MB."""
    torch.set_num_threads(1)
    build, longest = MODELS[name]
    channel, step_for = build(), output_law_step if "trellis" in name else module_step
    x, y = (np.load(folder / f"{column}.npy", mmap_mode="r") for column in "xy")
    steps = {
        uses: step_for(channel, qsclearn.Record(x[:uses], y[:uses])) for uses in LENGTHS if uses <= longest
    }
    times = dict.fromkeys(steps, math.inf)
    with engine.threads(threads):
        for _ in range(_ROUNDS):  # the lengths take turns, as the host's load changes
            for uses, step in steps.items():
                times[uses] = min(_mean(step), times[uses])
    if sys.platform == "linux":  # there, getrusage would include the parent's peak
        return times, int(field("/proc/self/status", "VmHWM").split()[0]) * 1024 / 1e6
    return times, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _mean(step: Callable[[], object]) -> float:
    """The mean milliseconds of a block of calls. The best single time would flatter a short call."""
    times = [once(step)]
    while sum(times) < _BLOCK_MS:
        times.append(once(step))
    return sum(times) / len(times)
