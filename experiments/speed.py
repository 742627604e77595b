"""Time the likelihood and its gradient: `python -m experiments.speed [SECTION ...]`.

Each section replaces its own part of experiments/results/speed.json. Times are the fastest of several runs
on the wall clock, so use a quiet machine. The sections peers and analogue need the benchmark extra.
"""

import argparse
import itertools
import json
import math
import os
import platform
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib.metadata import distributions
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch

import qsclearn
from experiments.speed_analogue import analogue
from experiments.speed_cases import (
    USES,
    Row,
    as_sequences,
    beside_peers,
    fastest,
    field,
    gradient_step,
    in_new_process,
    module_step,
    once,
    random_hmm,
    random_instrument,
    simulated,
)
from experiments.speed_long import long
from qsclearn import engine
from qsclearn.engine.plan import plan_for
from qsclearn.engine.tries import shots_for
from qsclearn.io.files import write_text

CORES = torch.get_num_threads()
# A symbol is a pair of a binary input and an output.
ALPHABETS = {"binary": 4, "8-level": 16}
SHOTS = 1, 5000
# The columns of the tables in docs/results.md. The file has more.
_LEAD = ["hmmlearn, ms", "dynamax, ms", "times the faster peer", "GFLOP/s"]
_PRINTED = {
    "peers": [
        "outputs",
        "sequences",
        "D",
        "engine, ms",
        "classical module, ms",
        "quantum module, ms",
        *_LEAD,
    ],
    "analogue": ["model", "outputs", "D", "peers' states", "module, ms", "quantum module, ms", *_LEAD],
}


def peak() -> Iterator[Row]:
    """The float64 matrix product on all cores."""
    matrix = np.random.default_rng(0).random((1536, 1536))
    tensor = torch.from_numpy(matrix)
    torch.set_num_threads(CORES)
    for library, product in ("numpy", lambda: matrix @ matrix), ("torch", lambda: tensor @ tensor):
        yield {"library": library, "gflops": 2e-6 * len(matrix) ** 3 / fastest(product, 1000)}
    torch.set_num_threads(1)


def peers() -> Iterator[Row]:
    """One hidden Markov model and its own data for the engine and both peers, and modules of the same D.

    The plan is made once for a record. GFLOP/s counts the engine's arithmetic, not the arithmetic it saves.
    """
    from experiments.speed_peers import dynamax_step, hmmlearn_step

    for (outputs, count), shots, size in itertools.product(ALPHABETS.items(), SHOTS, (4, 16, 64)):
        hmm = random_hmm(size, count)
        symbols = simulated(hmm.model(), shots, USES // shots)
        sequences, record = as_sequences(symbols), qsclearn.Record(*np.divmod(symbols, count // 2))
        classical = qsclearn.FiniteStateChannel(2, count // 2, size, seed=0)
        quantum = qsclearn.QuantumStateChannel(2, count // 2, math.isqrt(size), seed=0)
        step = gradient_step(hmm.model(), sequences)
        ours = {
            "engine": step,
            "classical module": module_step(classical, record),
            "quantum module": module_step(quantum, record),
        }
        row = beside_peers(ours, hmmlearn_step(hmm, symbols), dynamax_step(hmm, symbols), step())
        plan, parts = plan_for(sequences, size, merge=True), shots_for(sequences, size)
        steps = sum(len(trie.words) for part in parts for trie in part.tries) or len(plan.stream)
        with engine.threads(1):
            row["one thread, ms"] = fastest(step)
        yield {
            "outputs": outputs,
            "sequences": shots,
            "D": size,
            **row,
            "GFLOP/s": 6e-6 * size**2 * (steps + size * len(plan.extensions)) / row["engine, ms"],
            "plan, ms": min(once(partial(shots_for, as_sequences(symbols), size)) for _ in range(3)),
        }


def batch() -> Iterator[Row]:
    """Quantum models side by side on one record, as in a search."""
    for dimension, members in itertools.product((2, 3, 4), (1, 8)):
        transfer, start, readout = model = random_instrument(dimension, 4)
        sequences = as_sequences(simulated(model, 1, USES))
        step = gradient_step((transfer.repeat(members, 1, 1, 1), start, readout), sequences)
        row = {"D": dimension**2, "models": members, "each_ms": fastest(step) / members}
        with engine.threads(1):
            yield row | {"one_thread_ms": fastest(step) / members}


def compilation() -> Iterator[Row]:
    """The first gradient of a process, without and with kernels cached on disk."""
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=folder):
        for cache in "empty", "filled":
            yield {"cache": cache, "first_gradient_ms": in_new_process(_first_gradient)}


def _first_gradient() -> float:
    return once(gradient_step(random_instrument(4, 4), engine.Sequences([0, 1], [2])))


def _machine() -> Row:
    wanted = "torch", "numba", "numpy", "hmmlearn", "dynamax", "jax"
    return {
        "processor": field("/proc/cpuinfo", "model name") or platform.machine(),
        "threads": CORES,
        "load_before": round(os.getloadavg()[0], 2),
        "python": platform.python_version(),
        **dict(sorted((found.name, found.version) for found in distributions() if found.name in wanted)),
    }


def _markdown(table: pd.DataFrame, columns: list[str] | None) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "" if math.isnan(value) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    if table.empty:
        return "Nothing was measured."
    columns = columns or [name for name in table if name != "milliseconds"]
    lines = [columns, ["---"] * len(columns), *(map(cell, row) for row in table[columns].itertuples(False))]
    text = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return text + (f"\n\nThe likelihoods agree to {table['error'].max():.0e}." if "error" in table else "")


def main() -> None:
    sections = {section.__name__: section for section in (batch, peers, analogue, peak, long, compilation)}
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
        print(f"\n{name}: {sections[name].__doc__}\n\n{_markdown(table, _PRINTED.get(name))}", flush=True)
        results[name] = {
            "machine": machine,
            "rows": json.loads(table.to_json(orient="records", double_precision=15)),
        }
        write_text(options.out, json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
