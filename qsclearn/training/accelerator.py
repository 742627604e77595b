"""The choice between the CPU and CUDA. Apple's GPUs have no float64, so they are never taken."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch

from qsclearn.errors import InputError

_QUICK = 0.05  # seconds. Below this, recording graphs and validating cost a GPU more than it can gain
# CUDA must be as many times quicker as there are cores, within these limits. The timed model keeps two cores
# busy, but the starts of a search use them all.
_LEADS = 2, 12
_FIRST_USES = 10_000
_GROWTH = 8  # of the uses, from one timing on the CPU to the next
_LONG_ENOUGH = 0.5  # seconds on the CPU: more uses would only keep the user waiting

# The seconds of a typical gradient, given the kind of device and the number of uses.
Timer = Callable[[str, int], float]


class Request(Protocol):
    """The settings of a fit that the choice reads."""

    @property
    def accelerator(self) -> str: ...
    @property
    def devices(self) -> int: ...
    @property
    def optimizer(self) -> str: ...
    @property
    def always_projects(self) -> bool: ...


class Device(NamedTuple):
    """Where a fit trains: "cpu" or "cuda". If "auto" had a choice, the note says how it chose."""

    kind: str
    note: str | None = None


def cuda_devices() -> int:
    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def require_cuda(devices: int) -> None:
    found = cuda_devices()
    if found < devices:
        raise InputError(
            f"{devices} CUDA device(s) were asked for, but torch finds {found}. Try --accelerator cpu."
        )


def choose_device(request: Request, uses: int, timer: Timer, earlier: Device | None = None) -> Device:
    """The device for gradients of so many uses. `earlier` is that of the run which is being resumed."""
    if earlier is not None and request.accelerator in ("auto", earlier.kind):
        if earlier.kind == "cuda" and cuda_devices() < request.devices:
            raise InputError(
                f"This run trained on {request.devices} CUDA device(s), but torch now finds "
                f"{cuda_devices()}. Resume it where it began, or go on here with --accelerator cpu, which "
                "keeps the finished stages."
            )
        return earlier
    if request.accelerator == "cuda":
        require_cuda(request.devices)
        return Device("cuda")
    if request.accelerator == "cpu" or cuda_devices() == 0:
        return Device("cpu")
    kind, reason = _automatic(request, uses, timer)
    chosen, other = ("CUDA", "cpu") if kind == "cuda" else ("the CPU over CUDA", "cuda")
    return Device(kind, f"--accelerator auto chose {chosen}: {reason}. --accelerator {other} overrides this.")


def _automatic(request: Request, uses: int, timer: Timer) -> tuple[str, str]:
    """The kind of device, and the reason."""
    if cuda_devices() < request.devices:
        return "cpu", f"{request.devices} devices were asked for, and torch finds {cuda_devices()}"
    if request.always_projects or request.optimizer == "projected-gradient":
        return "cpu", "each step solves a projection, whose solver would keep waiting for the device"
    try:
        return _quicker(uses, timer)
    except (InputError, RuntimeError) as error:  # such as a model past a limit, or a full GPU
        first_line = str(error).partition("\n")[0].rstrip(".")
        return "cpu", f"a gradient could not be timed ({first_line})"


def _quicker(uses: int, timer: Timer) -> tuple[str, str]:
    timed = min(uses, _FIRST_USES)
    on_cpu = timer("cpu", timed)
    while timed < uses and on_cpu < _LONG_ENOUGH:
        timed = min(uses, _GROWTH * timed)
        on_cpu = timer("cpu", timed)
    measured = f"a gradient of {timed:,} uses took {1e3 * on_cpu:,.1f} ms on the CPU"
    if on_cpu < _QUICK:
        return "cpu", f"{measured}, which is quick"
    on_cuda = timer("cuda", timed)
    lead = min(max(torch.get_num_threads(), _LEADS[0]), _LEADS[1])
    kind = "cuda" if on_cpu >= lead * on_cuda else "cpu"
    return kind, f"{measured} and {1e3 * on_cuda:,.1f} ms on CUDA, which must be {lead} times as fast"
