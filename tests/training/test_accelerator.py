"""The choice of a device, with a mock of CUDA's presence and a timer that needs no clock."""

import json
import os
import socket
import subprocess
import sys

import pytest
import torch
import yaml

import qsclearn
from qsclearn.fitting import placement
from qsclearn.fitting.preparation import prepare
from qsclearn.fitting.settings import Settings
from qsclearn.training import accelerator, probe
from qsclearn.training.accelerator import Device

RECORD = qsclearn.simulate(qsclearn.example("binary-symmetric", p=0.11), 2000, seed=0)
QUICK = {"model": "classical", "size": 1, "delay": 0, "progress": False}


@pytest.fixture
def gpus(monkeypatch):
    """Sets the number of CUDA devices. Lightning doesn't see them: it would ask for their random states."""
    return lambda count: monkeypatch.setattr(accelerator, "cuda_devices", lambda: count)


class Timer:
    """Takes so many seconds for a million uses on each device, and notes what it was asked."""

    def __init__(self, **seconds):
        self.seconds, self.asked = seconds, []

    def __call__(self, kind, uses):
        self.asked.append((kind, uses))
        return self.seconds[kind] * uses / 1e6


def chosen(timer, earlier=None, **settings):
    return accelerator.choose_device(Settings.of(settings), 1_000_000, timer, earlier)


@pytest.mark.parametrize(
    ("cores", "cuda", "kind"),
    [(1, 0.14, "cuda"), (1, 0.16, "cpu"), (6, 0.04, "cuda"), (6, 0.06, "cpu"), (64, 0.02, "cuda")],
)
def test_auto_takes_cuda_for_a_gain_over_all_cores_and_gives_both_times(gpus, monkeypatch, cores, cuda, kind):
    monkeypatch.setattr(torch, "get_num_threads", lambda: cores)
    gpus(1)
    device = chosen(Timer(cpu=0.3, cuda=cuda))
    assert device.kind == kind and ("chose CUDA" if kind == "cuda" else "chose the CPU") in device.note
    assert f"1,000,000 uses took 300.0 ms on the CPU and {1e3 * cuda:,.1f} ms on CUDA" in device.note


def test_a_quick_gradient_stays_on_the_cpu_and_leaves_cuda_alone(gpus):
    gpus(1)
    device = chosen(Timer(cpu=0.01))
    assert device.kind == "cpu" and "quick" in device.note


def test_a_slow_gradient_is_timed_on_a_part_of_the_record(gpus):
    gpus(1)
    timer = Timer(cpu=100, cuda=1)
    assert chosen(timer).kind == "cuda"
    assert timer.asked == [("cpu", 10_000), ("cuda", 10_000)]


def test_a_device_that_fails_is_not_chosen(gpus):
    def timer(kind, uses):
        if kind == "cuda":
            raise torch.OutOfMemoryError("CUDA out of memory.\nMore advice.")
        return 1.0

    gpus(1)
    device = chosen(timer)
    assert device.kind == "cpu" and "could not be timed (CUDA out of memory)" in device.note


@pytest.mark.parametrize(
    ("settings", "reason"), [({"subject_to": "unital"}, "projection"), ({"devices": 2}, "torch finds 1")]
)
def test_what_cuda_cannot_speed_up_is_not_timed(gpus, settings, reason):
    gpus(1)
    device = chosen(Timer(), **settings)
    assert device.kind == "cpu" and reason in device.note


def test_without_a_choice_nothing_is_timed_or_noted(gpus):
    gpus(0)
    assert chosen(Timer()) == ("cpu", None)
    gpus(1)
    assert chosen(Timer(), accelerator="cpu") == ("cpu", None)
    assert chosen(Timer(), accelerator="cuda") == ("cuda", None)


@pytest.mark.parametrize("count", [0, 1])
def test_too_few_devices_are_refused(gpus, count):
    gpus(count)
    with pytest.raises(qsclearn.InputError, match=f"2 CUDA device.* finds {count}"):
        chosen(Timer(), accelerator="cuda", devices=2)


