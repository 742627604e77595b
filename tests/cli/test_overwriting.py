"""A job replaces only what it wrote before, and never what it reads."""

import json
import os
import shutil
from pathlib import Path

import lightning.pytorch as pl
import numpy as np
import pytest
import yaml

import qsclearn
from qsclearn.cli import main
from qsclearn.cli.outputs import stem_of
from qsclearn.report import page

FIXTURES = Path(__file__).parents[1] / "fixtures"
QUICK = {"model": "classical", "size": 1, "starts": 1, "delay": 0, "objective": "likelihood"}
FIT = "fit --quiet " + " ".join(f"--{name} {value}" for name, value in QUICK.items())
MINE = (
    "notes.txt",
    "checkpoints/equaliser/epoch9.pt",
    "checkpoints/steps/classical-2/search-backup.ckpt",
    "tensorboard/last-week/version_0/events.out.tfevents.1.lab.1.0",
    "tensorboard/classical-1/search/remarks.txt",
)


@pytest.fixture(autouse=True)
def short_reports(here, monkeypatch):
    """The plots would take most of the time."""
    monkeypatch.setattr(page, "sections", lambda result: [])


@pytest.fixture
def run(capsys):
    """What a command prints as JSON or, if it is to fail, its message."""

    def call(command, status=0):
        assert main([*command.split(), "--json"]) == status
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    return call


@pytest.fixture
def refused(run):
    def call(command):
        before = contents()
        message = run(command, 2)
        assert contents() == before and "pass --overwrite" not in message
        return message

    return call


def contents(folder="."):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def plant(folder, names, text="mine"):
    for name in names:
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text)


def write(name, seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, 400)
    rows = [f"{sent},{received}" for sent, received in zip(x, x ^ (rng.random(400) < 0.1), strict=True)]
    plant(".", [name], "\n".join(["x,y", *rows]))


@pytest.mark.parametrize(
    ("name", "stem"),
    [("snr_0.5.csv", "snr_0.5"), ("a/b.csv.gz", "b"), ("c.sigmf-meta", "c"), ("d.01", "d"), ("..csv", "run")],
)
def test_a_folder_is_named_after_its_record(name, stem):
    assert stem_of(name) == stem


@pytest.mark.parametrize("names", [("snr_0.5.csv", "snr_0.7.csv"), ("a/link.csv", "b/link.csv")], ids=str)
def test_each_record_finds_its_own_run(run, names):
    write(names[0], 0)
    write(names[1], 1)
    first, second = (run(f"{FIT} {name}") for name in names)
    kept = contents(second["out"])
    assert first["out"] != second["out"] and first["lower_bound"] != second["lower_bound"]
    assert run(f"{FIT} {names[0]} --resume") == run(f"{FIT} {names[0]} --overwrite") == first
    assert contents(second["out"]) == kept and len(os.listdir("runs")) == 2


def test_a_copy_or_another_column_is_another_record_but_a_moved_file_is_not(run):
    write("a/link.csv", 0)
    first = run(f"{FIT} a/link.csv")
    shutil.copytree("a", "b")
    assert run(f"{FIT} b/link.csv --overwrite")["out"] == "runs/link-2"
    assert run(f"{FIT} a/link.csv --x y --y x --overwrite")["out"] == "runs/link-3"
    Path("a").rename("c")
    assert run(f"{FIT} c/link.csv --resume") == first


def test_resuming_finds_the_run_with_these_settings_past_a_gap(run, refused):
    write("link.csv", 0)
    runs = [run(f"{FIT} link.csv --seed {seed}") for seed in range(3)]
    shutil.rmtree(runs[0]["out"])
    assert run(f"{FIT} link.csv --seed 1 --resume") == runs[1]
    assert "seed was 2, is 7" in refused(f"{FIT} link.csv --seed 7 --resume")
    assert run(f"{FIT} link.csv --seed 7")["out"] == "runs/link-4"


def test_a_folder_that_a_release_named_is_found(run):
    shutil.copytree(FIXTURES / "format2" / "interrupted" / "run", "runs/snr_0-2")
    shutil.copy(FIXTURES / "format2" / "interrupted" / "link.csv", "snr_0.5.csv")
    plant("runs/snr_0", ["config.yaml"], "record: snr_0.7.csv")
    found = run("fit snr_0.5.csv --model classical --size 2 --starts 2 --delay 0 --quiet --resume")
    assert found["out"] == "runs/snr_0-2"


def test_overwriting_keeps_a_users_files_wherever_they_are(run):
    write("link.csv", 0)
    plant("run", MINE[:2])
    assert "keeps the files" in run(f"{FIT} link.csv --out run", 2)
    run(f"{FIT} link.csv --out run --overwrite")
    plant("run", MINE)
    run(f"{FIT} link.csv --out run --overwrite --model quantum")
    left = contents("run")
    assert all(left.pop(name) == b"mine" for name in MINE)
    assert not any("classical" in name or "earlier" in name for name in left)
    assert qsclearn.load("run/model.npz").kind == "quantum"


@pytest.mark.parametrize("release", ["format1", "format2"])
def test_overwriting_the_run_of_a_release_removes_just_its_files(run, release):
    write("link.csv", 0)
    written = (FIXTURES / release / "run-files.txt").read_text().split()
    plant("run", written, "old")
    plant("run", MINE)
    plant("run", ["config.yaml"], "record: ../link.csv")
    plant("run", ["checkpoints/run.json"], json.dumps({"qsclearn": f"0.{release[-1]}.0", "run": {}}))
    run(f"{FIT} link.csv --out run --overwrite")
    left = contents("run")
    assert b"old" not in left.values() and all(left[name] == b"mine" for name in MINE)


