"""The rate against time."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import entropy

import qsclearn
from qsclearn import InputError, Record, example, plots, simulate
from qsclearn.cli import main

FLIPS = np.repeat([0.02, 0.03, 0.04, 0.05, 0.06, 0.07], 4000)


def flipped(chances, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=len(chances))
    return x, x ^ (rng.random(len(chances)) < chances)


def track(record, blocks, **settings):
    return qsclearn.track(record, blocks, **{"size": 1, "delay": 0, "progress": False} | settings)


@pytest.fixture(scope="module")
def drifting():
    return track(Record(*flipped(FLIPS)), 6)


def test_each_block_has_the_rate_of_its_own_flips(drifting):
    x, y = flipped(FLIPS)
    assert [block.rows for block in drifting.blocks] == [(row, row + 4000) for row in range(0, 24_000, 4000)]
    assert drifting.blocks[0].lower_bound is None and not drifting.warnings
    for block in drifting.blocks[1:]:
        share = (x != y)[slice(*block.rows)].mean()
        assert -0.001 < 1 - entropy([share, 1 - share], base=2) - block.lower_bound.value < 0.01


def test_a_blocks_model_has_seen_neither_it_nor_what_follows(drifting):
    x, y = flipped(FLIPS)
    y[12_000:] ^= 1
    changed = track(Record(x, y), 6).blocks
    for own, other in zip(drifting.blocks[1:4], changed[1:4], strict=True):
        assert own.channel.law().equal(other.channel.law())
    assert changed[3].lower_bound.value < -1 and changed[4].lower_bound.value > 0.6


def test_a_blocks_model_gives_no_second_bound_on_its_record(drifting):
    assert qsclearn.score(drifting.blocks[-1].channel, Record(*flipped(FLIPS))).lower_bound is None


def test_a_memory_that_appears_later_is_found():
    bursty = simulate(example("gilbert-elliott", good_to_bad=0.02, bad_to_good=0.02), 9000, seed=0)
    x, y = flipped(np.full(3000, 0.01))
    record = Record(np.append(x, bursty.x), np.append(y, bursty.y))
    blocks = track(record, 4, model="classical", size="auto", starts=2).blocks
    assert blocks[1].channel.size == 1 and blocks[3].channel.size > 1


def test_outputs_that_are_independent_of_the_inputs_give_no_rate():
    result = track(Record(*flipped(np.full(5000, 0.5))), 5, model="classical", size=2, starts=1)
    assert all(block.lower_bound.interval()[0] < 0 for block in result.blocks[1:])


@pytest.mark.parametrize("name", ["dicode", "qubit-iq-readout"])
def test_analogue_outputs(name):
    truth = example(name, **({} if name == "dicode" else {"alpha": 0.3}))
    result = track(
        simulate(truth, 7500, seed=0), 3, model=truth.kind, size=truth.size, starts=None, max_steps=20
    )
    rate = qsclearn.rate(truth, length=50_000).rate.value
    assert all(block.lower_bound.value == pytest.approx(rate, abs=0.1) for block in result.blocks[1:])


def test_rows_are_the_records_own_and_edges_fall_between_shots():
    x, y = flipped(FLIPS[:7000])
    assert track(Record(x, y), 3, skip=1000, rank=1).blocks[1].rows == (3000, 5000)
    shots = track(Record(x.reshape(-1, 70), y.reshape(-1, 70)), 3).blocks
    assert all(row % 70 == 0 for block in shots for row in block.rows)


def test_without_inputs_the_likelihood_is_tracked():
    result = track(Record(None, flipped(FLIPS[:3000])[1]), 3)
    assert result.blocks[2].log_likelihood.value == pytest.approx(-1, abs=0.01)
    assert str(result).startswith("Log-likelihood") and result.warnings[0].startswith("All blocks: No bound")


def test_the_plot_shows_the_figures(drifting):
    ax = plots.rate_against_time(drifting, Figure().add_subplot())
    shown = [(tuple(line.get_xdata()), line.get_ydata()[0]) for line in ax.lines]
    assert shown == [(block.rows, block.lower_bound.value) for block in drifting.blocks[1:]]


def test_the_warning_of_drift_names_it():
    record = Record(*flipped(np.linspace(0.01, 0.3, 10_000)))
    assert any("qsclearn track" in text for text in qsclearn.fit(record, size=1, progress=False).warnings)


@pytest.mark.parametrize(
    ("record", "arguments", "cause"),
    [
        (Record(*flipped(FLIPS[:1000])), {"blocks": 10}, "too short to bound.*at most 5"),
        (Record(*flipped(FLIPS)), {"blocks": 1}, "blocks must"),
        (Record(*flipped(FLIPS)), {"test": 0.5}, "setting of fit"),
        (Record([0, 1], [0, 1], counts=[5000, 5000]), {}, "no order in time"),
    ],
)
def test_bad_input(record, arguments, cause):
    with pytest.raises(InputError, match=cause):
        qsclearn.track(record, **arguments)


def test_a_run_of_an_earlier_release_is_left_alone(here):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "format2" / "interrupted" / "run", "run")
    for out, cause in ("run", "holds a fit"), ("run/config.yaml/x", "Can't write"):
        with pytest.raises(InputError, match=cause):
            track(Record(*flipped(FLIPS)), 2, out=out, overwrite=True)


def test_the_command_replaces_only_its_own_files(here, capsys):
    x, y = flipped(FLIPS[:6000])
    np.savez("day.npz", x=x, y=y)
    command = ["track", "day.npz", "--blocks", "2", "--size", "1", "--quiet"]
    assert main([*command, "--json"]) == 0
    printed, folder = json.loads(capsys.readouterr().out), here / "runs" / "track-day"
    assert printed == json.loads((folder / "track.json").read_text()) and (folder / "track.png").exists()
    assert [block["rows"] for block in printed["blocks"]] == [[0, 3000], [3000, 6000]]
    assert main([*command, "--out", str(folder)]) == 2 and "earlier track" in capsys.readouterr().err
    assert main([*command, "--out", str(folder), "--overwrite"]) == 0
    assert "3,001 to 6,000" in capsys.readouterr().out and len(list(folder.rglob("events.*"))) == 1
    (here / "track.png").write_text("mine")
    assert main([*command, "--out", ".", "--overwrite"]) == 2 and (here / "track.png").read_text() == "mine"
