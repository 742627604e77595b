import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from oracles import entropy
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import qsclearn
from qsclearn.cli import main

CONFIGS = Path(__file__).parents[2] / "configs"
QUICK = ["--model", "quantum", "--size", "2", "--starts", "4", "--quiet"]


@pytest.fixture
def run(capfd):
    """A command's JSON, which must be all that it prints."""

    def call(*words):
        assert main([*map(str, words), "--json"]) == 0
        printed = capfd.readouterr()
        assert printed.err == ""
        return json.loads(printed.out)

    return call


def write(path, seed, length=6000):
    sent = qsclearn.simulate(qsclearn.example("gilbert-elliott", good_to_bad=0.03), length, seed=seed)
    noise = np.random.default_rng(seed).normal(size=length)
    pd.DataFrame({"tx": 2 * sent.x - 1, "rx": np.roll(sent.y + 0.1 * noise, 5)}).to_csv(path, index=False)
    return sent


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    write(folder / "link.csv", 0)
    assert main(["fit", str(folder / "link.csv"), *QUICK, "--levels", "2", "--out", str(folder / "run")]) == 0
    return folder


def test_the_run_folder(fitted):
    names = {
        "result.json",
        "model.npz",
        "likelihood.npz",
        "config.yaml",
        "report.html",
        "tensorboard",
        "checkpoints",
    }
    assert {path.name for path in (fitted / "run").iterdir()} == names
    result = json.loads((fitted / "run" / "result.json").read_text())
    assert (result["model"], result["size"], result["delay"], result["converged"]) == ("quantum", 2, -5, True)
    assert (result["n_train"], result["n_validation"], result["n_test"]) == (4195, 600, 1200)
    checkpoint = qsclearn.ChannelModule.load_from_checkpoint(
        fitted / "run" / "checkpoints" / "model.ckpt"
    ).channel
    assert torch.allclose(checkpoint.choi(), qsclearn.load(fitted / "run" / "model.npz").choi(), atol=1e-6)
    assert checkpoint.delay == -5


def test_a_qubits_stages_are_one_run_on_tensorboard(fitted):
    events = EventAccumulator(str(fitted / "run" / "tensorboard" / "quantum-2-chosen")).Reload()
    for tag in "train/log_likelihood", "train/lower_bound", "validation/lower_bound":
        assert 0.2 < abs(events.Scalars(tag)[-1].value) < 0.8
    assert events.Scalars("weights/constraint_residual")[-1].value < 1e-6
    assert events.Tags()["images"] == ["weights/choi_matrices"]


def test_the_config_repeats_the_run(fitted, here, run):
    again = run("fit", "--config", fitted / "run" / "config.yaml", "--quiet")
    assert again == json.loads((fitted / "run" / "result.json").read_text()) | {"out": "runs/link"}


def test_score_and_decode_use_the_models_labels_cuts_and_delay(fitted, here, run):
    sent = write("fresh.csv", 1)
    truth = qsclearn.score(qsclearn.example("gilbert-elliott", good_to_bad=0.03), sent).lower_bound.value
    assert run("score", fitted / "run" / "model.npz", "fresh.csv")["lower_bound"] == pytest.approx(
        truth, abs=0.06
    )
    errors = run("decode", fitted / "run" / "model.npz", "fresh.csv", "--out", "decoded.csv")["error_rate"]
    table = pd.read_csv("decoded.csv")
    assert list(table) == ["decision", "p_-1", "p_1"] and np.allclose(table["p_-1"] + table["p_1"], 1)
    assert errors == pytest.approx((table.decision != 2 * sent.x - 1)[:-5].mean()) and errors < 0.12


def test_simulate_and_rate(here, run):
    Path("bsc.yaml").write_text("example: binary-symmetric\np: 0.2\n")
    run("simulate", "bsc.yaml", "--length", 10_000, "--seed", 1, "--out", "sim.csv")
    assert (pd.read_csv("sim.csv").eval("x != y")).mean() == pytest.approx(0.2, abs=0.015)
    found = run("rate", "bsc.yaml", "--auxiliary", "binary-symmetric", "--length", 200_000)
    assert found["rate"] == pytest.approx(1 - entropy(np.array([0.2, 0.8])), abs=4 * found["rate_stderr"])
    assert found["lower_bound"] == pytest.approx(1 + 0.8 * np.log2(0.9) + 0.2 * np.log2(0.1), abs=0.012)
    assert found["difference"] == pytest.approx(found["upper_bound"] - found["lower_bound"])