@pytest.mark.parametrize(
    "name", ["config.yaml", "report.html", "checkpoints", "checkpoints/run.json", "checkpoints/written.txt"]
)
@pytest.mark.parametrize("flag", ["", "--overwrite", "--resume"])
def test_a_users_file_under_one_of_the_runs_names_is_refused(refused, name, flag):
    write("link.csv", 0)
    plant(".", [name], "mine\nlink.csv")
    assert f"would replace {name}" in refused(f"{FIT} link.csv --out . {flag}")


def test_a_users_model_in_an_unfinished_run_is_refused(refused):
    class Interrupt(pl.Callback):
        def on_train_start(self, trainer, module):
            raise KeyboardInterrupt

    write("link.csv", 0)
    with pytest.raises(KeyboardInterrupt):
        qsclearn.fit("link.csv", out="run", callbacks=Interrupt(), progress=False, **QUICK)
    plant("run", ["model.npz"])
    for flag in "--resume", "--overwrite":
        assert "would replace run/model.npz" in refused(f"{FIT} link.csv --out run {flag}")


def test_another_records_run_is_moved_aside_whole(run, refused):
    write("first.csv", 0)
    write("second.csv", 1)
    first = run(f"{FIT} first.csv --out run")
    before = contents("run")
    assert "another record" in refused(f"{FIT} second.csv --out run")
    with pytest.warns(UserWarning, match="now in run/earlier/1"):
        qsclearn.fit(qsclearn.read_record("second.csv"), out="run", overwrite=True, progress=False, **QUICK)
    assert contents("run/earlier/1") == before
    assert run("fit --out run/earlier/1 --resume --quiet") == first | {"out": "run/earlier/1"}


def test_a_run_whose_checkpoints_were_deleted_can_be_overwritten(run):
    write("link.csv", 0)
    first = run(f"{FIT} link.csv --out run")
    shutil.rmtree("run/checkpoints")
    assert run(f"{FIT} link.csv --out run --overwrite") == first and not Path("run/earlier").exists()


def test_a_fit_keeps_its_inputs_in_its_own_folder(run, refused):
    write("link.csv", 0)
    first = run(f"{FIT} link.csv --out run")
    config = Path("run/config.yaml")
    config.write_text(f"# my remark\n{config.read_text()}")
    assert run("fit --config run/config.yaml --out run --overwrite --quiet") == first
    assert run("fit --out run --resume --quiet") == first
    assert config.read_text().startswith("# my remark") and yaml.safe_load(config.read_text())["size"] == 1
    for flags in "--config run/config.yaml --seed 1", "link.csv --input-law run/model.npz":
        assert "is an input" in refused(f"{FIT} {flags} --out run --overwrite")
    with pytest.raises(qsclearn.InputError, match="is an input"):
        qsclearn.fit("link.csv", input_law=Path("run/model.npz"), out="run", overwrite=True, **QUICK)


@pytest.mark.parametrize(
    ("command", "victim"),
    [
        ("decode model.npz link.csv", "link.csv"),
        ("decode model.npz link.csv", "model.npz"),
        ("decode model.npz link.csv other.csv", "other.csv"),
        ("decode model.npz link.csv --input-law law.npz", "law.npz"),
        ("simulate model.npz --length 9", "model.npz"),
        ("inputs ising --length 9 --input-law law.npz", "law.npz"),
        ("capacity model.npz", "model.npz"),
    ],
)
def test_no_command_writes_to_its_input_under_any_name(refused, command, victim):
    plant(".", ["link.csv", "other.csv", "model.npz", "law.npz", "folder/empty"])
    os.symlink(victim, f"soft-{victim}")
    os.link(victim, f"hard-{victim}")
    for out in victim, f"folder/../{victim}", f"soft-{victim}", f"hard-{victim}":
        for flag in "", "--overwrite":
            assert "is an input" in refused(f"{command} --out {out} {flag}")
    assert "is an input" in refused(f"{command.replace(victim, f'soft-{victim}')} --out {victim} --overwrite")


def test_capacity_replaces_only_its_own_picture(run, refused):
    qsclearn.example("binary-symmetric").save("model.npz")
    command = "capacity model.npz --order 0 --length 100 --quiet --logs"
    assert run(f"{command} logs") == run(f"{command} logs")
    plant("mine", ["capacity.png"])
    assert "did not draw it" in refused(f"{command} mine --overwrite")
    assert "is an input" in refused(f"{command} model.npz")


@pytest.mark.parametrize("name", ["model.npz", "report.html"])
def test_a_failed_write_is_named_and_hides_no_figure(run, capsys, monkeypatch, name):
    def full_disk(source, target, replace=os.replace):
        if Path(target).name == name:
            raise OSError(28, "No space left on device")
        replace(source, target)

    write("link.csv", 0)
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full_disk)
        assert main(f"{FIT} link.csv --out run --json".split()) == 2
        printed = capsys.readouterr()
        with pytest.raises(OSError, match=name) as caught:
            qsclearn.fit("link.csv", out="run", resume=True, progress=False, **QUICK)
    assert f"run/{name}: No space left on device" in printed.err and "--resume" in printed.err
    assert (
        json.loads(printed.out) == caught.value.result.to_dict() == run(f"{FIT} link.csv --resume --out run")
    )


def test_a_new_capture_under_the_same_name_does_not_delete_the_last_ones_run(run):
    write("link.csv", 0)
    run(f"{FIT} link.csv --out run")
    before = contents("run")
    write("link.csv", 1)
    run(f"{FIT} link.csv --out run --overwrite")
    assert contents("run/earlier/1") == before
