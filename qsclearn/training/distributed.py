"""Several processes that run the same fit, each on its part of the data."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")

# The first process evaluates the test part and writes the report alone. One that dies is noticed sooner.
_LONGEST_WAIT = timedelta(hours=2)


def world() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if world() > 1 else 0


def is_first() -> bool:
    """Whether this process writes the run's files. Under torchrun that is known before the others are met."""
    return "TORCHELASTIC_RUN_ID" not in os.environ or os.environ["RANK"] == "0"


def under_torchrun() -> bool:
    """Whether torchrun started this process, and others beside it."""
    return "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ["WORLD_SIZE"]) > 1


def decided_by_first(decide: Callable[[], Any]) -> Any:
    """What `decide` gives in the first process, which JSON must be able to hold.

    This serves before the processes form a `group`, whose back end depends on the kind of device.
    """
    if not under_torchrun():
        return decide()
    store, own_rank, processes = next(dist.rendezvous("env://", timeout=_LONGEST_WAIT))
    key = f"qsclearn/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}/decision"
    if own_rank == 0:
        store.set(key, json.dumps(decide()))
    decision = json.loads(store.get(key))
    store.set(f"{key}/read-{own_rank}", "")
    if own_rank == 0:  # it may host the store, which ends with this call
        store.wait([f"{key}/read-{other}" for other in range(processes)])
    return decision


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
def group(kind: str, store: Path | None = None, environment: dict[str, str] | None = None) -> Iterator[None]:
    """Connect the processes, through the file `store` or as torchrun arranged it.

    NCCL needs all of them to shut down together, so each waits at the end for the others. After an error they
    can't be counted on, and this process leaves alone.
    """
    before = dict(os.environ)
    try:
        os.environ.update(environment or {})
        if kind == "cuda":
            torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
        dist.init_process_group(
            "nccl" if kind == "cuda" else "gloo",
            init_method=None if store is None else store.as_uri(),
            rank=int(os.environ["RANK"]),
            world_size=int(os.environ["WORLD_SIZE"]),
            timeout=_LONGEST_WAIT,
        )
        yield
        dist.barrier()
    except BaseException:
        release()
        raise
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()
        os.environ.clear()
        os.environ.update(before)


def release() -> None:
    """From any thread, make every exchange with the others fail. NCCL would wait even for a dead process."""
    if abort := getattr(dist.group.WORLD, "abort", None):  # torch 2.6 lacks it
        abort()