@pytest.mark.parametrize(
    "path", sorted(set(CONFIGS.glob("*.yaml")) - {CONFIGS / "lightning.yaml"}), ids=lambda path: path.name
)
def test_the_shipped_configs_run(path, here, run):
    write("link.csv", 0, 2000)
    assert run("fit", "link.csv", "--config", path, "--size", 1, "--max-steps", 20, "--quiet")["size"] == 1


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit empty.csv", "empty"),
        ("fit nan.csv", "NaN"),
        ("fit absent.csv", "absent.csv"),
        ("fit link.csv --y volts", "volts"),
        ("fit short.csv long.csv", "length"),
        ("fit link.csv --size two", "size must be a whole number"),
        ("fit link.csv --x-alphabet -1,0", "not in its declared alphabet"),
        ("fit link.csv --config empty.csv", "key: value"),
        ("fit link.csv --out RUN", "exists and is not empty"),
        ("fit link.csv --out RUN --resume", "other settings: model was 'quantum'"),
        ("fit other.csv --config RUN/config.yaml --out RUN --resume", "other data"),
        ("fit link.csv --subject-to ppt --model classical", "subject_to belongs to quantum"),
        ("fit link.csv --subject-to cptp", "takes unital, ppt"),
        ("score RUN/model.npz link.csv --baseline gilbert-elliott", "never seen"),
        ("fit", "Name a RECORD"),
        ("score RUN/model.npz other.csv", "holds 0 at use 2, a symbol that the model has never seen"),
        ("score damaged.npz link.csv", "damaged"),
        ("simulate gilbert-elliott --length 9 --out link.csv", "exists"),
        ("simulate gilbert --length 9 --out new.csv", "no example channel"),
        ("rate gilbert-elliott --input-law 0.5,0.6", "off by 0.1"),
    ],
)
def test_bad_input_exits_with_status_2_and_loses_nothing(fitted, here, capfd, command, message):
    write("link.csv", 0)
    files = {
        "empty.csv": "",
        "nan.csv": "x,y\n0,1\nNaN,0\n1,1\n",
        "other.csv": "tx,rx\n" + "1,0.2\n0,0.9\n" * 50,
    }
    for name, text in {**files, "short.csv": "0\n1\n1\n", "long.csv": "0\n1\n1\n0\n"}.items():
        Path(name).write_text(text)
    Path("damaged.npz").write_bytes((fitted / "run" / "model.npz").read_bytes()[:900])

    def contents():
        return {
            path: path.read_bytes()
            for folder in (here, fitted)
            for path in folder.rglob("*")
            if path.is_file()
        }

    before = contents()
    assert main([word.replace("RUN", str(fitted / "run")) for word in command.split()]) == 2
    printed = capfd.readouterr()
    assert message in printed.err and printed.out == "" and contents() == before


def test_help_and_argument_errors_import_nothing_heavy():
    code = "import sys; from qsclearn.cli import main; main(['fit', 'a', '--size', '0']); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "qsclearn.cli.commands" in loaded and not {"torch", "numpy", "lightning", "numba"} & set(loaded)


@pytest.mark.parametrize(
    "stop",
    [
        signal.SIGKILL,
        *(pytest.param(each, marks=pytest.mark.slow) for each in (signal.SIGTERM, signal.SIGINT)),
    ],
    ids=lambda stop: stop.name,
)
def test_an_interrupted_fit_resumes_to_the_uninterrupted_result(fitted, here, run, stop):
    words = ["fit", "--config", str(fitted / "run" / "config.yaml"), "--out", "run", "--quiet"]
    # A shell's background job inherits an ignored SIGINT, which Python would leave ignored.
    code = "import signal, sys; signal.signal(2, signal.default_int_handler); "
    code += "from qsclearn.cli import main; sys.exit(main())"
    process = subprocess.Popen([sys.executable, "-c", code, *words], stderr=subprocess.PIPE, text=True)
    while process.poll() is None and not Path("run/checkpoints/steps/quantum-2/search.ckpt").exists():
        time.sleep(0.005)
    process.send_signal(stop)
    printed = process.communicate()[1]
    assert (
        process.returncode == (-stop if stop == signal.SIGKILL else 128 + stop) and "Traceback" not in printed
    )
    finished = {
        path: path.stat().st_mtime_ns for path in Path("run/checkpoints/steps").rglob("additive*.ckpt")
    }
    assert finished and not Path("run/result.json").exists()
    assert run(*words, "--resume") == json.loads((fitted / "run" / "result.json").read_text()) | {
        "out": "run"
    }
    assert all(path.stat().st_mtime_ns == written for path, written in finished.items())


def test_the_demo_comes_near_the_true_rate(here, run):
    demo = run("demo", "--quiet")
    assert 0 < demo["rate"] - demo["fresh_lower_bound"] < 0.001 and demo["memoryless_bound"] < 0.01
    assert (here / "runs" / "demo" / "report.html").exists()


@pytest.mark.slow
def test_further_constraints_and_the_paired_comparison(fitted, here, run):
    flags = [
        "--size",
        2,
        "--starts",
        2,
        "--max-steps",
        30,
        "--levels",
        2,
        "--quiet",
        "--subject-to",
        "unital",
        "--subject-to",
        "ppt",
    ]
    found = run("fit", fitted / "link.csv", *flags, "--out", "bound")
    assert found["model"] == "quantum" and any("subject to: unital, ppt" in note for note in found["notes"])
    free = json.loads((fitted / "run" / "result.json").read_text())
    gain = run("score", fitted / "run" / "model.npz", fitted / "link.csv", "--baseline", "bound/model.npz")
    assert gain["lower_bound_gain"] == pytest.approx(free["lower_bound"] - found["lower_bound"], abs=1e-9)
    assert gain["lower_bound_gain_stderr"] < free["lower_bound_stderr"] / 2
    assert run("fit", "--out", "bound", "--resume", "--quiet") == found
