"""Starting the processes of a fit on several devices, and watching them.

The caller is the first process, so it keeps its callbacks and its result. The others are started by the
launcher that torchrun uses, and import only the job. Lightning's launchers and `torch.multiprocessing` would
run the user's script again, which fails in a notebook or without a main guard.
"""

import os
import pickle
import signal
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import cloudpickle
import torch

from qsclearn.errors import InputError
from qsclearn.training import distributed, memory
from qsclearn.training.monitor import silenced

T = TypeVar("T")

_POLL = 0.02  # seconds
_NOTICE = 2.0  # seconds from a lost connection to the end of the process that lost it
_FAREWELL = 30.0  # seconds for a process to exit, after its job is done


def run(job: Callable[[], T], kind: str, devices: int) -> T:
    """Run `job` here, and in as many other processes as make `devices`. Under torchrun they exist already.

    The processes stay connected until each has finished, so a job should write its results itself.
    """
    job = partial(memory.explained, job)
    if distributed.under_torchrun():
        if int(os.environ["LOCAL_WORLD_SIZE"]) != devices:
            raise InputError(
                f"devices must equal torchrun's --nproc-per-node, {os.environ['LOCAL_WORLD_SIZE']}."
            )
        with distributed.group(kind):
            return job()
    if devices == 1:
        return job()
    with tempfile.TemporaryDirectory(prefix="qsclearn-") as name:
        with open(Path(name, "job"), "wb") as stream:
            try:
                cloudpickle.dump((job, kind), stream)  # unlike pickle, it takes what a notebook defines
            except (pickle.PicklingError, TypeError) as error:
                raise InputError(
                    f"With several devices, callbacks, logger and subject_to must be picklable: {error}."
                ) from None
        return _with_workers(job, kind, _Workers(Path(name), devices))


def _with_workers(job: Callable[[], T], kind: str, workers: "_Workers") -> T:
    results: list[T] = []
    try:
        workers.start()
        workers.wait_until_ready()
        with distributed.group(kind, workers.folder / "store", _environment(0, workers.devices)):
            try:
                results.append(job())
            except BaseException as error:
                if isinstance(error, RuntimeError):  # as which torch reports a lost connection
                    workers.raise_failure(_NOTICE)
                workers.stop()
                raise
        workers.ended.wait(_FAREWELL)
    except RuntimeError:
        if not results:  # otherwise only the shutdown failed, and nothing is lost
            raise
    finally:
        workers.stop()
    return results[0]


def _environment(rank: int, devices: int) -> dict[str, str]:
    """What torchrun would set, but the processes meet through a file and talk over loopback."""
    return {
        "RANK": str(rank),
        "LOCAL_RANK": str(rank),
        "GROUP_RANK": "0",
        "WORLD_SIZE": str(devices),
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": str(torch.get_num_threads()),  # or Lightning would choose a number
    }


class _Workers(threading.Thread):
    """The further processes, and the thread that starts, watches and ends them. No signal interrupts it."""

    def __init__(self, folder: Path, devices: int) -> None:
        super().__init__(daemon=True)
        self.folder, self.devices = folder, devices
        # Not `join`, which takes the thread for ended once a signal has interrupted it.
        self.stopping, self.ended = threading.Event(), threading.Event()
        self.failure: BaseException | None = None

    def run(self) -> None:
        try:
            with silenced("torch.distributed.elastic.multiprocessing.api"):
                statuses = self._supervise()
            if statuses:
                self.failure = self._cause(statuses)
                distributed.release()
        except Exception as error:
            self.failure = error
        finally:
            self.ended.set()

    def _supervise(self) -> dict[int, int]:
        """The exit status of each rank that failed."""
        from torch.distributed.elastic.multiprocessing import DefaultLogsSpecs, start_processes

        arguments = ("-P", "-m", "qsclearn.training.worker", str(self.folder), str(os.getpid()))
        indices, path = range(self.devices - 1), {"PYTHONPATH": os.pathsep.join(sys.path)}
        processes = start_processes(
            "qsclearn",
            sys.executable,
            args=dict.fromkeys(indices, arguments),
            envs={index: _environment(index + 1, self.devices) | path for index in indices},
            logs_specs=DefaultLogsSpecs(str(self.folder)),
        )
        try:
            while not self.stopping.wait(_POLL):
                if (result := processes.wait(0)) is not None:
                    return {index + 1: failure.exitcode for index, failure in result.failures.items()}
            return {}
        finally:
            processes.close(getattr(signal, "SIGKILL", None))

    def _cause(self, statuses: dict[int, int]) -> BaseException:
        """After one failure, the other processes report a lost connection, or get the launcher's SIGTERM."""
        rank = min(statuses, key=lambda rank: statuses[rank] in (1, -signal.SIGTERM))
        errors, status = sorted(self.folder.glob("error-*")), statuses[rank]
        if errors and status in (1, -signal.SIGTERM):
            return pickle.loads(errors[0].read_bytes())
        how = f"by signal {-status} ({signal.strsignal(-status)})" if status < 0 else f"with status {status}"
        hint = " The system does that when memory runs out." if status == -9 else ""
        return ChildProcessError(f"Training process {rank} ended {how}.{hint}")

    def raise_failure(self, timeout: float) -> None:
        self.ended.wait(timeout)
        if self.failure is not None:
            raise self.failure from None

    def wait_until_ready(self) -> None:
        """Torch would wait long, and deaf to signals, for a process that is slow to start or never does."""
        while len(list(self.folder.glob("ready-*"))) < self.devices - 1:
            self.raise_failure(_POLL)
        (self.folder / "job").unlink()  # it holds the record, and a kill would leave it behind

    def stop(self) -> None:
        self.stopping.set()
        if self.is_alive():
            self.ended.wait()
