"""Several processes that run the same fit, each on its part of the data."""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle
import torch
import torch.distributed as dist
from torch import Tensor

from qsclearn.errors import InputError

T = TypeVar("T")


def world() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if world() > 1 else 0


def is_first() -> bool:
    """Whether this process writes the run's files. Under torchrun that is known before the others are met."""
    return "TORCHELASTIC_RUN_ID" not in os.environ or os.environ["RANK"] == "0"


def summed(value: Tensor) -> Tensor:
    """The sum over all processes, outside autograd."""
    value = value.detach()
    if world() > 1:
        value = value.clone()
        dist.all_reduce(value)
    return value


def agreed(value: T) -> T:
    """The first process's value. If decisions differed between processes, some would wait for ever."""
    box = [value]
    if world() > 1:
        dist.broadcast_object_list(box)
    return box[0]


def local_device(kind: str) -> torch.device:
    return (
        torch.device(kind, int(os.environ.get("LOCAL_RANK", 0)) if world() > 1 else 0)
        if kind == "cuda"
        else torch.device(kind)
    )


@contextmanager
def _group(kind: str, environment: dict[str, str], **options: Any) -> Iterator[None]:
    before = dict(os.environ)
    os.environ.update(environment)
    try:
        if kind == "cuda":
            torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
        dist.init_process_group("nccl" if kind == "cuda" else "gloo", **options)
        yield
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()
        os.environ.clear()
        os.environ.update(before)


def _local_group(kind: str, folder: Path, index: int, devices: int) -> Any:
    """What torchrun would set, but the processes meet through a file and talk over loopback."""
    environment = {
        "RANK": index,
        "LOCAL_RANK": index,
        "GROUP_RANK": 0,
        "WORLD_SIZE": devices,
        "MASTER_ADDR": "127.0.0.1",
    }
    environment["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    texts = {key: str(value) for key, value in environment.items()}
    return _group(kind, texts, init_method=(folder / "store").as_uri(), rank=index, world_size=devices)


def run(job: Callable[[], T], kind: str, devices: int) -> T:
    """Run `job` here, and in as many other processes as make `devices`.

    Lightning's own launchers run the user's script again, which fails in a notebook or without a main guard.
    These processes import only the job. Under torchrun they exist already, and are joined.
    """
    if "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ["WORLD_SIZE"]) > 1:
        if int(os.environ["LOCAL_WORLD_SIZE"]) != devices:
            raise InputError(
                f"devices must equal torchrun's --nproc-per-node, {os.environ['LOCAL_WORLD_SIZE']}."
            )
        with _group(kind, {}):
            return job()
    if devices == 1:
        return job()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with open(folder / "job", "wb") as stream:
            try:
                cloudpickle.dump(job, stream)  # unlike pickle, it takes functions and classes from a notebook
            except (pickle.PicklingError, TypeError) as error:
                raise InputError(
                    f"With several devices, callbacks, logger and subject_to must be picklable: {error}."
                ) from None
        command = [sys.executable, "-c", f"from {__name__} import _serve; _serve()", name, kind, str(devices)]
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        others = [
            subprocess.Popen(
                [*command, str(index)], stdin=subprocess.PIPE, env=environment, start_new_session=True
            )
            for index in range(1, devices)
        ]
        try:
            while len(list(folder.glob("ready*"))) < len(others):
                if any(process.poll() is not None for process in others):
                    raise RuntimeError(
                        "A training process stopped before it could start; its error is above."
                    )
                time.sleep(0.05)
            with _local_group(kind, folder, 0, devices):
                try:
                    return job()
                finally:
                    for process in others:
                        process.kill()
        finally:
            for process in others:
                process.kill()
                process.communicate()


def _serve() -> None:
    def follow_parent() -> None:
        os.read(0, 1)  # returns when the first process has gone, even by a kill
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
    folder, kind, devices, index = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
    with open(folder / "job", "rb") as stream:
        job = pickle.load(stream)  # the first process wrote it, in a folder that only this user can open
    (folder / f"ready{index}").touch()
    with _local_group(kind, folder, index, devices):
        with suppress(InputError):  # the first process meets the same error, and reports it
            job()
        threading.Event().wait()
