"""What a user sees while a fit runs, and is left with after Ctrl-C."""

import re
import signal

import lightning.pytorch as pl
import pytest
import torch
from numba.core.event import trigger_event

import qsclearn
from qsclearn import example, simulate
from qsclearn.training import progress

pytestmark = [pytest.mark.usefixtures("python_handles_ctrl_c"), pytest.mark.filterwarnings("ignore")]
RECORD = simulate(example("intersymbol-interference", taps=[1, 0.8]), 4000, seed=0)
READOUT = simulate(example("qubit-iq-readout", alpha=0.3), 3000, seed=0)


@pytest.fixture
def lines(monkeypatch):
    """Every state of the bar, as its fraction and its line."""
    shown, show = [], progress.Progress.show

    def recorded(self, *arguments):
        show(self, *arguments)
        shown.append((self.done, str(self._bar)))

    monkeypatch.setattr(progress.Progress, "show", recorded)
    return shown


@pytest.mark.parametrize(
    ("record", "settings", "tasks"),
    [
        (
            RECORD,
            {},
            ["Comparing delay 0", "2 classical states: trying 12 starts", "Quantum memory of size 2"],
        ),
        (RECORD, {"size": 1, "delay": 0, "scoring": "rolling"}, ["No memory", "Retraining for each block"]),
        (simulate(example("dicode"), 3000, seed=0), {}, ["A 2-state trellis: least squares"]),
    ],
)
def test_one_bar_names_each_task_and_only_goes_forward(lines, record, settings, tasks):
    qsclearn.fit(record, **settings)
    fractions, texts = zip(*lines, strict=True)
    assert list(fractions) == sorted(fractions) and fractions[0] < 0.05 and 0.95 < fractions[-1] <= 1
    assert all(any(text.startswith(task) for text in texts) for task in [*tasks, "Scoring the test part"])
    assert max(map(len, texts)) < 80 and re.search(r", \d\.\d{4} bit$", texts[-1])


def test_the_bar_says_when_it_waits_for_the_compiler():
    watched = progress.Progress(True)
    watched.show("training")
    with trigger_event("numba:compile"):
        with trigger_event("numba:compile"):  # a part of the kernel
            pass
        assert str(watched._bar).startswith("Compiling")
    assert str(watched._bar).startswith("Training")
    watched.close()


def interrupted(record, stage, number=signal.SIGINT, epoch=1, **settings):
    class Stop(pl.Callback):
        def on_train_epoch_start(self, trainer, module):
            if module.name == stage and module.epochs_done == epoch:
                signal.raise_signal(number)

    with pytest.raises(KeyboardInterrupt if number == signal.SIGINT else SystemExit):
        qsclearn.fit(record, callbacks=Stop(), out="run", delay=0, **settings)


@pytest.mark.parametrize(
    ("stage", "number", "epoch"),
    [("classical-2/search", signal.SIGINT, 3), ("quantum-2/search", signal.SIGTERM, 1)],
    ids=["in its own search", "in a later one"],
)
def test_a_signal_prints_and_saves_the_best_model_so_far(here, capsys, stage, number, epoch):
    interrupted(RECORD, stage, number, epoch)
    said, model = capsys.readouterr().err, qsclearn.load("run/best-so-far.npz")
    assert "Best model so far: 2 classical states, at delay 0." in said and "no bound" in said
    whole = qsclearn.fit(RECORD, out="run", resume=True, delay=0, progress=False)
    (chosen,) = (tried for tried in whole.candidates if tried.chosen)
    assert float(re.search(r"part is (\S+)", said)[1]) == pytest.approx(chosen.validation.value, abs=0.005)
    assert qsclearn.score(model, RECORD).lower_bound.value == pytest.approx(
        whole.lower_bound.value, abs=0.005
    )
    assert not (here / "run" / "best-so-far.npz").exists()


def test_before_the_first_step_there_is_no_model(here, capsys):
    interrupted(RECORD, "classical-2/search", epoch=0, size=2)
    assert "No model had been fitted yet." in capsys.readouterr().err
    assert not (here / "run" / "best-so-far.npz").exists()


def test_a_model_of_hard_decisions_never_passes_for_one_of_the_samples(here, capsys):
    interrupted(READOUT, "decisions-quantum-2/additive-search", epoch=2, model="quantum", size=2)
    assert "Best model so far: no memory" in capsys.readouterr().err
    assert qsclearn.score(qsclearn.load("run/best-so-far.npz"), READOUT).lower_bound.value > -0.1


def test_a_callback_sees_every_evaluation_and_changes_no_bit_of_the_result():
    class Counts(pl.Callback):
        steps = gradients = 0

        def on_after_backward(self, *_):
            self.gradients += 1

        def on_train_batch_end(self, *_):
            self.steps += 1

    options = {"size": 2, "delay": 0, "starts": 3, "progress": False}
    plain, watched = (
        qsclearn.fit(RECORD, **options),
        qsclearn.fit(RECORD, callbacks=(seen := Counts()), **options),
    )
    assert torch.equal(plain.channel.factor, watched.channel.factor) and seen.gradients >= 10 * seen.steps
