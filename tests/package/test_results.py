"""Results as people read them: printed, in a notebook, as JSON, and back from a folder."""

import json
import pickle
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from lightning.pytorch.cli import LightningCLI
from matplotlib.figure import Figure

import qsclearn
from qsclearn import InputError, example, plots, simulate
from qsclearn.cli import main
from qsclearn.io.writing import write_record
from qsclearn.rates.estimates import Estimate
from qsclearn.report import page

ROOT = Path(__file__).parents[2]
CHANNEL = example("gilbert-elliott")


def drawn(plot, result):
    ax = getattr(plots, plot)(result, ax=Figure().add_subplot())
    return [line.get_xydata().tolist() for line in ax.lines], [text.get_text() for text in ax.texts]


@pytest.fixture(scope="module", params=["gilbert-elliott", "qubit-iq-readout"])
def run(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    write_record(folder / "day.csv", simulate(example(request.param), 3000, seed=0))
    settings = {"model": "classical", "size": 2, "starts": 2, "max_steps": 30, "delay": 0, "skip": 10}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(page, "sections", lambda result: [])
        return qsclearn.fit(folder / "day.csv", **settings, out=folder / "run", progress=False)


def test_a_figure_is_a_number():
    found = Estimate(0.12345, 0.002)
    assert (f"{found:.3f}", f"{found:6.1%}", f"{found}") == ("0.123", " 12.3%", "0.1235 +/- 0.0020")
    assert float(found) == 0.12345 and found.to_dict() == {"value": 0.12345, "stderr": 0.002}


def test_print_and_to_dict_give_what_the_commands_do(here, capsys):
    record = qsclearn.Record(*(getattr(simulate(CHANNEL, 3000, seed=0), side) for side in "xy"))
    results = {
        "rate gilbert-elliott --length 2000": qsclearn.rate(CHANNEL, length=2000),
        "score gilbert-elliott day.csv --x x --y y": qsclearn.score(CHANNEL, record),
    }
    write_record("day.csv", record)
    for command, result in results.items():
        main(command.split())
        assert capsys.readouterr().out.split("\n\n")[0] == str(result).split("\n\n")[0]
        main([*command.split(), "--json"])
        assert json.loads(capsys.readouterr().out) | {"notes": 0} == result.to_dict() | {"notes": 0}
    decoded = qsclearn.decode(CHANNEL, record)
    assert f"{decoded.error_rate:.4g}" in str(decoded) and decoded.to_dict()["n"] == 3000


@pytest.mark.parametrize("release", ["format1", "format2"])
def test_the_results_of_earlier_releases_print(release):
    for name, words in {
        "fit-quantum": "Lower bound",
        "score": "Lower bound",
        "rates": "Entropy",
        "decoded": "Decoded",
    }.items():
        result = pickle.loads(
            (ROOT / "tests" / "fixtures" / release / "pickles" / f"{name}.pkl").read_bytes()
        )
        result = result["thing"]
        assert words in str(result) and "warnings" in json.dumps(result.to_dict())


def test_a_notebook_gets_tables_in_which_no_label_is_markup(run):
    page = run._repr_html_()
    cells = {cell.strip() for row in page.split("<td") for cell in [row.partition(">")[2].partition("<")[0]]}
    assert str(run.lower_bound).replace("+/-", "±") in cells and page.count("<table>") >= 2
    record = qsclearn.read_record({"<b>x": [0, 1] * 200, "y": [0] * 400}, x="<b>x")
    assert "<b>x" not in qsclearn.fit(record, size=1, x_alphabet=[0, 1, 2], progress=False)._repr_html_()


def test_load_run_gives_the_same_figures_and_plots(run):
    loaded = qsclearn.load_run(run.out)
    assert str(loaded) == str(run) and loaded.to_dict() == run.to_dict()
    assert loaded.log_likelihood.interval() == run.log_likelihood.interval()
    for plot in plots.__all__:
        (lines, texts), (expected, its_texts) = drawn(plot, loaded), drawn(plot, run)
        assert texts == its_texts and len(lines) == len(expected)
        for line, other in zip(lines, expected, strict=True):
            np.testing.assert_allclose(line, other, atol=1e-6)


def test_without_its_details_a_run_reads_its_record_or_does_without(run, tmp_path):
    folder = shutil.copytree(run.out, tmp_path / "run", ignore=shutil.ignore_patterns("checkpoints"))
    loaded = qsclearn.load_run(folder)
    assert loaded.test_part.digest() == run.test_part.digest()
    assert loaded.subtracted == pytest.approx(run.subtracted, abs=1e-9)
    assert loaded.lower_bound.interval() == pytest.approx(run.lower_bound.interval())
    (folder / "config.yaml").unlink()
    with pytest.warns(UserWarning, match="lacks the test part"):
        bare = qsclearn.load_run(folder)
    said = {plot: drawn(plot, bare)[1] for plot in plots.__all__}
    assert "test part" in " ".join(said["along_record"]).replace("\n", " ") and bare.notes == run.notes


def test_a_folder_that_holds_no_result(run, tmp_path):
    folder = shutil.copytree(run.out, tmp_path / "run")
    for path, cause in (
        ("checkpoints/result.npz", "result.npz is damaged"),
        ("result.json", "json is damaged"),
    ):
        (folder / path).write_text("[1")
        with pytest.raises(InputError, match=cause):
            qsclearn.load_run(folder)
    (folder / "result.json").unlink()
    for path, cause in (folder, "not finished"), (tmp_path, "holds no fit"), (tmp_path / "no", "no such"):
        with pytest.raises(InputError, match=cause):
            qsclearn.load_run(path)


def test_lightnings_command_line_trains_from_the_shipped_file(here, monkeypatch):
    truth = example("quantum-gilbert-elliott", alpha=0.3)
    write_record("record.csv", simulate(truth, 10_000, seed=0))
    monkeypatch.setattr("sys.argv", ["train.py", "fit", "--config", str(ROOT / "configs" / "lightning.yaml")])
    with mock.patch.dict("os.environ"):  # it leaves its seed there
        cli = LightningCLI(qsclearn.ChannelModule, qsclearn.RecordDataModule)
    model = qsclearn.ChannelModule.load_from_checkpoint(
        cli.trainer.checkpoint_callback.best_model_path
    ).channel
    rates = qsclearn.rate(truth, auxiliary=model, length=50_000)
    assert rates.rate.value - rates.lower_bound.value < 0.03 and model.metadata.provenance is not None
