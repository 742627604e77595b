"""Time the likelihood and its gradient: `python -m experiments.speed [SECTION ...]`.

Each section replaces its own part of experiments/results/speed.json. Times are the fastest of several runs
on the wall clock, so use a quiet machine. The peers section needs the benchmark extra.
"""

import argparse
import itertools
import json
import math
import multiprocessing
import os
import platform
import resource
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import distributions
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch

import qsclearn
from experiments.speed_cases import (
    as_sequences,
    fastest,
    gradient_step,
    once,
    random_hmm,
    random_instrument,
    simulated,
)
from qsclearn import engine
from qsclearn.engine.plan import plan_for
from qsclearn.io.files import write_text

Row = dict[str, Any]

USES = 100_000
CORES = torch.get_num_threads()
# A symbol is a pair of a binary input and an output.
ALPHABETS = {"binary": 4, "8-level": 16}
SHOTS = 1, 5000


def peak() -> Iterator[Row]:
    """The float64 matrix product on all cores."""
    matrix = np.random.default_rng(0).random((1536, 1536))
    tensor = torch.from_numpy(matrix)
    torch.set_num_threads(CORES)
    for library, product in ("numpy", lambda: matrix @ matrix), ("torch", lambda: tensor @ tensor):
        yield {"library": library, "gflops": 2e-6 * len(matrix) ** 3 / fastest(product, 1000)}
    torch.set_num_threads(1)


def _module_step(channel: torch.nn.Module, record: qsclearn.Record) -> Callable[[], object]:
    """The gradient as a user's own loop takes it, from the channel's parameters on."""
    return lambda: channel.log_likelihood(record).backward()


