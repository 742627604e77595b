"""Two real CPU processes on loopback. Each further process takes seconds to start, so tests share them."""

import os
import shutil
import signal
import sys
import threading
from functools import partial

import lightning.pytorch as pl
import pytest
import torch
import torch.distributed as dist
from ddp_job import fit_with_adam, loss_and_gradient
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import qsclearn
from qsclearn.training import distributed, launcher, runner

TRUTH = qsclearn.example("quantum-gilbert-elliott", alpha=0.4)
RECORD = qsclearn.simulate(TRUTH, 20_000, seed=0)
SETTINGS = {"model": "quantum", "size": 2, "starts": 4, "max_steps": 60, "delay": 0, "progress": False}
RESULTS = ("result.json", "model.npz", "likelihood.npz", "report.html")


def fit(**options):
    return qsclearn.fit(RECORD, **{"accelerator": "cpu", "devices": 2, **SETTINGS, **options})


@pytest.fixture(autouse=True)
def leaves_nothing(monkeypatch, python_handles_ctrl_c):
    """No worker, group, handler or variable outlasts a fit, however it ends."""
    from torch.distributed.elastic import multiprocessing

    workers, start = [], multiprocessing.start_processes

    def watched(*arguments, **options):
        processes = start(*arguments, **options)
        workers.extend(processes.pids().values())
        return processes

    monkeypatch.setattr(multiprocessing, "start_processes", watched)
    yield
    for pid in workers:
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)
    assert distributed.world() == 1 and "RANK" not in os.environ
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A fit in the third task of a SLURM job, with callbacks such as a notebook defines."""
    folder = tmp_path_factory.mktemp("finished")

    class Sign(pl.Callback):
        def on_train_end(self, trainer, module):
            (folder / f"weights{trainer.global_rank}").write_text(repr(module.channel.point().tolist()))
            dist.destroy_process_group = partial(destroy, trainer.global_rank)

    def destroy(rank):
        written = [name for name in RESULTS if (folder / "run" / name).exists()]
        dist.barrier()  # fails unless the other process shuts down now too
        dist.distributed_c10d.destroy_process_group()
        (folder / f"shutdown{rank}").write_text(" ".join(written))

    keep = pl.callbacks.ModelCheckpoint(folder / "kept")
    (folder / "hpc_ckpt_1.ckpt").write_bytes(b"of another program")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dist, "destroy_process_group", dist.destroy_process_group)
        patch.chdir(folder)
        patch.setenv("SLURM_NTASKS", "4")
        patch.setenv("SLURM_PROCID", "2")
        return fit(out=folder / "run", callbacks=[Sign(), keep]), folder, keep


@pytest.mark.slow
def test_two_processes_give_the_loss_and_gradient_of_one_and_so_the_same_fit_with_adam():
    records = qsclearn.simulate(TRUTH, 10_001, seed=0), qsclearn.simulate(TRUTH, 13, shots=777, seed=0)

    def job(devices):
        return loss_and_gradient(records, devices), fit_with_adam(RECORD, devices)

    (shared, by_two), (alone, by_one) = launcher.run(partial(job, 2), "cpu", 2), job(1)
    for two, one in zip(shared, alone, strict=True):
        torch.testing.assert_close(two, one, rtol=1e-9, atol=1e-13)
    assert by_two.lower_bound.value == pytest.approx(by_one.lower_bound.value, abs=5e-4)


def test_two_processes_fit_as_well_as_one(finished):
    two, folder, _ = finished
    assert two.lower_bound.value == pytest.approx(fit(devices=1).lower_bound.value, abs=5e-4)
    assert torch.allclose(qsclearn.load(folder / "run" / "model.npz").choi(), two.channel.choi())


def test_callbacks_from_a_notebook_reach_every_process(finished):
    _, folder, keep = finished
    assert (folder / "weights0").read_text() == (folder / "weights1").read_text()
    assert qsclearn.ChannelModule.load_from_checkpoint(keep.best_model_path).channel.size == 2


def test_the_processes_shut_down_together_once_the_results_are_written(finished):
    for rank in range(2):
        assert (finished[1] / f"shutdown{rank}").read_text() == " ".join(RESULTS)


def test_only_the_first_process_writes_to_tensorboard(finished):
    events = list((finished[1] / "run" / "tensorboard").rglob("events.*"))
    assert events and all(f".{os.getpid()}." in path.name for path in events)
    stage = finished[1] / "run" / "tensorboard" / "quantum-2-chosen"
    steps = [event.step for event in EventAccumulator(str(stage)).Reload().Scalars("train/lower_bound")]
    assert steps and len(set(steps)) == len(steps)


@pytest.mark.slow
def test_a_fit_outlasts_sigterm_in_a_step_and_a_dead_worker(finished, here, monkeypatch, capfd):
    class Stop(pl.Callback):
        def __init__(self, rank, stage, number):
            self.moment, self.number = (rank, stage, 1), number

        def on_before_backward(self, trainer, module, loss):
            if (trainer.global_rank, module.name, module.epochs_done) == self.moment:
                os.kill(os.getpid(), self.number)

    monkeypatch.setattr(runner, "_SAVE_EVERY", 0)
    with pytest.raises(SystemExit, match="143"):
        fit(out="run", callbacks=Stop(0, "quantum-2/search", signal.SIGTERM))
    with pytest.raises(ChildProcessError, match="process 1 ended by signal 9"):
        fit(out="run", resume=True, callbacks=Stop(1, "quantum-2/lower-bound", signal.SIGKILL))
    resumed = fit(out="run", resume=True, callbacks=pl.Callback())
    assert resumed.to_dict() == finished[0].to_dict() | {"out": "run"} and capfd.readouterr().err == ""


def test_a_workers_error_is_raised_in_the_first_process():
    def job():
        if distributed.rank() == 1:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")
        dist.barrier()

    with pytest.raises(MemoryError, match=r"2\.00 GiB.*--accelerator cpu"):
        launcher.run(job, "cpu", 2)


def test_ctrl_c_ends_a_worker_that_is_still_starting():
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        fit()


def test_a_worker_that_cannot_start_is_noticed(monkeypatch):
    monkeypatch.setattr(sys, "executable", shutil.which("false"))
    with pytest.raises(ChildProcessError, match="process 1 ended with status 1"):
        launcher.run(int, "cpu", 2)