def test_a_resumed_run_keeps_its_device_unless_told_otherwise(gpus):
    gpus(1)
    for earlier in Device("cpu"), Device("cuda", "why"):
        assert chosen(Timer(), earlier) == earlier
    assert chosen(Timer(), Device("cpu"), accelerator="cuda") == ("cuda", None)
    gpus(0)
    assert chosen(Timer(), Device("cuda", "why"), accelerator="cpu") == ("cpu", None)
    for asked in "auto", "cuda":
        with pytest.raises(qsclearn.InputError, match=r"trained on 1 CUDA.*finds 0.*--accelerator cpu"):
            chosen(Timer(), Device("cuda"), accelerator=asked)


@pytest.mark.parametrize(
    ("example", "settings", "kind", "size"),
    [
        ("ising", {}, "classical", 2),
        ("ising", {"model": "quantum", "size": 3}, "quantum", 3),
        ("qubit-iq-readout", {"model": "quantum"}, "quantum", 2),
        ("dicode", {"model": "trellis"}, "trellis", 2),
        ("dicode", {"size": 512}, "trellis", 512),
    ],
)
def test_the_timed_gradient_is_of_the_model_that_was_asked_for(
    gpus, monkeypatch, example, settings, kind, size
):
    gradient, seen = probe.gradient_step, []

    def watched(channel, symbols, *others, graphs):
        assert not graphs  # a mini-batch
        value, slope = gradient(channel, symbols, *others)()
        seen.append((channel.kind, channel.size, len(symbols), abs(value) < 10, bool(slope.isfinite().all())))

    gpus(1)
    monkeypatch.setattr(probe, "gradient_step", watched)
    monkeypatch.setattr(probe, "seconds_of", lambda work: 0.001)
    record = qsclearn.simulate(qsclearn.example(example), 1000, seed=0)
    assert (
        placement.device_for(prepare(record, Settings.of(settings | {"batch_size": 200})), None).kind == "cpu"
    )
    assert seen == [(kind, size, 200, True, True)]


def test_the_folder_keeps_the_choice_and_a_resumed_run_repeats_its_note(gpus, monkeypatch, tmp_path):
    gpus(1)
    timings = [0.001]
    monkeypatch.setattr(probe, "seconds_of", lambda work: timings.pop())
    first = qsclearn.fit(RECORD, out=tmp_path, **QUICK)
    assert sum("chose the CPU" in note for note in first.notes) == 1
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["accelerator"] == "cpu"
    assert qsclearn.fit(RECORD, out=tmp_path, resume=True, **QUICK).notes == first.notes

    path = tmp_path / "checkpoints" / "run.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"device": {"kind": "cuda"}}))
    gpus(0)
    with pytest.raises(qsclearn.InputError, match="This run trained on 1 CUDA"):
        qsclearn.fit(RECORD, out=tmp_path, resume=True, **QUICK)
    for asked in "cpu", "auto":  # once moved, the run stays on the CPU
        again = qsclearn.fit(RECORD, out=tmp_path, resume=True, accelerator=asked, **QUICK)
        assert again.lower_bound == first.lower_bound


TWO_OPINIONS = """
import os, sys, pathlib
from qsclearn.training import distributed
own = os.environ["RANK"]
decision = distributed.decided_by_first(lambda: f"that of {own}")
with distributed.group("cpu"):
    pathlib.Path(sys.argv[1], own).write_text(f"{decision}, among {distributed.world()}")
"""


@pytest.mark.slow
def test_under_torchrun_the_first_process_decides_for_all(tmp_path):
    (tmp_path / "script.py").write_text(TWO_OPINIONS)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torchrun = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    command = [sys.executable, *torchrun.split(), tmp_path / "script.py", tmp_path]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(command, check=True, env=os.environ | loopback, timeout=300)
    assert [(tmp_path / rank).read_text() for rank in "01"] == ["that of 0, among 2"] * 2