def peers() -> Iterator[Row]:
    """One hidden Markov model and its own data for all three; then uniform symbols, our worst case.

    `plan_ms` is paid once a record. `gflops` counts the arithmetic that is done, not the arithmetic saved.
    """
    from experiments.speed_peers import dynamax_step, hmmlearn_step

    for (outputs, count), shots, size in itertools.product(ALPHABETS.items(), SHOTS, (4, 16, 64)):
        hmm = random_hmm(size, count)
        symbols = simulated(hmm.model(), shots, USES // shots)
        sequences = as_sequences(symbols)
        step = gradient_step(hmm.model(), sequences)
        value, ours = step(), fastest(step)
        row: Row = {"outputs": outputs, "shots": shots, "D": size, "ours_ms": ours}
        record = qsclearn.Record(*np.divmod(symbols, count // 2))
        row["classical_ms"] = fastest(
            _module_step(qsclearn.FiniteStateChannel(2, count // 2, size, seed=0), record)
        )
        quantum = qsclearn.QuantumStateChannel(2, count // 2, math.isqrt(size), seed=0)
        row["quantum_ms"] = fastest(_module_step(quantum, record))
        with engine.threads(1):
            row["one_thread_ms"] = fastest(step)
        uniform = np.random.default_rng(0).integers(count, size=symbols.shape, dtype=np.uint8)
        row["uniform_ms"] = fastest(gradient_step(hmm.model(), as_sequences(uniform)))
        row["plan_ms"] = min(
            once(partial(plan_for, as_sequences(symbols), size, merge=True)) for _ in range(3)
        )
        plan = plan_for(sequences, size, merge=True)
        row["gflops"] = 6e-6 * size**2 * (len(plan.stream) + size * len(plan.extensions)) / ours
        errors = []
        for name, make in ("hmmlearn", hmmlearn_step), ("dynamax", dynamax_step):
            theirs = make(hmm, symbols)
            errors.append(abs(theirs() / value - 1))
            row[f"{name}_ms"] = fastest(theirs)
            row[f"times_{name}"] = row[f"{name}_ms"] / ours
        if max(errors) > 1e-9:
            raise SystemExit(f"the likelihoods differ by {max(errors):.1e} in {row}")
        yield row | {"relative_error": max(errors)}


def batch() -> Iterator[Row]:
    """Quantum models side by side on one record, as in a search."""
    for dimension, members in itertools.product((2, 3, 4), (1, 8)):
        transfer, start, readout = model = random_instrument(dimension, 4)
        sequences = as_sequences(simulated(model, 1, USES))
        step = gradient_step((transfer.repeat(members, 1, 1, 1), start, readout), sequences)
        row = {"D": dimension**2, "models": members, "each_ms": fastest(step) / members}
        with engine.threads(1):
            yield row | {"one_thread_ms": fastest(step) / members}


def long() -> Iterator[Row]:
    """Two qubits on a memory-mapped record, each length in a process of its own."""
    symbols = simulated(random_instrument(4, 4), 1, 50_000_000)
    previous = np.nan
    with tempfile.TemporaryDirectory() as folder:
        for uses in 50_000, 500_000, 5_000_000, 50_000_000:
            paths = Path(folder, f"x{uses}.npy"), Path(folder, f"y{uses}.npy")
            for path, column in zip(paths, np.divmod(symbols[0, :uses], 2), strict=True):
                np.save(path, column)
            row = _in_new_process(_long_record, *paths)
            yield {"uses": uses, **row, "times_previous": row["gradient_ms"] / previous}
            previous = row["gradient_ms"]


def _long_record(x: Path, y: Path) -> Row:
    torch.set_num_threads(1)
    channel = qsclearn.QuantumStateChannel(2, 2, 4, seed=0)
    _module_step(channel, qsclearn.Record([0, 1], [1, 0]))()  # loads the compiled kernels
    step = _module_step(channel, qsclearn.read_record(x, y))
    with engine.threads(CORES):
        row = {"first_ms": once(step), "gradient_ms": fastest(step, 5000)}
    if sys.platform == "linux":  # there, getrusage would include the parent's peak
        return row | {"peak_rss_mb": int(_field("/proc/self/status", "VmHWM").split()[0]) * 1024 / 1e6}
    return row | {"peak_rss_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def compilation() -> Iterator[Row]:
    """The first gradient of a process, without and with kernels cached on disk."""
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=folder):
        for cache in "empty", "filled":
            yield {"cache": cache, "first_gradient_ms": _in_new_process(_first_gradient)}


def _first_gradient() -> float:
    return once(gradient_step(random_instrument(4, 4), engine.Sequences([0, 1], [2])))


def cuda() -> Iterator[Row]:
    """The scan on CUDA beside the kernel on the CPU. Without a device there are no rows."""
    if not torch.cuda.is_available():
        return
    for count, shots, dimension in itertools.product(ALPHABETS.values(), SHOTS, (2, 4, 8)):
        model = random_instrument(dimension, count)
        sequences = as_sequences(simulated(model, shots, USES // shots))
        host = gradient_step(model, sequences)
        device = gradient_step((model[0].cuda(), model[1].cuda(), model[2].cuda()), sequences)
        torch.cuda.reset_peak_memory_stats()
        yield {
            "device": torch.cuda.get_device_name(),
            "symbols": count,
            "shots": shots,
            "D": dimension**2,
            "first_ms": once(device),
            "cuda_ms": fastest(device),
            "cpu_ms": fastest(host),
            "peak_mb": torch.cuda.max_memory_allocated() / 1e6,
            "relative_error": abs(device() / host() - 1),
        }


def _in_new_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(work, *arguments).result()


def _field(path: str, name: str) -> str:
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(name)), "")


def _machine() -> Row:
    wanted = "torch", "numba", "numpy", "hmmlearn", "dynamax", "jax"
    return {
        "processor": _field("/proc/cpuinfo", "model name") or platform.machine(),
        "threads": CORES,
        "load_before": round(os.getloadavg()[0], 2),
        "python": platform.python_version(),
        **dict(sorted((found.name, found.version) for found in distributions() if found.name in wanted)),
    }


def main() -> None:
    sections = {section.__name__: section for section in (batch, peers, peak, long, compilation, cuda)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; all by default")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "speed.json")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(sections):
        parser.error(f"no section is called {', '.join(sorted(unknown))}. Choose from {', '.join(sections)}.")
    results = json.loads(options.out.read_text()) if options.out.exists() else {}
    machine = _machine()
    torch.set_num_threads(1)  # as in a fit: its idle workers would spin against the engine's
    for name in options.sections or sections:
        with engine.threads(CORES):
            table = pd.DataFrame(sections[name]())
        text = (
            "Nothing was measured."
            if table.empty
            else table.to_string(index=False, float_format="{:.4g}".format)
        )
        print(f"\n{name}: {sections[name].__doc__}\n{text}", flush=True)
        results[name] = {
            "machine": machine,
            "rows": json.loads(table.to_json(orient="records", double_precision=15)),
        }
        write_text(options.out, json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
