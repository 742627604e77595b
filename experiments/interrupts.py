"""SIGTERM and Ctrl-C at twenty moments of `qsclearn fit`, with one process and with two.

    python -m experiments.interrupts

Each command is forked from this process, which has imported torch already. The moments are spread over the
command's processor time, from reading the record to writing the report, so that a busy machine doesn't shift
them. With two processes, the first moment is while the second starts. Ctrl-C goes to the process group, as
from a terminal. It needs Linux's /proc.
"""

import json
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
import time
from contextlib import chdir
from functools import cache
from pathlib import Path

import torch

from experiments.tables import Row, complete
from qsclearn.cli import main as qsclearn

MOMENTS = 20
SIGNALS = ("SIGTERM", "SIGINT")
LAST = 0.9  # of an uninterrupted run's processor time, which varies
LIMIT = 10  # seconds
SIMULATE = "simulate quantum-gilbert-elliott --length 5000 --seed 0 --out record.csv"
FIT = "fit record.csv --model quantum --size 2 --starts 4 --max-steps 60 --accelerator cpu --quiet"


def command(devices: int, out: str, *flags: str) -> None:
    os.setsid()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
    with open(f"{out}.log", "w") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
    sys.exit(qsclearn([*FIT.split(), "--devices", str(devices), "--out", out, *flags]))


def start(*arguments: object) -> multiprocessing.Process:
    process = multiprocessing.get_context("fork").Process(target=command, args=arguments)
    process.start()
    return process


def processor_time(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def workers_of(pid: int) -> list[str]:
    try:
        return " ".join(path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children")).split()
    except OSError:  # a thread has just ended
        return []


def result_in(out: str) -> tuple[dict, bytes, bool]:
    figures = json.loads(Path(out, "result.json").read_text()) | {"out": None}
    return figures, Path(out, "model.npz").read_bytes(), Path(out, "report.html").exists()


@cache
def uninterrupted(devices: int) -> tuple[tuple, float]:
    """The result, and the first process's processor time."""
    process = start(devices, f"whole-{devices}")
    os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
    spent = processor_time(process.pid)
    process.join()
    return result_in(f"whole-{devices}"), spent


def interrupted(devices: int, moment: int, stop: str, last: float = LAST) -> Row:
    (expected, spent), out = uninterrupted(devices), f"run-{devices}-{moment}"
    process, workers, due = start(devices, out), set[str](), spent * last * moment / (MOMENTS - 1)
    while process.is_alive():
        workers.update(workers_of(process.pid))
        if processor_time(process.pid) >= max(due, 0.02) and len(workers) >= devices - 1:
            (os.killpg if stop == "SIGINT" else os.kill)(process.pid, signal.Signals[stop])
            break
        time.sleep(0.005)
    else:
        if process.exitcode == 0:  # it was quicker this time, and got no signal
            shutil.rmtree(out)
            return interrupted(devices, moment, stop, LAST * last)
    sent = time.monotonic()
    process.join(3 * LIMIT)
    row = {
        "status": process.exitcode,
        "seconds": round(time.monotonic() - sent, 2),
        "workers_left": sum(Path("/proc", pid).exists() for pid in workers),
        "lines_printed": len(Path(f"{out}.log").read_text().strip().splitlines()),
        "checkpoints": len(list(Path(out).rglob("*.ckpt"))),
    }
    process.kill()
    (resumed := start(devices, out, "--resume")).join()
    return row | {"same_result": resumed.exitcode == 0 and result_in(out) == expected}


def main() -> None:
    torch.set_num_threads(
        1
    )  # a child of a process that has used OpenMP's threads would wait for them forever
    cases = [
        {"devices": devices, "moment": moment, "stop": SIGNALS[moment % 2]}
        for devices in (1, 2)
        for moment in range(MOMENTS)
    ]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        qsclearn(SIMULATE.split())
        qsclearn([*FIT.split(), "--out", "imports"])
        table = complete("interrupts", cases, interrupted)
    table["passed"] = (
        (table.status == table.stop.map(lambda name: 128 + signal.Signals[name]))
        & (table.seconds < LIMIT)
        & (table.workers_left == 0)
        & table.same_result
    )
    print(table.groupby("devices").agg(passed=("passed", "sum"), slowest=("seconds", "max")))


if __name__ == "__main__":
    main()
