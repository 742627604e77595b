"""What one gradient would ask of a GPU: counted, predicted, and counted in the first release. No GPU is used.

    python -m experiments.launches

It needs a clone with the history, from which it unpacks the release. Cases on the meta device are counted
from their shapes. Those on the CPU are computed, since a large model's sweeps depend on how soon it forgets.
The kernel's times are processor times on one thread.
"""

import json
import math
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch

from experiments import launch_counts
from experiments.tables import Row, complete
from qsclearn.engine import costs

RELEASE = "4f187c0"
FIELDS = "kind", "size", "symbols", "uses", "models", "device", "stay"
CASES = [
    ("discrete", 4, 4, 100_000, 1, "meta", 0),
    ("discrete", 16, 4, 100_000, 1, "meta", 0),
    ("discrete", 16, 4, 100_000, 24, "meta", 0),
    ("discrete", 16, 4, 150_000, 24, "meta", 0),
    ("discrete", 16, 64, 150_000, 24, "meta", 0),
    *(("discrete", size, 4, 100_000, 1, "cpu", 0) for size in (64, 128, 256)),
    ("discrete", 256, 4, 100_000, 1, "cpu", 0.9),
    ("discrete", 256, 4, 20_000, 1, "cpu", 0.999),
    *(("readout", size, 4, 100_000, 1, "meta", 0) for size in (4, 16, 64)),
    ("readout", 256, 4, 20_000, 1, "cpu", 0),
    ("trellis", 8, 2, 100_000, 1, "meta", 0),
    ("trellis", 64, 4, 20_000, 1, "meta", 0),
    ("trellis", 1024, 4, 300, 1, "meta", 0),
]


def unpack_release(folder: Path) -> None:
    command = ["git", "archive", "--output", str(folder / "release.tar"), RELEASE, "qsclearn"]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
    with tarfile.open(folder / "release.tar") as archive:
        archive.extractall(folder, filter="data")


def in_release(folder: Path, case: Row) -> Row:
    """Its counts depend on no value, so the meta device serves every case."""
    command = [sys.executable, launch_counts.__file__, json.dumps(case | {"device": "meta"})]
    found = json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(folder)}))
    return {f"release_{name}": value for name, value in found.items()}


def predicted(kind: str, size: int, symbols: int, uses: int, models: int, **_: Any) -> costs.Work:
    if kind == "discrete":
        return costs.discrete(size, symbols, uses, models)
    return costs.readout(size, 2, symbols, uses) if kind == "readout" else costs.trellis(size, symbols, uses)


def kernel_seconds(case: Row) -> float:
    gradient, fastest = launch_counts.gradient_of(**case | {"device": "cpu"}), math.inf
    for _ in range(3):  # the first also compiles and plans
        start = time.process_time()
        gradient("kernel")
        fastest = min(fastest, time.process_time() - start)
    return fastest


def measure(release: Path, **case: Any) -> Row:
    row = launch_counts.counted(**case) | {"kernel_seconds": kernel_seconds(case)}
    row |= {f"predicted_{name}": value for name, value in predicted(**case)._asdict().items()}
    return row | (in_release(release, case) if case["kind"] == "discrete" else {})


def main() -> None:
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        unpack_release(Path(folder))
        cases = [dict(zip(FIELDS, case, strict=True)) for case in CASES]
        print(complete("launches", cases, partial(measure, Path(folder))).to_string(index=False))


if __name__ == "__main__":
    main()
