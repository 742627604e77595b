"""Real signals, at the moments where they tend to get lost."""

import ctypes
import os
import signal
import sys
import threading
import time
from contextlib import nullcontext

import cvxpy as cp
import lightning.pytorch as pl
import numpy as np
import pytest
import torch

import qsclearn
from qsclearn.channels import projection
from qsclearn.channels.projection import general
from qsclearn.training.interrupts import stoppable

pytestmark = pytest.mark.usefixtures("python_handles_ctrl_c")
each_signal = pytest.mark.parametrize(
    ("number", "error", "message"),
    [(signal.SIGINT, KeyboardInterrupt, None), (signal.SIGTERM, SystemExit, "143")],
    ids=["SIGINT", "SIGTERM"],
)
RECORD = qsclearn.simulate(qsclearn.example("intersymbol-interference", taps=[1, 0.8]), 3000, seed=0)


def fit(**options):
    return qsclearn.fit(RECORD, model="classical", size=2, starts=2, delay=0, progress=False, **options)


@each_signal
@pytest.mark.parametrize("hook", ["setup", "on_before_backward", "on_save_checkpoint", "teardown"])
def test_a_fit_stops_at_once(here, hook, number, error, message):
    callback = type("Stop", (pl.Callback,), {hook: lambda *_, **__: signal.raise_signal(number)})()
    with pytest.raises(error, match=message):
        fit(callbacks=callback, out="run")
    assert len(list(here.rglob("*.ckpt"))) == (hook == "teardown")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@each_signal
def test_a_signal_in_a_finaliser_is_not_lost(number, error, message, capsys):
    class Finalised:
        def __del__(self):
            signal.raise_signal(number)

    with pytest.raises(error, match=message), stoppable():
        Finalised()
        for step in range(3000):  # noqa: B007
            time.sleep(0.01)
    assert step < 2999 and capsys.readouterr().err == ""


@each_signal
def test_a_library_cannot_turn_a_signal_into_an_error(number, error, message):
    with pytest.raises(error, match=message), stoppable():
        try:
            signal.raise_signal(number)
        except BaseException:
            raise ImportError("initialization failed") from None


@each_signal
def test_a_second_signal_spares_the_clean_up(number, error, message):
    with pytest.raises(error, match=message), stoppable():
        try:
            signal.raise_signal(number)
        finally:
            signal.raise_signal(number)
            cleaned = True
    assert cleaned


def test_a_fit_that_is_resumed_on_ctrl_c_can_be_stopped_again():
    went_on = False
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        with pytest.raises(SystemExit), stoppable():
            signal.raise_signal(signal.SIGTERM)
            went_on = True
    assert not went_on


@pytest.mark.parametrize("ignored", [False, True])
def test_a_programs_own_choice_for_sigterm_holds(ignored):
    calls = []
    own = signal.SIG_IGN if ignored else lambda *_: calls.append(1)
    before = signal.signal(signal.SIGTERM, own)
    with nullcontext() if ignored else pytest.raises(SystemExit), stoppable():
        signal.raise_signal(signal.SIGTERM)
    assert signal.signal(signal.SIGTERM, before) is own and len(calls) == (not ignored)


def test_ctrl_c_inside_scs_is_no_rejected_step(monkeypatch):
    def any_function(choi):
        return cp.real(choi[0][0][0, 0]) <= 0.1

    target = torch.from_numpy(np.random.default_rng(0).normal(size=(2, 2, 4, 4))).to(torch.complex128)
    assert projection.project(target + target.mH, [any_function]).isfinite().all()
    monkeypatch.setattr(general, "OPTIONS", general.OPTIONS | {"eps": 0.0, "max_iters": 500_000})
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        projection.project(target + target.mH, [any_function])


@pytest.mark.skipif(sys.platform != "linux", reason="relies on how Linux delivers signals")
def test_ctrl_c_arrives_even_if_the_solver_forgets_it():
    libc = ctypes.CDLL(None)
    libc.signal.restype = ctypes.c_void_p

    def solve():  # as SCS does in its set-up, which is too short to aim at
        before = libc.signal(signal.SIGINT, libc.getpid)
        time.sleep(0.1)
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.1)
        libc.signal(signal.SIGINT, ctypes.c_void_p(before))

    with pytest.raises(KeyboardInterrupt):
        projection.interruptible(solve)


def test_ctrl_c_inside_the_baselines_solver_is_no_solver_error(monkeypatch):
    solve = cp.Problem.solve

    def endless(problem, **options):
        solve(problem, **options)
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
        solve(problem, **options | {"eps": 0.0, "max_iters": 5_000_000})

    monkeypatch.setattr(cp.Problem, "solve", endless)
    with pytest.raises(KeyboardInterrupt):
        fit(optimizer="projected-gradient")
