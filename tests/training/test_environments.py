"""A user's script in a SLURM job, under Lightning's other strategies, and on a GPU that is too small."""

import json
import os
import subprocess
import sys

import lightning.pytorch as pl
import pytest
import torch

import qsclearn
from qsclearn.cli import main
from qsclearn.training.module import ChannelModule

# Lightning reads SLURM_PROCID when it is imported, so this needs a process of its own.
SCRIPT = """
import json, os
import lightning.pytorch as pl
import qsclearn

drawn = qsclearn.simulate(qsclearn.example("gilbert-elliott"), 3000, input_law=[0.8, 0.2], seed=0)
record = qsclearn.Record(2 * drawn.x - 1, drawn.y + 5)
qsclearn.fit(record, model="classical", size=1, delay=0, out="run", progress=False)

os.remove("hpc_ckpt_1.ckpt")
del os.environ["SLURM_NTASKS"]
found = {}
for strategy, devices in ("ddp_fork", 2), ("auto", 1):
    channel = qsclearn.FiniteStateChannel(2, 2, 2, seed=0)
    keep = pl.callbacks.ModelCheckpoint(strategy, "last")
    trainer = pl.Trainer(
        accelerator="cpu", strategy=strategy, devices=devices, max_epochs=1, logger=False, callbacks=[keep]
    )
    trainer.fit(qsclearn.ChannelModule(channel), datamodule=qsclearn.RecordDataModule(record, channel))
    channel.save(f"{strategy}.npz")
    found[strategy] = qsclearn.score(channel, record).warnings
json.dump(found, open("warnings.json", "w"))
"""
RECORD = qsclearn.simulate(qsclearn.example("gilbert-elliott"), 2000, seed=0)


def fit(**options):
    return qsclearn.fit(RECORD, model="classical", size=1, delay=0, progress=False, **options)


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    (folder / "hpc_ckpt_1.ckpt").write_bytes(b"of another program")
    variables = {"SLURM_NTASKS": "4", "SLURM_PROCID": "2", "OMP_NUM_THREADS": "1"}
    variables["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=folder, env=os.environ | variables, check=True)
    return folder


def test_any_task_of_a_slurm_job_fits_alone_and_writes_its_curves(job):
    assert (job / "run" / "result.json").exists() and list((job / "run" / "tensorboard").rglob("events.*"))


def test_a_channel_returns_from_ddp_fork_with_all_that_it_knows_of_the_record(job):
    forked, plain = (qsclearn.load(job / f"{strategy}.npz") for strategy in ("ddp_fork", "auto"))
    assert forked.metadata.to_json() == plain.metadata.to_json() and forked.output_labels == (5, 6)
    torch.testing.assert_close(forked.law(), plain.law(), atol=1e-5, rtol=0)
    warnings = json.loads((job / "warnings.json").read_text())
    assert warnings["ddp_fork"] == warnings["auto"] and "fitted to this record" in " ".join(warnings["auto"])
    keys = (torch.load(job / name / "last.ckpt")["state_dict"].keys() for name in ("ddp_fork", "auto"))
    assert next(keys) == next(keys)


def test_two_tasks_cannot_fit_in_one_folder(here):
    class Second(pl.Callback):
        def on_train_start(self, trainer, module):
            with pytest.raises(qsclearn.InputError, match="Another fit is running"):
                fit(out="run", overwrite=True)
            self.refused = True

    first = fit(out="run", callbacks=(second := Second()))
    assert second.refused and fit(out="run", resume=True).to_dict() == first.to_dict()


def test_a_stage_never_starts_from_a_callbacks_checkpoint(here):
    (here / "on_exception.ckpt").write_bytes(b"of another program")
    assert fit(callbacks=pl.callbacks.OnExceptionCheckpoint(here)).to_dict() == fit().to_dict()


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 20.00 GiB. GPU 0 has a total capacity"),
        RuntimeError("CUDA error: out of memory\nCUDA kernel errors might be asynchronously reported"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
    ],
    ids=["torch", "driver", "cuBLAS"],
)
def test_a_full_gpu_gets_the_remedy(here, monkeypatch, capsys, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(ChannelModule, "training_step", fail)
    with pytest.raises(torch.OutOfMemoryError, match=r"memory ran out \(CUDA.*--accelerator cpu --resume"):
        fit()
    assert main(["simulate", "gilbert-elliott", "--length", "2000", "--seed", "0", "--out", "a.csv"]) == 0
    assert main(["fit", "a.csv", "--quiet"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("qsclearn: error: The GPU's memory ran out") and "--batch-size" in line


@pytest.mark.parametrize("precision", ["16-true", "bf16-true"])
def test_a_precision_that_would_round_the_channel_is_refused(precision):
    channel = qsclearn.FiniteStateChannel(2, 2, 2, seed=0)
    trainer = pl.Trainer(accelerator="cpu", precision=precision, max_epochs=1, logger=False)
    with pytest.raises(qsclearn.InputError, match="float64"):
        trainer.fit(ChannelModule(channel), datamodule=qsclearn.RecordDataModule(RECORD, channel))
    assert channel.factor.dtype == torch.float64


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_other_precisions_change_nothing(precision):
    def trained(**options):
        channel = qsclearn.QuantumStateChannel(2, 2, 2, seed=0)
        module, data = ChannelModule(channel), qsclearn.RecordDataModule(RECORD, channel)
        trainer = pl.Trainer(
            accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False, **options
        )
        trainer.fit(module, datamodule=data)
        return channel.factor, trainer.test(module, datamodule=data)[0]["test/lower_bound"]

    (factor, bound), (expected, expected_bound) = trained(precision=precision), trained()
    assert torch.equal(factor, expected) and bound == pytest.approx(expected_bound, abs=1e-6)
